//! P-256 keys and ES256 signatures. `ring` signs and verifies; `p256` reads and writes encodings.

use base64::Engine as _;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use p256::elliptic_curve::sec1::ToSec1Point as _;
use p256::elliptic_curve::zeroize::Zeroizing;
use p256::pkcs8::{DecodePrivateKey as _, DecodePublicKey as _, EncodePrivateKey as _, LineEnding};
use ring::rand::{SecureRandom as _, SystemRandom};
use ring::signature::{self, EcdsaKeyPair, UnparsedPublicKey};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::digest::Digest;
use crate::json;
use crate::text::excerpt;
use crate::webauthn::{Assertion, Audience};

/// Writes no padding, and reads it either way.
pub(crate) const BASE64URL: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new()
        .with_encode_padding(false)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// A key that cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    /// Not one of the encodings that are read.
    #[error("it is not a key in JWK, PKCS#8, SEC1 or SPKI form; `drpctl key new` makes one")]
    UnknownFormat,
    /// Another algorithm or curve, or damaged.
    #[error("it is {0}, and only ECDSA P-256 keys are supported; `drpctl key new` makes one")]
    NotP256(String),
    /// Protected by a passphrase.
    #[error("it is encrypted; decrypt it with `openssl pkey -in KEY -out PLAIN`")]
    Encrypted,
    /// A public key where a private one is needed.
    #[error("it is a public key; give the private key, which is usually the file without `.pub`")]
    NotPrivate,
    /// A private key where a public one is needed.
    #[error("it is a private key, which must stay with its owner; give the public key (`.pub`)")]
    NotPublic,
    /// A JWK that is not JSON.
    #[error(transparent)]
    Json(#[from] json::JsonError),
    /// The operating system gave no random bytes.
    #[error("the system's random number generator failed")]
    Random,
    /// What was to be signed is past a limit.
    #[error("{0}")]
    Unsignable(String),
}

/// Bytes from the operating system's random number generator.
pub fn random<const N: usize>() -> Result<[u8; N], KeyError> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map(|()| bytes).map_err(|_| KeyError::Random)
}

/// A public key. In JSON it is a JWK.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct PublicKey(p256::PublicKey);

impl PublicKey {
    /// Reads a JWK or an SPKI PEM.
    pub fn parse(text: &str) -> Result<Self, KeyError> {
        if text.trim_start().starts_with('{') {
            return json::parse(text)?.try_into();
        }
        if text.contains("PRIVATE KEY-----") {
            return Err(KeyError::NotPublic);
        }
        let pem = pem_block(text, "PUBLIC KEY").ok_or(KeyError::UnknownFormat)?;
        p256::PublicKey::from_public_key_pem(&pem).map(Self).map_err(|_| other_kind())
    }

    /// The JWK thumbprint of RFC 7638, which identifies the key.
    pub fn thumbprint(&self) -> Digest {
        json::digest(&self.clone().into())
    }

    /// Whether `signature` is this key's ES256 signature of `message`, as base64url of r‖s or DER,
    /// or is a passkey's assertion for the digest of `message`.
    pub fn verifies(&self, message: &[u8], signature: &str) -> bool {
        let holds = |message: &[u8], signature: &[u8]| {
            let point = self.point();
            [&signature::ECDSA_P256_SHA256_FIXED, &signature::ECDSA_P256_SHA256_ASN1]
                .into_iter()
                .any(|form| UnparsedPublicKey::new(form, &point).verify(message, signature).is_ok())
        };
        match Assertion::from_signature(signature) {
            Some(assertion) => {
                assertion.verify(Digest::of(message), &Audience::default(), holds).is_ok()
            }
            None => BASE64URL.decode(signature).is_ok_and(|signature| holds(message, &signature)),
        }
    }

    /// Reads SPKI in DER, as a browser gives it.
    pub fn from_spki(der: &[u8]) -> Result<Self, KeyError> {
        p256::PublicKey::from_public_key_der(der).map(Self).map_err(|_| other_kind())
    }

