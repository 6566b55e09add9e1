//! The `[providers.NAME]` sections, each over its template.

use std::collections::{HashMap, HashSet};

use secrecy::SecretString;
use serde::Deserialize;
use toml::{Table, Value};

use super::{
    ConfigError,
    layers::{Section, built_in},
    secret::Secret,
    unless_empty,
};
use crate::{
    lifecycle::{ProviderName, ProviderTraits},
    net::Endpoint,
    provider::{ClientAuth, Provider, Providers, catalogue},
    text::suggestion,
};

/// Fields that would put a secret in the clear.
const NEVER_EXTRA: [&str; 3] = ["access_token", "refresh_token", "id_token"];

#[derive(Deserialize)]
struct Fields {
    #[serde(deserialize_with = "unless_empty")]
    client_id: Option<String>,
    client_auth: ClientAuth,
    scopes: Vec<String>,
    aliases: Vec<ProviderName>,
    #[serde(deserialize_with = "unless_empty")]
    token_url: Option<Endpoint>,
    #[serde(deserialize_with = "unless_empty", rename = "authorize_url")]
    _authorize_url: Option<Endpoint>,
    #[serde(deserialize_with = "unless_empty", rename = "revoke_url")]
    _revoke_url: Option<Endpoint>,
    #[serde(deserialize_with = "unless_empty", rename = "validate_url")]
    _validate_url: Option<Endpoint>,
    extra_fields: Vec<String>,
}

/// The client secrets, not yet fetched.
#[derive(Default)]
pub struct ProviderSecrets(HashMap<ProviderName, Secret>);

impl ProviderSecrets {
    pub fn fetch(&self) -> Result<HashMap<ProviderName, SecretString>, ConfigError> {
        self.0.iter().map(|(name, secret)| Ok((name.clone(), secret.fetch()?))).collect()
    }
}

pub(super) fn read(all: &Section) -> Result<(Providers, ProviderSecrets), ConfigError> {
    let mut providers = Vec::new();
    let mut secrets = ProviderSecrets::default();
    let mut taken: HashSet<String> = all.keys().map(str::to_owned).collect();
    for key in all.keys() {
        let name: ProviderName = key.parse().map_err(|error| all.error(key, error))?;
        let written = all.child(key)?;
        let template = template_for(key, &written)?;
        let section = written.over(template)?;
        let provider = provider(name.clone(), &section)?;
        if let Some(alias) = provider.aliases.iter().find(|a| !taken.insert(a.to_string())) {
            let problem = format!("`{alias}` already names a provider or an alias");
            return Err(section.error("aliases", problem));
        }
        secrets.0.extend(Secret::read(&section, "client_secret")?.map(|secret| (name, secret)));
        providers.push(provider);
    }
    let plain: ProviderTraits =
        built_in(catalogue::PLAIN).try_into().expect("the plain template is valid");
    Ok((Providers::new(providers, plain), secrets))
}

fn template_for(name: &str, written: &Section) -> Result<Table, ConfigError> {
    let template = match written.get("template") {
        None => catalogue::template(name),
        Some(Value::String(id)) if id.is_empty() => catalogue::template(name),
        Some(Value::String(id)) => Some(catalogue::template(id).ok_or_else(|| {
            let hint = suggestion(id, catalogue::ids());
            written.error("template", format!("there is no template `{id}`{hint}"))
        })?),
        Some(_) => return Err(written.error("template", "must be a string")),
    };
    let mut table = built_in(catalogue::PLAIN);
    table.extend(template.map(built_in).unwrap_or_default());
    Ok(table)
}

fn provider(name: ProviderName, section: &Section) -> Result<Provider, ConfigError> {
    let fields: Fields = section.read()?;
    if let Some(field) = fields.extra_fields.iter().find(|f| NEVER_EXTRA.contains(&f.as_str())) {
        return Err(section.error("extra_fields", format!("`{field}` is a secret")));
    }
    Ok(Provider {
        name,
        aliases: fields.aliases,
        client_id: fields.client_id.ok_or_else(|| section.error("client_id", "is required"))?,
        client_auth: fields.client_auth,
        token_url: fields.token_url.ok_or_else(|| section.error("token_url", "is required"))?,
        scopes: fields.scopes,
        extra_fields: fields.extra_fields,
        traits: section.read()?,
    })
}
