use secrecy::ExposeSecret;

use super::{
    answer::{Reader, Reply},
    redact::Redactor,
    *,
};
use crate::{lifecycle::Class, net::Body};

fn read(status: u16, headers: &[(&'static str, &str)], body: &str) -> Answer {
    let mut redactor = Redactor::default();
    redactor.hide("the-stored/refresh+token");
    let reader = Reader {
        rules: &toml::from_str(include_str!("../../jobs/refresh.toml")).unwrap(),
        extra_fields: &[],
        redactor,
        sent_at: "2031-03-04T00:00:00Z".parse().unwrap(),
    };
    let header = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
    reader.read(&Reply {
        status: status.try_into().unwrap(),
        headers: headers.iter().map(header).collect(),
        body: Body { bytes: body.into(), cut_short: None },
    })
}

#[test]
fn each_refusal_gets_its_class() {
    for (status, body, class) in [
        (502, "<html>Bad gateway</html>", Class::Transient),
        (500, r#"{"error": "invalid_grant"}"#, Class::Transient),
        (403, "", Class::Transient),
        (429, "", Class::RateLimited),
        (400, r#"{"error": "never_seen"}"#, Class::Recoverable),
        (401, r#"{"error": "invalid_client"}"#, Class::ClientError),
        (400, r#"{"error": "invalid_grant"}"#, Class::Terminal),
        (200, "error=bad_refresh_token", Class::Terminal),
    ] {
        assert_eq!(read(status, &[], body).access.unwrap_err().class, class, "{status} {body}");
    }
}

#[test]
fn a_wait_is_read_from_seconds_a_date_or_a_reset_time() {
    for headers in [
        &[("retry-after", "90")][..],
        &[("retry-after", "Tue, 04 Mar 2031 00:01:30 GMT")],
        &[("x-ratelimit-remaining", "0"), ("x-ratelimit-reset", "1930348890")],
    ] {
        let fault = read(403, headers, "").access.unwrap_err();
        let wait = fault.retry_after.map(|wait| wait.as_secs());
        assert_eq!((fault.class, wait), (Class::RateLimited, Some(90)), "{headers:?}");
    }
}

#[test]
fn a_refresh_token_is_kept_from_an_answer_that_is_otherwise_unreadable() {
    for body in [r#"{"refresh_token": "new", "access_token": 5}"#, r#"{"refresh_token":"new","acc"#]
    {
        let answer = read(200, &[], body);
        assert_eq!(answer.refresh_token.unwrap().expose_secret(), "new");
        assert!(answer.access.is_err());
    }
}

#[test]
fn an_echoed_secret_is_masked_whole_encoded_or_cut() {
    for echo in ["the-stored/refresh+token", "the-stored%2Frefresh%2Btoken", "the-stored/refre"] {
        let body = format!(r#"{{"error": "x", "error_description": "bad: {echo}."}}"#);
        assert_eq!(read(400, &[], &body).access.unwrap_err().message, "bad: [redacted].");
    }
}
