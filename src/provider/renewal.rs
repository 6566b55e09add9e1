//! Getting a new token with no person present, by whichever grant the provider uses.

use secrecy::ExposeSecret;

use super::{
    Call, Exchanged, TokenClient,
    request::{Draft, Proof},
};
use crate::lifecycle::{Class, Fault, GrantKind, Timestamp};

const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";

impl TokenClient {
    /// `may_send` is asked just before each request. None if it said no.
    pub async fn renew<F: Future<Output = bool>>(
        &self,
        call: &Call<'_>,
        may_send: impl Fn() -> F,
    ) -> Option<Exchanged> {
        let mut proofs = call.proofs();
        if call.provider.traits.grant == GrantKind::JwtBearer
            && matches!(proofs[..], [(_, Proof::IdAlone)])
        {
            proofs = vec![(0, Proof::Nothing)];
        }
        let mut exchanged = self.exchange(call, proofs, |now| call.renewal(now), may_send).await?;
        if let Err(fault) = &mut exchanged.answer.access
            && call.provider.mints_its_own()
        {
            // There is no grant to lose or to consent to: only our credentials can be at fault.
            fault.in_doubt = false;
            if fault.class == Class::Terminal {
                fault.class = Class::ClientError;
            }
        }
        Some(exchanged)
    }
}

impl Call<'_> {
    fn renewal(&self, now: Timestamp) -> Result<Draft, Fault> {
        let provider = self.provider;
        let draft = |fields: &[(&str, &str)]| {
            self.draft(provider.renewal_url(), fields, &provider.refresh_params)
        };
        match (provider.traits.grant, &self.tokens.refresh) {
            (GrantKind::RefreshToken, Some(token)) => {
                draft(&[("grant_type", "refresh_token"), ("refresh_token", token.expose_secret())])
            }
            (GrantKind::ClientCredentials, _) => {
                let scopes = provider.scopes.join(&provider.scope_separator);
                draft(&[("grant_type", "client_credentials"), ("scope", &scopes)])
            }
            (GrantKind::JwtBearer, _) => {
                let assertion = self.sign(now, self.filled(&provider.jwt_claims, None))?;
                draft(&[("grant_type", JWT_BEARER), ("assertion", &assertion)])
            }
            // No standard names its parameters, so the template gives them all.
            (GrantKind::Exchange, _) => draft(&[]),
            (GrantKind::RefreshToken | GrantKind::Static, _) => {
                let message =
                    "nothing that this provider renews with is stored for this connection";
                Err(Fault::new(Class::Terminal, "no_refresh_token", message))
            }
        }
    }
}
