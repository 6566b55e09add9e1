//! Removes secrets from a provider's text before it is stored, logged or sent on.

use std::sync::LazyLock;

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use regex_lite::{Captures, Regex};
use url::form_urlencoded::byte_serialize;

use crate::present::text::one_line;

const MASK: &str = "[redacted]";
/// A run this long that also occurs in a secret is taken for a piece of it, as in "token 1a2b3c...".
const SHORTEST_PIECE: usize = 12;
/// Masking anything shorter would only garble the text.
const SHORTEST_SECRET: usize = 4;
/// More than any caller keeps. It bounds the work on a huge answer.
const LONGEST_SCAN: usize = 2000;

static LONG_WORD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"eyJ[\w-]+\.[\w.-]+|[\w-]{32,}").expect("the pattern is valid"));

#[derive(Default)]
pub struct Redactor {
    secrets: Vec<String>,
}

impl Redactor {
    /// Covers the secret as it is, and as a request may have encoded it.
    pub fn hide(&mut self, secret: &str) {
        if secret.len() >= SHORTEST_SECRET {
            self.secrets.push(secret.to_owned());
        }
    }

    fn spellings(&self) -> impl Iterator<Item = String> {
        self.secrets.iter().flat_map(|secret| {
            let in_a_form = byte_serialize(secret.as_bytes()).collect();
            [secret.clone(), in_a_form, BASE64_STANDARD_NO_PAD.encode(secret)]
        })
    }

    /// For a provider's own words, which may also quote a token that we have never seen.
    pub fn message(&self, text: &str, limit: usize) -> String {
        let text = self.clean(text, LONGEST_SCAN);
        let masked = LONG_WORD.replace_all(&text, |found: &Captures| {
            let word = &found[0];
            let is_random =
                word.contains(|c: char| c.is_ascii_digit()) && word.contains(char::is_alphabetic);
            // A UUID is likelier the id of the request, which the provider's support asks for.
            if is_random && (word.len() != 36 || word.parse::<uuid::Uuid>().is_err()) {
                MASK
            } else {
                word
            }
            .to_owned()
        });
        one_line(&masked, limit)
    }

    /// One bounded line with no secret in it, whole or in part.
    pub fn clean(&self, text: &str, limit: usize) -> String {
        let text = &text[..text.floor_char_boundary(LONGEST_SCAN)];
        let mut secret = vec![false; text.len()];
        for spelling in self.spellings() {
            for (start, _) in text.char_indices() {
                let end = text.ceil_char_boundary(start + SHORTEST_PIECE.min(spelling.len()));
                let piece = &text[start..end];
                if piece.len() >= SHORTEST_PIECE.min(spelling.len()) && spelling.contains(piece) {
                    secret[start..end].fill(true);
                }
            }
        }
        let mut clean = String::new();
        for (at, c) in text.char_indices() {
            match (secret[at], at > 0 && secret[at - 1]) {
                (false, _) => clean.push(c),
                (true, false) => clean.push_str(MASK),
                (true, true) => {}
            }
        }
        one_line(&clean, limit)
    }
}