    /// The uncompressed point.
    pub(crate) fn point(&self) -> Vec<u8> {
        self.0.to_sec1_point(false).as_bytes().to_vec()
    }

    fn from_jwk(jwk: &Value) -> Result<Self, KeyError> {
        match (jwk["kty"].as_str(), jwk["crv"].as_str()) {
            (Some("EC"), Some("P-256")) => {}
            (Some("EC"), Some(kind)) | (Some(kind), _) => {
                return Err(KeyError::NotP256(format!("a key of type `{}`", excerpt(kind))));
            }
            (None, _) => return Err(KeyError::UnknownFormat),
        }
        let point = [&[4][..], &jwk_member(jwk, "x")?, &jwk_member(jwk, "y")?].concat();
        p256::PublicKey::from_sec1_bytes(&point).map(Self).map_err(|_| other_kind())
    }
}

impl TryFrom<Value> for PublicKey {
    type Error = KeyError;

    fn try_from(jwk: Value) -> Result<Self, KeyError> {
        if jwk.get("d").is_some() { Err(KeyError::NotPublic) } else { Self::from_jwk(&jwk) }
    }
}

impl From<PublicKey> for Value {
    fn from(key: PublicKey) -> Self {
        let point = key.0.to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        json!({"kty": "EC", "crv": "P-256", "x": BASE64URL.encode(x), "y": BASE64URL.encode(y)})
    }
}

/// A private key.
pub struct SigningKey {
    secret: p256::SecretKey,
    public: PublicKey,
    signer: EcdsaKeyPair,
}

impl SigningKey {
    /// Makes a new key.
    pub fn generate() -> Result<Self, KeyError> {
        let algorithm = &signature::ECDSA_P256_SHA256_FIXED_SIGNING;
        let der = EcdsaKeyPair::generate_pkcs8(algorithm, &SystemRandom::new());
        let der = der.map_err(|_| KeyError::Random)?;
        Self::new(p256::SecretKey::from_pkcs8_der(der.as_ref()).map_err(|_| other_kind())?)
    }

    /// Reads a JWK, a PKCS#8 PEM or a SEC1 PEM.
    pub fn parse(text: &str) -> Result<Self, KeyError> {
        if text.trim_start().starts_with('{') {
            Self::from_jwk(&json::parse(text)?)
        } else if text.contains("ENCRYPTED") {
            Err(KeyError::Encrypted)
        } else if let Some(pem) = pem_block(text, "PRIVATE KEY") {
            Self::new(p256::SecretKey::from_pkcs8_pem(&pem).map_err(|_| other_kind())?)
        } else if let Some(pem) = pem_block(text, "EC PRIVATE KEY") {
            Self::new(p256::SecretKey::from_sec1_pem(&pem).map_err(|_| other_kind())?)
        } else if text.contains("PUBLIC KEY-----") {
            Err(KeyError::NotPrivate)
        } else {
            Err(KeyError::UnknownFormat)
        }
    }

    /// The key as a PKCS#8 PEM.
    pub fn to_pem(&self) -> Result<Zeroizing<String>, KeyError> {
        self.secret.to_pkcs8_pem(LineEnding::LF).map_err(|_| other_kind())
    }

    /// The public half.
    pub fn public(&self) -> PublicKey {
        self.public.clone()
    }

    /// The ES256 signature of `message`, as unpadded base64url of r‖s.
    pub fn sign(&self, message: &[u8]) -> Result<String, KeyError> {
        self.sign_raw(message).map(|signature| BASE64URL.encode(signature))
    }

    /// The same as r‖s.
    pub(crate) fn sign_raw(&self, message: &[u8]) -> Result<Vec<u8>, KeyError> {
        let signature = self.signer.sign(&SystemRandom::new(), message);
        signature.map(|signature| signature.as_ref().to_vec()).map_err(|_| KeyError::Random)
    }

    /// The key with this secret scalar.
    pub(crate) fn from_scalar(scalar: &[u8; 32]) -> Result<Self, KeyError> {
        Self::new(p256::SecretKey::from_slice(scalar).map_err(|_| other_kind())?)
    }

