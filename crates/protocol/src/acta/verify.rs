//! Verifying receipts, alone or as a chain. Keys come from the caller and from nowhere else.

use jiff::Timestamp;
use serde_json::Value;

use super::keys::{Algorithm, Jwk, KeySet};
use super::{Code, LINK, Rejected, manifest_rules, schema};
use crate::digest::Digest;
use crate::json;
use crate::text::excerpt;

/// Members in which receipts have been seen to carry a key.
const EMBEDDED_KEYS: [&str; 5] =
    ["public_key", "publicKey", "verification_key", "verification_jwk", "jwk"];

/// A receipt that a key from outside it has signed.
#[derive(Clone, Debug)]
pub struct Verified<'a> {
    /// The payload.
    pub payload: &'a Value,
    /// Its `type`.
    pub kind: &'a str,
    /// The key's name.
    pub kid: &'a str,
    /// The key's algorithm.
    pub algorithm: Algorithm,
    /// When it says that it was made.
    pub issued_at: Timestamp,
    /// Its link.
    pub previous: Option<Digest>,
    /// What the next receipt's link must be.
    pub hash: Digest,
}

/// Verifies one receipt.
pub fn verify<'a>(receipt: &'a Value, keys: &KeySet) -> Result<Verified<'a>, Rejected> {
    let (payload, signature) = (&receipt["payload"], &receipt["signature"]);
    let [Some(alg), Some(kid), Some(sig)] =
        ["alg", "kid", "sig"].map(|name| signature[name].as_str())
    else {
        return Err(without_key(receipt, not_an_envelope()));
    };
    if !payload.is_object() {
        return Err(not_an_envelope());
    }
    if payload.get("signature").is_some() {
        return Err(Code::SignatureInSigningInput.because("its payload has a `signature`"));
    }
    let algorithm: Algorithm =
        alg.parse().map_err(|error| Code::UnsupportedAlgorithm.because(error))?;
    let jwk = keys.find(kid).ok_or_else(|| {
        let message = format!("no key is called `{}`; get the issuer's current keys", excerpt(kid));
        without_key(receipt, Code::UnknownKid.because(message))
    })?;
    let is_signed = |sig: Vec<u8>| jwk.key.verifies(json::canonical(payload).as_bytes(), &sig);
    if jwk.key.algorithm != algorithm || !hex::decode(sig).is_ok_and(is_signed) {
        let message = format!("the key `{}` did not sign this payload with {alg}", excerpt(kid));
        return Err(Code::SignatureInvalid.because(message));
    }

    let text = |name: &str| {
        let missing = || Code::InvalidField.because(format_args!("`{name}` must be text"));
        payload[name].as_str().ok_or_else(missing)
    };
    let kind = text("type")?;
    let (issuer, time) = if kind == manifest_rules::TYPE {
        ("id", "created_at")
    } else {
        ("issuer_id", "issued_at")
    };
    if text(issuer)? != kid {
        return Err(Code::IssuerMismatch.because(format_args!("`{issuer}` is not its `kid`")));
    }
    let issued_at = text(time)?.parse().map_err(|_| {
        Code::InvalidField.because(format_args!("`{time}` must be an RFC 3339 time with an offset"))
    })?;
    check_window(jwk, issued_at)?;
    schema::check(kind, payload).map_err(|fault| Code::InvalidField.because(fault))?;
    if kind == manifest_rules::TYPE {
        manifest_rules::check_key(payload, &jwk.key)?;
    }
    let (previous, hash) = (link(&payload[LINK])?, json::digest(receipt));
    Ok(Verified { payload, kind, kid, algorithm, issued_at, previous, hash })
}

fn not_an_envelope() -> Rejected {
    Code::NotEnvelopeShape
        .because("it is not a `payload` with a `signature` of `alg`, `kid`, `sig`")
}

fn without_key(receipt: &Value, otherwise: Rejected) -> Rejected {
    let places = [receipt, &receipt["payload"], &receipt["signature"]];
    match EMBEDDED_KEYS.iter().find(|&name| places.iter().any(|place| place.get(name).is_some())) {
        Some(name) => Code::EmbeddedKeyRejected.because(format_args!(
            "anyone could have put the key in `{name}` there; get the issuer's keys another way"
        )),
        None => otherwise,
    }
}

fn check_window(Jwk { window, .. }: &Jwk, time: Timestamp) -> Result<(), Rejected> {
    let (code, bound) = match (window.valid_from, window.valid_until, window.revoked_at) {
        (Some(start), ..) if time < start => {
            (Code::KeyOutsideValidityWindow, format!("is valid from {start}"))
        }
        (_, Some(end), _) if time >= end => {
            (Code::KeyOutsideValidityWindow, format!("was valid until {end}"))
        }
        (.., Some(end)) if time >= end => (Code::KeyRevoked, format!("was revoked at {end}")),
        _ => return Ok(()),
    };
    Err(code.because(format_args!("it was issued at {time}, and its key {bound}")))
}

/// Draft -02 writes bare hex, and later drafts `sha256:` before it.
fn link(link: &Value) -> Result<Option<Digest>, Rejected> {
    if link.is_null() {
        return Ok(None);
    }
    let text = link.as_str().unwrap_or_default();
    let (hash, digits) = text.split_once(':').unwrap_or(("sha256", text));
    let is_name = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_hex = |byte: u8| matches!(byte, b'a'..=b'f' | b'0'..=b'9');
    match Digest::from_hex(digits) {
        Some(digest) if hash == "sha256" => Ok(Some(digest)),
        _ if !matches!(hash, "sha256" | "")
            && hash.bytes().all(is_name)
            && digits.bytes().all(is_hex) =>
        {
            let message = format!("it is linked by {}, and only sha256 is known", excerpt(hash));
            Err(Code::UnsupportedChainHashAlgorithm.because(message))
        }
        _ => Err(Code::MalformedChainLink
            .because(format_args!("`{LINK}` must be a SHA-256 in lower-case hex"))),
    }
}

/// Verifies receipts in their order, each under its own algorithm.
#[derive(Default)]
pub struct Chain {
    last: Option<Digest>,
    versions: manifest_rules::Versions,
    oldest: Option<Timestamp>,
}

impl Chain {
    /// A chain in which receipts from before `oldest` are refused.
    pub fn since(oldest: Option<Timestamp>) -> Self {
        Self { oldest, ..Self::default() }
    }

    /// Verifies the next receipt. The first may be from the middle of a chain.
    pub fn next<'a>(
        &mut self,
        receipt: &'a Value,
        keys: &KeySet,
    ) -> Result<Verified<'a>, Rejected> {
        self.follow(verify(receipt, keys)?)
    }

    /// The same for one that has been through [`verify`], perhaps on another thread.
    pub fn follow<'a>(&mut self, verified: Verified<'a>) -> Result<Verified<'a>, Rejected> {
        // A manifest need name no more than the version before it.
        let is_successor =
            verified.kind == manifest_rules::TYPE && self.versions.next(verified.payload)?;
        let is_linked = match verified.previous {
            None => is_successor,
            link => link == self.last,
        };
        if self.last.is_some() && !is_linked {
            return Err(Code::ChainLinkMismatch.because(
                "it does not follow the receipt before it; one is changed, missing or out of order",
            ));
        }
        if self.oldest.is_some_and(|oldest| verified.issued_at < oldest) {
            let message = format!("it was issued at {}", verified.issued_at);
            return Err(Code::ReceiptTooOld.because(message));
        }
        self.last = Some(verified.hash);
        Ok(verified)
    }

    /// The hash of the last receipt.
    pub fn last(&self) -> Option<Digest> {
        self.last
    }
}
