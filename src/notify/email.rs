//! Sends plain-text email.

use std::time::Duration;

use lettre::{
    AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor,
    message::{Mailbox, header::ContentType},
};
use url::Url;

use crate::net::Endpoint;

pub struct Mailer {
    transport: AsyncSmtpTransport<Tokio1Executor>,
    from: Mailbox,
    timeout: Duration,
}

impl Mailer {
    /// The error does not repeat the URL, which holds a password.
    pub fn new(url: &str, from: Mailbox, timeout: Duration) -> Result<Self, &'static str> {
        const FORM: &str =
            "must look like smtps://user:password@host or smtp://host:587?tls=required";
        let parsed = Url::parse(url).map_err(|_| FORM)?;
        let encrypted = parsed.scheme() == "smtps" || parsed.query() == Some("tls=required");
        let loopback =
            Endpoint::parse(&format!("http://{}", parsed.host_str().ok_or(FORM)?)).is_ok();
        if !encrypted && !loopback {
            return Err("must use smtps or ?tls=required; plain SMTP is for loopback hosts only");
        }
        let transport =
            AsyncSmtpTransport::<Tokio1Executor>::from_url(url).map_err(|_| FORM)?.build();
        Ok(Self { transport, from, timeout })
    }

    pub async fn send(&self, to: Mailbox, subject: String, body: String) -> anyhow::Result<()> {
        let message =
            Message::builder().from(self.from.clone()).to(to).subject(subject).message_id(None);
        let message = message.header(ContentType::TEXT_PLAIN).body(body)?;
        tokio::time::timeout(self.timeout, self.transport.send(message)).await??;
        Ok(())
    }
}
