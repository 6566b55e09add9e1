//! Whether a grant has a scope, however its provider spells it.

use super::Provider;

/// Scopes come joined by spaces or by commas.
pub fn split_scopes(text: &str) -> Vec<String> {
    text.split(|c: char| c == ',' || c.is_whitespace() || c.is_control())
        .filter(|scope| !scope.is_empty())
        .map(str::to_owned)
        .collect()
}

impl Provider {
    pub fn grants(&self, granted: &[String], wanted: &str) -> bool {
        let bare =
            |scope: &str| scope.strip_prefix(&self.scope_prefix).unwrap_or(scope).to_lowercase();
        let among =
            |scopes: &[String], wanted: &str| scopes.iter().any(|it| bare(it) == bare(wanted));
        let other_spellings = self.scope_spellings.get(wanted).into_iter().flatten();
        among(granted, wanted)
            || other_spellings.into_iter().any(|other| among(granted, other))
            || (among(&self.unreported_scopes, wanted) && among(&self.scopes, wanted))
    }

    /// The required scopes that `granted` lacks.
    pub fn missing_scopes(&self, granted: &[String]) -> Vec<String> {
        self.scopes.iter().filter(|scope| !self.grants(granted, scope)).cloned().collect()
    }
}
