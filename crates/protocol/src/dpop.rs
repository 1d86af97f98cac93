//! Proof that a request comes from the holder of a key (RFC 9449). There is no access token: the
//! agent's manifest names the key.

use base64::Engine as _;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::json;
use crate::keys::{BASE64URL, KeyError, PublicKey, SigningKey, random};
use crate::reason::{Reason, Refused};

/// How far from now a proof may be dated.
pub const MAX_AGE_SECONDS: i64 = 60;
const MAX_BYTES: usize = 4096;
const TYPE: &str = "dpop+jwt";

/// A proof, with the request that it came with.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Proof {
    /// The value of the `DPoP` header.
    pub jwt: String,
    /// The request's method.
    pub method: String,
    /// Its URL.
    pub url: String,
}

/// What a good proof shows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proven {
    /// The [`thumbprint`] of the key.
    pub key: String,
    /// Its `jti`, by which the receiver refuses it a second time.
    pub id: String,
}

/// The thumbprint of RFC 7638, as JOSE writes it.
pub fn thumbprint(key: &PublicKey) -> String {
    BASE64URL.encode(key.thumbprint().0)
}

impl Proof {
    /// A fresh one.
    pub fn sign(
        key: &SigningKey,
        method: &str,
        url: &str,
        now: Timestamp,
    ) -> Result<Self, KeyError> {
        let header = json!({"typ": TYPE, "alg": "ES256", "jwk": key.public()});
        let claims = json!({"jti": hex::encode(random::<16>()?), "htm": method, "htu": without_query(url), "iat": now.as_second()});
        let signed = [header, claims].map(|part| BASE64URL.encode(part.to_string())).join(".");
        Ok(Self {
            jwt: format!("{signed}.{}", key.sign(signed.as_bytes())?),
            method: method.to_owned(),
            url: url.to_owned(),
        })
    }

    /// The checks of section 4.3, but for the one against a replay.
    pub fn verify(&self, now: Timestamp) -> Result<Proven, Refused> {
        let invalid =
            |cause: &str| Reason::InvalidProof.because(format_args!("the DPoP proof {cause}"));
        let part = |text: &str| -> Option<Value> {
            json::parse(str::from_utf8(&BASE64URL.decode(text).ok()?).ok()?).ok()
        };
        let open = || {
            let (signed, signature) =
                self.jwt.rsplit_once('.').filter(|_| self.jwt.len() <= MAX_BYTES)?;
            let (header, claims) = signed.split_once('.')?;
            let header = part(header).filter(|header| {
                header["typ"] == TYPE && header["alg"] == "ES256" && header.get("crit").is_none()
            })?;
            let key = PublicKey::try_from(header["jwk"].clone()).ok()?;
            key.verifies(signed.as_bytes(), signature).then_some((key, part(claims)?))
        };
        let (key, claims) =
            open().ok_or_else(|| invalid("is not a dpop+jwt that its `jwk` signed with ES256"))?;
        if claims["htm"] != *self.method
            || claims["htu"].as_str().map(without_query) != Some(without_query(&self.url))
        {
            return Err(invalid(&format!("is not for {} {}", self.method, self.url)));
        }
        if !claims["iat"]
            .as_f64()
            .is_some_and(|made| (made - now.as_second() as f64).abs() <= MAX_AGE_SECONDS as f64)
        {
            return Err(invalid(
                "is not from the last minute; make one for each request, and check the clocks",
            ));
        }
        let id = claims["jti"]
            .as_str()
            .filter(|id| !id.is_empty())
            .ok_or_else(|| invalid("has no `jti`"))?;
        Ok(Proven { key: thumbprint(&key), id: id.to_owned() })
    }
}

fn without_query(url: &str) -> &str {
    url.split(['?', '#']).next().unwrap_or(url)
}
