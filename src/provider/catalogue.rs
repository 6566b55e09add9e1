//! The templates in `providers/`, compiled in.

/// Every provider setting, with its default. The other templates override it.
pub const PLAIN: &str = include_str!("../../providers/oauth2.toml");

macro_rules! templates {
    ($($id:literal)*) => {
        &[$(($id, include_str!(concat!("../../providers/", $id, ".toml")))),*]
    };
}

const TEMPLATES: &[(&str, &str)] = templates! {
    "airtable" "apollo" "asana" "atlassian" "auth0" "box" "cognito" "docusign" "dropbox"
    "github" "github-enterprise" "gitlab" "gong" "google" "google-service-account" "hubspot"
    "intuit" "keycloak" "linear" "linkedin" "meta" "microsoft" "microsoft-ads" "notion" "oauth2"
    "okta" "pipedrive" "salesforce" "salesforce-sandbox" "semrush" "shopify" "slack"
    "slack-user" "x" "xero" "zendesk" "zoho" "zoom"
};

pub fn template(id: &str) -> Option<&'static str> {
    TEMPLATES.iter().find_map(|(name, text)| (*name == id).then_some(*text))
}

pub fn ids() -> impl Iterator<Item = &'static str> {
    TEMPLATES.iter().map(|(name, _)| *name)
}
