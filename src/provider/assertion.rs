//! JWTs that we sign: for `private_key_jwt`, and for the JWT bearer grant.

use jsonwebtoken::{Algorithm, EncodingKey, Header};
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use crate::lifecycle::Timestamp;

/// Salesforce allows three minutes at most.
const LIFETIME_SECONDS: i64 = 170;
/// Allows for a provider whose clock is a little behind.
const BACKDATED_SECONDS: i64 = 10;

pub struct SigningKey {
    header: Header,
    key: EncodingKey,
}

impl SigningKey {
    pub fn parse(pem: &SecretString, key_id: &str) -> Result<Self, &'static str> {
        let pem = pem.expose_secret().as_bytes();
        let rsa = EncodingKey::from_rsa_pem(pem).map(|key| (Algorithm::RS256, key));
        let either =
            rsa.or_else(|_| EncodingKey::from_ec_pem(pem).map(|key| (Algorithm::ES256, key)));
        let parsed = either.ok().map(|(algorithm, key)| {
            let mut header = Header::new(algorithm);
            header.kid = Some(key_id.to_owned()).filter(|id| !id.is_empty());
            Self { header, key }
        });
        // A public key parses too, and only signing tells.
        let signs = |key: &Self| key.sign("", "", Timestamp::UNIX_EPOCH, []).is_some();
        parsed.filter(signs).ok_or("must be an RSA or P-256 private key in PEM (PKCS #8)")
    }

    pub(super) fn sign(
        &self,
        issuer: &str,
        audience: &str,
        now: Timestamp,
        more: impl IntoIterator<Item = (String, String)>,
    ) -> Option<String> {
        let issued_at = now.timestamp() - BACKDATED_SECONDS;
        let mut claims = json!({
            "iss": issuer,
            "aud": audience,
            "iat": issued_at,
            "exp": issued_at + LIFETIME_SECONDS,
            "jti": uuid::Uuid::new_v4(),
        });
        for (name, value) in more {
            claims[name] = Value::String(value);
        }
        jsonwebtoken::encode(&self.header, &claims, &self.key).ok()
    }
}
