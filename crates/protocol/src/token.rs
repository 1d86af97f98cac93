//! The capability token (section 11.3), which binds a receipt, its scope and a quote to a session.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::enforcer::EnforcerKind;
use crate::json;
use crate::keys::{KeyError, PublicKey, SigningKey};
use crate::signed::Signed;
use crate::time_status::TimeStatus;
use crate::verify::Authorization;
use crate::version::V1;

/// The body of a token. The daemon signs it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Token {
    /// The format.
    pub version: V1,
    /// The session.
    pub session_id: String,
    /// The Unix user who launched it.
    pub uid: u32,
    /// The receipt's id.
    pub receipt_hash: Digest,
    /// The digest of the receipt's canonical `scope`.
    pub scope_hash: Digest,
    /// The digest of the receipt's canonical `boundaries`.
    pub boundaries_hash: Digest,
    /// The digest of the canonical quote.
    pub quote_hash: Digest,
    /// The platform that made the quote. `simulated` is not evidence of hardware.
    pub platform: String,
    /// What confines the session. A verifier that predates this member refuses a token with it.
    #[serde(default, skip_serializing_if = "EnforcerKind::is_bpf")]
    pub enforcer: EnforcerKind,
    /// The measurement, in hex.
    pub mrenclave: String,
    /// The sequence number of the log entry that anchors the receipt.
    pub anchor: u64,
    /// When the token was made.
    pub issued_at: Timestamp,
    /// How far `issued_at` can be relied on.
    pub time_status: TimeStatus,
    /// The end of the receipt's window.
    pub not_after: Timestamp,
    /// The daemon's key, which the quote binds.
    pub signer_public_key: PublicKey,
    /// The key that signs the session's log entries. Tokens in a log of schema 1 have none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_public_key: Option<PublicKey>,
    /// The digest of `drpd` in hex, from which `mrenclave` can be computed again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verifier_hash: Option<String>,
    /// The digest of the canonical [`Evidence`](crate::model::Evidence), if a model was measured.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model_evidence_hash: Option<Digest>,
}

/// What the daemon knows about a launch, beyond the receipt.
pub struct Launch<'a> {
    /// See [`Token::session_id`].
    pub session_id: &'a str,
    /// See [`Token::uid`].
    pub uid: u32,
    /// See [`Token::quote_hash`].
    pub quote_hash: Digest,
    /// See [`Token::platform`].
    pub platform: &'a str,
    /// See [`Token::enforcer`].
    pub enforcer: EnforcerKind,
    /// See [`Token::mrenclave`].
    pub mrenclave: &'a str,
    /// See [`Token::anchor`].
    pub anchor: u64,
    /// The time.
    pub now: Timestamp,
    /// See [`Token::time_status`].
    pub time_status: TimeStatus,
    /// See [`Token::session_public_key`].
    pub session_key: PublicKey,
    /// See [`Token::verifier_hash`].
    pub verifier_hash: &'a str,
    /// See [`Token::model_evidence_hash`].
    pub model_evidence_hash: Option<Digest>,
}

/// Makes and signs a token.
pub fn mint(
    authorization: Authorization<'_>,
    launch: &Launch<'_>,
    key: &SigningKey,
) -> Result<Signed<Token>, KeyError> {
    let receipt = authorization.receipt();
    let terms = receipt.terms();
    let token = Token {
        version: V1,
        session_id: launch.session_id.to_owned(),
        uid: launch.uid,
        receipt_hash: receipt.id(),
        scope_hash: json::digest(&json::value(&terms.scope)),
        boundaries_hash: json::digest(&json::value(&terms.boundaries)),
        quote_hash: launch.quote_hash,
        platform: launch.platform.to_owned(),
        enforcer: launch.enforcer,
        mrenclave: launch.mrenclave.to_owned(),
        anchor: launch.anchor,
        issued_at: launch.now,
        time_status: launch.time_status,
        not_after: terms.window.not_after,
        signer_public_key: key.public(),
        session_public_key: Some(launch.session_key.clone()),
        verifier_hash: Some(launch.verifier_hash.to_owned()),
        model_evidence_hash: launch.model_evidence_hash,
    };
    Signed::new(token, key)
}
