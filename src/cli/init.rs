//! `regrant init`.

use std::{fs::File, io::Write, os::unix::fs::OpenOptionsExt, path::Path};

use anyhow::Context;

use super::output;
use crate::config::DEFAULTS;

const HEAD: &str = "\
# regrant's settings. Each is shown with its default, and \"\" means not set.
# REGRANT_SECTION__KEY in the environment overrides this file. A secret is a string,
# { env = \"NAME\" }, { file = \"path\" } or { command = \"shell command\" }.
";
const TAIL: &str = r#"
# One table for each provider. `regrant providers list` names the templates, and
# `regrant providers show oauth2` explains every key.
# Register {public_url}/oauth/google/callback as the redirect URI.
# [providers.google]
# client_id = "..."
# client_secret = { env = "GOOGLE_CLIENT_SECRET" }
# scopes = ["openid", "email"]
"#;

/// The defaults are commented out, so that a later version's still apply.
pub fn run(path: Option<&Path>) -> anyhow::Result<()> {
    let path = path.unwrap_or(Path::new("regrant.toml"));
    let settings = DEFAULTS.lines().skip_while(|line| !line.is_empty()).map(|line| {
        let is_setting = line.starts_with(|c: char| c.is_ascii_lowercase());
        format!("{}{line}\n", if is_setting { "# " } else { "" })
    });
    let text = format!("{HEAD}{}{TAIL}", settings.collect::<String>());
    let file = File::options().write(true).create_new(true).mode(0o600).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot create {}", path.display()))?;
    output::line(format_args!("Wrote {}.", path.display()))
}
