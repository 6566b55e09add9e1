//! A JSON list of objects, or objects one after another, read one at a time.

use std::{io::BufRead, sync::LazyLock};

use anyhow::{bail, ensure};
use regex_lite::Regex;
use serde_json::{Map, Value};

use super::Record;

const LONGEST_ROW: usize = 1024 * 1024;

/// What may stand before the first object: nothing, `[`, or `{"items": [`.
static OPENING: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"^\s*(\{\s*"(connections|items|rows|data|tokens)"\s*:\s*\[|\[)?"#)
        .expect("the pattern is valid")
});

/// A CSV's title could start with a bracket too.
pub fn begins(start: &str) -> bool {
    let start = start.trim_start();
    start.starts_with('{')
        || start.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with(['{', ']']))
}

struct Objects<R> {
    bytes: std::io::Bytes<R>,
    line: u32,
    /// In JSON Lines, a broken row ends with its line and does not take the next with it.
    one_per_line: bool,
    /// The `]`, and perhaps `}`, that have yet to come.
    unclosed: usize,
    /// How much of the opening is still to be passed.
    to_skip: usize,
}

pub fn records<R: BufRead>(
    start: &str,
    text: R,
) -> impl Iterator<Item = anyhow::Result<Record>> + use<R> {
    let opening = OPENING.find(start).map_or("", |found| found.as_str());
    let unclosed = opening.matches(['{', '[']).count();
    let first_line = start.trim_start().lines().next().unwrap_or_default();
    let one_per_line = unclosed == 0
        && first_line.contains(':')
        && !first_line.trim_end().ends_with([',', '{', '[']);
    let mut objects =
        Objects { bytes: text.bytes(), line: 1, one_per_line, unclosed, to_skip: opening.len() };
    std::iter::from_fn(move || objects.next().transpose())
}

impl<R: BufRead> Objects<R> {
    fn byte(&mut self) -> anyhow::Result<Option<u8>> {
        let byte = self.bytes.next().transpose()?;
        self.line += u32::from(byte == Some(b'\n'));
        Ok(byte)
    }

    fn next(&mut self) -> anyhow::Result<Option<Record>> {
        let first = loop {
            match self.byte()? {
                None if self.unclosed > 0 => {
                    bail!("the list is never closed; is the file cut short?")
                }
                None => return Ok(None),
                Some(_) if self.to_skip > 0 => self.to_skip -= 1,
                Some(b']' | b'}') if self.unclosed > 0 => self.unclosed -= 1,
                Some(byte) if byte.is_ascii_whitespace() || byte == b',' => {}
                Some(byte) if byte == b'{' || self.one_per_line => break byte,
                Some(_) => bail!("line {}: expected a JSON object", self.line),
            }
        };
        let line = self.line;
        let fields = serde_json::from_slice::<Value>(&self.rest_of_object(first)?)
            .map_err(|error| format!("it is not valid JSON (column {})", error.column()))
            .and_then(|value| {
                serde_json::from_value::<Map<_, _>>(value)
                    .map_err(|_| "it is not a JSON object".into())
            });
        Ok(Some((line, fields.map(|fields| fields.into_iter().collect()))))
    }

    fn rest_of_object(&mut self, first: u8) -> anyhow::Result<Vec<u8>> {
        let (mut bytes, mut depth, mut in_string, mut escaped) = (vec![first], 1, false, false);
        while depth > 0
            && let Some(byte) = self.byte()?
        {
            ensure!(
                bytes.len() < LONGEST_ROW,
                "line {}: the row is over {LONGEST_ROW} bytes long",
                self.line
            );
            match byte {
                b'\n' if self.one_per_line => break,
                _ if escaped => escaped = false,
                b'\\' => escaped = in_string,
                b'"' => in_string = !in_string,
                b'{' if !in_string => depth += 1,
                b'}' if !in_string => depth -= 1,
                _ => {}
            }
            bytes.push(byte);
        }
        Ok(bytes)
    }
}
