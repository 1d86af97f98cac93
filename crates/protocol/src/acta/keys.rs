//! The three algorithms, their keys, and JWK Sets.

use std::fmt;
use std::str::FromStr;

use base64::Engine as _;
use jiff::Timestamp;
use ml_dsa::{Keypair as _, MlDsa65};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ED25519, Ed25519KeyPair, KeyPair as _, UnparsedPublicKey,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::digest::Digest;
use crate::keys::{self, BASE64URL, KeyError};
use crate::text::excerpt;

/// A signature algorithm, by its JOSE name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    /// Ed25519, which every verifier has.
    #[default]
    #[serde(rename = "EdDSA")]
    EdDsa,
    /// ECDSA over P-256, as r‖s.
    #[serde(rename = "ES256")]
    Es256,
    /// FIPS 204, pure, with an empty context.
    #[serde(rename = "ML-DSA-65")]
    MlDsa65,
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::deserialize(Value::from(name))
            .map_err(|_| format!("`{}` is none of EdDSA, ES256 and ML-DSA-65", excerpt(name)))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A private key.
pub struct SecretKey(Secret);

enum Secret {
    EdDsa(Ed25519KeyPair),
    Es256(Box<keys::SigningKey>),
    MlDsa65(Box<ml_dsa::SigningKey<MlDsa65>>),
}

impl SecretKey {
    /// The key that 32 random bytes stand for.
    pub fn from_seed(algorithm: Algorithm, seed: &[u8; 32]) -> Result<Self, KeyError> {
        Ok(Self(match algorithm {
            Algorithm::EdDsa => Secret::EdDsa(
                Ed25519KeyPair::from_seed_unchecked(seed).map_err(|_| KeyError::UnknownFormat)?,
            ),
            Algorithm::Es256 => Secret::Es256(Box::new(keys::SigningKey::from_scalar(seed)?)),
            Algorithm::MlDsa65 => {
                Secret::MlDsa65(Box::new(ml_dsa::SigningKey::from_seed(seed.into())))
            }
        }))
    }

    /// Its algorithm.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Secret::EdDsa(_) => Algorithm::EdDsa,
            Secret::Es256(_) => Algorithm::Es256,
            Secret::MlDsa65(_) => Algorithm::MlDsa65,
        }
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        let bytes = match &self.0 {
            Secret::EdDsa(key) => key.public_key().as_ref().to_vec(),
            Secret::Es256(key) => key.public().point(),
            Secret::MlDsa65(key) => key.verifying_key().encode().to_vec(),
        };
        PublicKey { algorithm: self.algorithm(), bytes }
    }

    /// The signature of `message`.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        match &self.0 {
            Secret::EdDsa(key) => Ok(key.sign(message).as_ref().to_vec()),
            Secret::Es256(key) => key.sign_raw(message),
            Secret::MlDsa65(key) => Ok(ml_dsa::Signer::sign(&**key, message).encode().to_vec()),
        }
    }
}

/// A public key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    /// The one algorithm that it is for.
    pub algorithm: Algorithm,
    /// Its usual encoding; for P-256, the uncompressed point.
    pub bytes: Vec<u8>,
}

impl PublicKey {
    /// `sb:<role>:` and twelve base58 digits: of an Ed25519 key itself, or of another's SHA-256.
    pub fn id(&self, role: &str) -> String {
        let digits = match self.algorithm {
            Algorithm::EdDsa => bs58::encode(&self.bytes).into_string(),
            _ => bs58::encode(Digest::of(&self.bytes).0).into_string(),
        };
        format!("sb:{role}:{digits:.12}")
    }

    /// Whether this key made `signature` over `message`.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let by_ring = |algorithm| {
            UnparsedPublicKey::new(algorithm, &self.bytes).verify(message, signature).is_ok()
        };
        let by_lattice = || {
            let key = ml_dsa::VerifyingKey::<MlDsa65>::decode(self.bytes[..].try_into().ok()?);
            Some(key.verify_with_context(message, &[], &signature.try_into().ok()?))
        };
        match self.algorithm {
            Algorithm::EdDsa => by_ring(&ED25519),
            Algorithm::Es256 => by_ring(&ECDSA_P256_SHA256_FIXED),
            Algorithm::MlDsa65 => by_lattice() == Some(true),
        }
    }
}

/// A public key with its name and its window.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct Jwk {
    /// What receipts call it.
    pub kid: String,
    /// The key.
    pub key: PublicKey,
    /// When it may be used.
    pub window: Window,
}

