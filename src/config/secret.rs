//! Secrets in the settings. One is fetched only by a role that needs it.

use std::{
    env, fs,
    path::PathBuf,
    process::{Command, Stdio},
};

use secrecy::{ExposeSecret, SecretString};
use toml::Value;

use super::{ConfigError, layers::Section};

const FORMS: &str =
    "a secret is a string, { env = \"NAME\" }, { file = \"path\" } or { command = \"...\" }";

pub struct Secret {
    /// Which setting this is, for errors.
    setting: String,
    source: Source,
}

enum Source {
    Literal(SecretString),
    Env(String),
    File(PathBuf),
    Command(Vec<String>),
}

impl Secret {
    pub(super) fn read(section: &Section, key: &str) -> Result<Option<Self>, ConfigError> {
        let source = match section.get(key) {
            None => return Ok(None),
            Some(Value::String(text)) if text.is_empty() => return Ok(None),
            Some(Value::String(text)) => Some(Source::Literal(text.as_str().into())),
            Some(Value::Table(table)) if table.len() == 1 => {
                table.iter().find_map(|(form, value)| match (form.as_str(), value) {
                    ("env", Value::String(name)) => Some(Source::Env(name.clone())),
                    ("file", Value::String(path)) => {
                        Some(Source::File(section.sources.directory().join(path)))
                    }
                    ("command", Value::String(line)) => {
                        Some(Source::Command(vec!["sh".into(), "-c".into(), line.clone()]))
                    }
                    ("command", words) => words.clone().try_into().ok().map(Source::Command),
                    _ => None,
                })
            }
            Some(_) => None,
        };
        Ok(Some(Self {
            setting: section.describe(key),
            source: source.ok_or_else(|| section.error(key, FORMS))?,
        }))
    }

    pub fn fetch(&self) -> Result<SecretString, ConfigError> {
        let text =
            match &self.source {
                Source::Literal(secret) => return Ok(secret.clone()),
                Source::Env(name) => env::var(name)
                    .map_err(|_| format!("the environment variable {name} is not set")),
                Source::File(path) => fs::read_to_string(path)
                    .map_err(|e| format!("cannot read {}: {e}", path.display())),
                Source::Command(words) => output_of(words),
            };
        let text = SecretString::from(text.map_err(|problem| self.error(problem))?);
        match text.expose_secret().trim_start_matches('\u{FEFF}').trim() {
            "" => Err(self.error("the secret is empty")),
            secret => Ok(secret.into()),
        }
    }

    pub(super) fn error(&self, problem: impl std::fmt::Display) -> ConfigError {
        ConfigError(format!("{}: {problem}", self.setting))
    }
}

fn output_of(words: &[String]) -> Result<String, String> {
    let (program, arguments) = words.split_first().ok_or("the command is empty")?;
    let output = Command::new(program)
        .args(arguments)
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| format!("cannot run the command: {error}"))?;
    if !output.status.success() {
        return Err(format!("the command failed ({})", output.status));
    }
    String::from_utf8(output.stdout).map_err(|_| "the command's output is not UTF-8".into())
}
