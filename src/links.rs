//! The links that regrant gives to people.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use crate::lifecycle::ConnectionKey;

/// All but RFC 3986's unreserved characters, so that a name survives in a path or a query.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn encode(name: &str) -> String {
    utf8_percent_encode(name, RESERVED).to_string()
}

/// A server's address, and the URLs under it.
#[derive(Debug, Clone)]
pub struct Links {
    base: String,
}

impl Links {
    pub fn parse(base: &str) -> Result<Self, String> {
        let url = Url::parse(base).map_err(|error| format!("not a URL: {error}"))?;
        let plain = url.query().is_none() && url.fragment().is_none();
        if !matches!(url.scheme(), "http" | "https") || !plain {
            return Err("must be an http or https URL with no query".into());
        }
        let base = url.as_str().trim_end_matches('/').to_owned();
        Ok(Self { base })
    }

    pub fn reauth(&self, key: &ConnectionKey) -> String {
        let tenant = encode(key.tenant_id.as_str());
        let account = encode(key.account_id.as_str());
        format!("{}/oauth/{}/start?tenant={tenant}&account={account}", self.base, key.provider)
    }

    pub fn queue(&self) -> String {
        format!("{}/admin/oauth-reauth-queue", self.base)
    }

    pub fn token(&self, key: &ConnectionKey) -> String {
        format!("{}/v1/tokens/{}", self.base, path(key))
    }

    pub fn connection(&self, key: &ConnectionKey) -> String {
        format!("{}/admin/connections/{}", self.base, path(key))
    }
}

fn path(key: &ConnectionKey) -> String {
    let tenant = encode(key.tenant_id.as_str());
    let account = encode(key.account_id.as_str());
    format!("{tenant}/{}/{account}", key.provider)
}
