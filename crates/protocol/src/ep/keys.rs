//! The keys of approvers and of the log.

use std::fmt;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use p256::elliptic_curve::zeroize::Zeroizing;
use ring::signature::{
    ECDSA_P256_SHA256_ASN1, ED25519, Ed25519KeyPair, KeyPair as _, UnparsedPublicKey,
};
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::keys::{KeyError, PublicKey, pem_block, random};
use crate::webauthn;

/// The DER that comes before the bytes of a key (RFC 8410 and RFC 5480).
const ED25519_SPKI: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const ED25519_PKCS8: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
const P256_SPKI: &[u8] = b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";

/// Who holds a key (section 5.1), the strongest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    /// The approver's authenticator.
    A,
    /// The approver's software.
    #[default]
    B,
    /// The operator. It is verified and labelled, and never issued.
    C,
}

impl fmt::Display for Class {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A public key. In JSON it is base64url of SPKI. Each key has one spelling.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Key {
    /// Its 32 bytes.
    Ed25519(Vec<u8>),
    /// The uncompressed point.
    P256(Vec<u8>),
}

impl Key {
    /// Reads an SPKI PEM.
    pub fn from_pem(text: &str) -> Option<Self> {
        Self::from_spki(&der_in(text, "PUBLIC KEY")?)
    }

    /// Writes one.
    pub fn to_pem(&self) -> String {
        pem("PUBLIC KEY", &self.spki())
    }

    /// Whether it made `signature`, which for P-256 is in DER.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Ed25519(key) => UnparsedPublicKey::new(&ED25519, key).verify(message, signature),
            Self::P256(key) => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key).verify(message, signature)
            }
        }
        .is_ok()
    }

    /// The digest of its SPKI.
    pub fn fingerprint(&self) -> Digest {
        Digest::of(self.spki())
    }

    fn from_spki(der: &[u8]) -> Option<Self> {
        match (der.strip_prefix(ED25519_SPKI), der.strip_prefix(P256_SPKI)) {
            (Some(key), _) if key.len() == 32 => Some(Self::Ed25519(key.to_vec())),
            (_, Some(key @ [4, ..])) if key.len() == 65 => Some(Self::P256(key.to_vec())),
            _ => None,
        }
    }

    fn spki(&self) -> Vec<u8> {
        match self {
            Self::Ed25519(key) => [ED25519_SPKI, key].concat(),
            Self::P256(key) => [P256_SPKI, key].concat(),
        }
    }
}

impl From<&PublicKey> for Key {
    fn from(key: &PublicKey) -> Self {
        Self::P256(key.point())
    }
}

impl TryFrom<String> for Key {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let key = webauthn::decode(&text).ok().and_then(|der| Self::from_spki(&der));
        key.ok_or("a key is the SPKI of an Ed25519 or P-256 key, in unpadded base64url")
    }
}

impl From<Key> for String {
    fn from(key: Key) -> Self {
        webauthn::encode(key.spki())
    }
}

/// An Ed25519 private key: an approver's of class B, or the log's.
pub struct SoftwareKey(Ed25519KeyPair);

impl SoftwareKey {
    /// A new key, as a PKCS#8 PEM.
    pub fn generate() -> Result<Zeroizing<String>, KeyError> {
        let der = Zeroizing::new([ED25519_PKCS8, &random::<32>()?].concat());
        Ok(Zeroizing::new(pem("PRIVATE KEY", &der)))
    }

    /// Reads one.
    pub fn parse(text: &str) -> Option<Self> {
        Ed25519KeyPair::from_pkcs8_maybe_unchecked(&der_in(text, "PRIVATE KEY")?).ok().map(Self)
    }

    /// The public half.
    pub fn public(&self) -> Key {
        Key::Ed25519(self.0.public_key().as_ref().to_vec())
    }

    /// The signature over the 32 bytes of `digest`, in base64url.
    pub fn sign(&self, digest: Digest) -> String {
        webauthn::encode(self.0.sign(&digest.0))
    }
}

fn der_in(text: &str, label: &str) -> Option<Zeroizing<Vec<u8>>> {
    let block = pem_block(text, label)?;
    let digits =
        Zeroizing::new(String::from_iter(block.lines().filter(|line| !line.starts_with('-'))));
    STANDARD.decode(&*digits).ok().map(Zeroizing::new)
}

fn pem(label: &str, der: &[u8]) -> String {
    let lines = der.chunks(48).map(|line| STANDARD.encode(line) + "\n");
    format!("-----BEGIN {label}-----\n{}-----END {label}-----\n", String::from_iter(lines))
}
