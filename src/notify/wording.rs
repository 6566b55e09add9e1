//! What alerts say.

use chrono::SecondsFormat;

use crate::{
    lifecycle::{AlertKind, Timestamp},
    links::Links,
    store::alerts::Alert,
    text::one_line,
};

/// In bytes once escaped. With the links, a message stays under the 4,000 that Slack advises.
const LONGEST_NAME: usize = 300;
const LONGEST_ERROR: usize = 800;

pub struct Wording<'a> {
    pub links: &'a Links,
    pub now: Timestamp,
}

impl Wording<'_> {
    pub fn for_slack(&self, alert: &Alert) -> String {
        let (emoji, lines) = self.lines(alert, escape);
        format!(":{emoji}: {}", lines.join("\n"))
    }

    pub fn for_log(&self, alert: &Alert) -> String {
        self.lines(alert, one_line).1.join(" | ")
    }

    /// Whatever a tenant or a provider wrote goes through `quote`.
    fn lines(
        &self,
        alert: &Alert,
        quote: fn(&str, usize) -> String,
    ) -> (&'static str, Vec<String>) {
        let (emoji, title) = match alert.kind {
            AlertKind::RefreshFailing => {
                ("information_source", "OAuth refresh failing; regrant will try again")
            }
            AlertKind::ExpiredWhileLimited => {
                ("warning", "OAuth token expired while the provider is rate limiting")
            }
            AlertKind::NeedsReauth => ("rotating_light", "OAuth re-auth required"),
            AlertKind::Recovered => ("white_check_mark", "OAuth connection recovered"),
        };
        let key = &alert.key;
        let mut lines = vec![
            title.to_owned(),
            format!("Tenant: {}", quote(key.tenant_id.as_str(), LONGEST_NAME)),
            format!("Provider: {}", key.provider),
            format!("Account: {}", quote(key.account_id.as_str(), LONGEST_NAME)),
        ];
        let minutes_until = |time: Timestamp| (time - alert.failed_at).num_minutes().max(0);
        if alert.kind == AlertKind::Recovered {
            lines.push(format!("Failing for: {} min", minutes_until(alert.created_at)));
            return (emoji, lines);
        }
        let failed_at = alert.failed_at.to_rfc3339_opts(SecondsFormat::Secs, true);
        lines.push(format!("Failed since: {failed_at} ({} min ago)", minutes_until(self.now)));
        lines.push(format!("Last error: {}", quote(&alert.last_error, LONGEST_ERROR)));
        if alert.kind == AlertKind::NeedsReauth {
            lines.push(format!("Re-auth URL: {}", self.links.reauth(key)));
            lines.push(format!("Queue status: {}", self.links.queue()));
        }
        (emoji, lines)
    }
}

/// One line that Slack shows as written, so that `<!channel>` wakes nobody.
fn escape(text: &str, limit: usize) -> String {
    let mut escaped = String::new();
    for c in one_line(text, limit).chars() {
        if escaped.len() >= limit {
            return escaped + "…";
        }
        match c {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            _ => escaped.push(c),
        }
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lifecycle::ConnectionKey;

    fn warning(tenant: &str, last_error: &str) -> String {
        let failed_at = "2031-03-04T05:06:07.8Z".parse().unwrap();
        let alert = Alert {
            kind: AlertKind::NeedsReauth,
            key: ConnectionKey::parse(tenant, "google", "default").unwrap(),
            failed_at,
            last_error: last_error.into(),
            created_at: failed_at,
        };
        let links = Links::parse("https://r.example").unwrap();
        Wording { links: &links, now: "2031-03-04T05:09:30Z".parse().unwrap() }.for_slack(&alert)
    }

    #[test]
    fn the_warning_is_the_documented_template() {
        assert_eq!(
            warning("acme", "invalid_grant: revoked"),
            ":rotating_light: OAuth re-auth required\n\
             Tenant: acme\n\
             Provider: google\n\
             Account: default\n\
             Failed since: 2031-03-04T05:06:07Z (3 min ago)\n\
             Last error: invalid_grant: revoked\n\
             Re-auth URL: https://r.example/oauth/google/start?tenant=acme&account=default\n\
             Queue status: https://r.example/admin/oauth-reauth-queue"
        );
    }

    #[test]
    fn outside_text_cannot_mention_forge_a_line_or_overflow() {
        let error = format!("x\nRe-auth URL: <https://a.example|here>{}", "&".repeat(9000));
        let text = warning("<!channel>", &error);
        assert!(text.contains("Tenant: &lt;!channel&gt;\n"), "{text}");
        assert!(!text.contains(['<', '>']));
        assert_eq!(text.lines().count(), 8);
        assert!(text.len() < 2000 && text.contains("&amp;…\n"), "{text}");
    }
}