/// When a key may be used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    /// The first moment.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_from: Option<Timestamp>,
    /// The first moment after.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_until: Option<Timestamp>,
    /// From when it is known not to be trustworthy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub revoked_at: Option<Timestamp>,
}

fn algorithm_of(jwk: &Value) -> Option<Algorithm> {
    if jwk.get("use").is_some_and(|purpose| purpose != "sig") {
        return None;
    }
    match (jwk["kty"].as_str()?, jwk["crv"].as_str(), jwk["alg"].as_str()) {
        ("OKP", Some("Ed25519"), None | Some("EdDSA" | "Ed25519")) => Some(Algorithm::EdDsa),
        ("EC", Some("P-256"), None | Some("ES256")) => Some(Algorithm::Es256),
        ("AKP", _, Some("ML-DSA-65")) => Some(Algorithm::MlDsa65),
        _ => None,
    }
}

impl TryFrom<Value> for Jwk {
    type Error = String;

    fn try_from(jwk: Value) -> Result<Self, String> {
        let kid = jwk["kid"].as_str().ok_or("a key has no `kid`")?;
        let fault = |fault: &str| format!("the key `{}` {fault}", excerpt(kid));
        if jwk.get("d").or(jwk.get("priv")).is_some() {
            return Err(fault("is private, and must stay with its owner; give the public key"));
        }
        let member = |name: &str, length: usize| {
            let bytes = jwk[name].as_str().and_then(|text| BASE64URL.decode(text).ok());
            let bytes = bytes.filter(|bytes| bytes.len() == length);
            bytes.ok_or_else(|| fault(&format!("needs {length} bytes of base64url in `{name}`")))
        };
        let algorithm = algorithm_of(&jwk).ok_or_else(|| fault("is of an unknown kind"))?;
        let bytes = match algorithm {
            Algorithm::EdDsa => member("x", 32)?,
            Algorithm::Es256 => [vec![4], member("x", 32)?, member("y", 32)?].concat(),
            Algorithm::MlDsa65 => member("pub", 1952)?,
        };
        let window = Window::deserialize(&jwk)
            .map_err(|_| fault("has a window that is not in RFC 3339 times"))?;
        Ok(Self { kid: kid.to_owned(), key: PublicKey { algorithm, bytes }, window })
    }
}

impl From<Jwk> for Value {
    fn from(Jwk { kid, key: PublicKey { algorithm, bytes }, window }: Jwk) -> Self {
        let encode = |bytes: Option<&[u8]>| Self::from(bytes.map(|bytes| BASE64URL.encode(bytes)));
        let mut jwk = json!(window);
        (jwk["kid"], jwk["use"], jwk["alg"]) = (json!(kid), json!("sig"), json!(algorithm));
        match algorithm {
            Algorithm::EdDsa => {
                (jwk["kty"], jwk["crv"]) = (json!("OKP"), json!("Ed25519"));
                jwk["x"] = encode(Some(&bytes));
            }
            Algorithm::Es256 => {
                (jwk["kty"], jwk["crv"]) = (json!("EC"), json!("P-256"));
                (jwk["x"], jwk["y"]) = (encode(bytes.get(1..33)), encode(bytes.get(33..)));
            }
            Algorithm::MlDsa65 => (jwk["kty"], jwk["pub"]) = (json!("AKP"), encode(Some(&bytes))),
        }
        jwk
    }
}

/// A JWK Set. Keys of other kinds are passed over, as RFC 7517 asks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value")]
pub struct KeySet {
    /// No two have one `kid`.
    pub keys: Vec<Jwk>,
}

impl KeySet {
    /// The key with this `kid`.
    pub fn find(&self, kid: &str) -> Option<&Jwk> {
        self.keys.iter().find(|key| key.kid == kid)
    }
}

impl TryFrom<Value> for KeySet {
    type Error = String;

    fn try_from(set: Value) -> Result<Self, String> {
        let listed = match set["keys"].as_array() {
            Some(keys) => keys.as_slice(),
            None if set.get("kty").is_some() => std::slice::from_ref(&set),
            None => return Err("it is not a JWK Set, which has a list called `keys`".to_owned()),
        };
        let mut known = Self::default();
        for jwk in listed.iter().filter(|jwk| algorithm_of(jwk).is_some()) {
            let jwk = Jwk::try_from(jwk.clone())?;
            match known.find(&jwk.kid) {
                Some(same) if *same == jwk => {}
                Some(_) => return Err(format!("two keys are called `{}`", excerpt(&jwk.kid))),
                None => known.keys.push(jwk),
            }
        }
        Ok(known)
    }
}