    fn from_jwk(jwk: &Value) -> Result<Self, KeyError> {
        let public = PublicKey::from_jwk(jwk)?;
        if jwk.get("d").is_none() {
            return Err(KeyError::NotPrivate);
        }
        let secret = p256::SecretKey::from_slice(&jwk_member(jwk, "d")?).ok();
        Self::new(secret.filter(|secret| secret.public_key() == public.0).ok_or_else(other_kind)?)
    }

    fn new(secret: p256::SecretKey) -> Result<Self, KeyError> {
        let public = PublicKey(secret.public_key());
        let signer = EcdsaKeyPair::from_private_key_and_public_key(
            &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
            &Zeroizing::new(secret.to_bytes()),
            &public.point(),
            &SystemRandom::new(),
        );
        Ok(Self { signer: signer.map_err(|_| other_kind())?, secret, public })
    }
}

fn other_kind() -> KeyError {
    KeyError::NotP256("damaged or of another kind".to_owned())
}

fn jwk_member(jwk: &Value, name: &str) -> Result<Vec<u8>, KeyError> {
    let bytes = jwk[name].as_str().and_then(|text| BASE64URL.decode(text).ok());
    bytes.filter(|bytes| bytes.len() == 32).ok_or_else(other_kind)
}

/// The block with this label, rewrapped as the strict PEM reader wants it. What surrounds it, such
/// as the parameters that `openssl ecparam` writes first, is ignored.
pub(crate) fn pem_block(text: &str, label: &str) -> Option<Zeroizing<String>> {
    let (begin, end) = (format!("-----BEGIN {label}-----"), format!("-----END {label}-----"));
    let body = text.split_once(&begin)?.1.split_once(&end)?.0;
    let mut pem = Zeroizing::new(begin);
    for (index, digit) in body.chars().filter(|digit| !digit.is_whitespace()).enumerate() {
        pem.extend((index % 64 == 0).then_some('\n').into_iter().chain([digit]));
    }
    pem.extend(["\n", &end, "\n"]);
    Some(pem)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_read_in_each_form() {
        let key = SigningKey::generate().unwrap();
        let pkcs8 = key.to_pem().unwrap().to_string();
        let sec1 = key.secret.to_sec1_pem(LineEnding::CRLF).unwrap();
        let parameters =
            "-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n";
        let mut jwk = Value::from(key.public());
        jwk["d"] = BASE64URL.encode(key.secret.to_bytes()).into();
        for text in [
            pkcs8.replace('\n', "  \n  "),
            pkcs8,
            format!("{parameters}{}", *sec1),
            format!("{jwk:#}"),
        ] {
            assert_eq!(SigningKey::parse(&text).unwrap().public(), key.public(), "{text}");
            assert!(matches!(PublicKey::parse(&text), Err(KeyError::NotPublic)));
        }
    }

    #[test]
    fn the_wrong_kind_of_key_is_named() {
        let public = Value::from(SigningKey::generate().unwrap().public());
        assert!(matches!(SigningKey::parse(&public.to_string()), Err(KeyError::NotPrivate)));
        let mut mixed = public;
        mixed["d"] = BASE64URL.encode([7; 32]).into();
        assert!(matches!(SigningKey::parse(&mixed.to_string()), Err(KeyError::NotP256(_))));
        let error = PublicKey::parse(r#"{"kty":"OKP","crv":"Ed25519"}"#).unwrap_err();
        assert!(error.to_string().contains("of type `OKP`"));
    }

    #[test]
    fn a_signature_holds_for_one_key_and_one_message() {
        let (key, other) = (SigningKey::generate().unwrap(), SigningKey::generate().unwrap());
        let signature = key.sign(b"message").unwrap();
        assert!(key.public().verifies(b"message", &signature));
        assert!(key.public().verifies(b"message", &format!("{signature}==")));
        assert!(!key.public().verifies(b"massage", &signature));
        assert!(!other.public().verifies(b"message", &signature));
    }
}
