//! Checkpoints: the size and root of the tree as a signed note (C2SP `tlog-checkpoint`).

use std::fmt;

use drp_protocol::digest::Digest;
use drp_protocol::keys::KeyError;
use drp_protocol::log::Head;
use drp_protocol::version::V1;
use serde::{Deserialize, Serialize};
use signed_note::{Note, StandardSigner, StandardVerifier, VerifierList};
use tlog_tiles::Hash;

/// The Ed25519 key of a log, as it is stored. Its name is the log's origin.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LogKey {
    version: V1,
    signer: String,
    verifier: LogVerifier,
}

/// The public half, as the `NAME+ID+KEY` that witnesses take.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct LogVerifier(String);

impl LogKey {
    /// A new key, for a log with a new name.
    pub fn generate() -> Result<Self, KeyError> {
        let origin = format!("drp/{}", hex::encode(drp_protocol::keys::random::<8>()?));
        let (signer, verifier) = signed_note::generate_key(&mut rand_core::OsRng, &origin);
        Ok(Self { version: V1, signer, verifier: LogVerifier(verifier) })
    }

    /// The public half.
    pub fn verifier(&self) -> &LogVerifier {
        &self.verifier
    }

    /// The checkpoint.
    pub fn sign(&self, head: Head) -> Result<String, KeyError> {
        let (origin, root) = (self.verifier.origin(), Hash(head.root_hash.0));
        let body = tlog_tiles::Checkpoint::new(origin, head.tree_size, root, "");
        self.sign_note(&body.map_err(|_| KeyError::UnknownFormat)?.to_bytes())
    }

    /// A signed note with any text. One that is no checkpoint must not begin with the origin.
    pub fn sign_note(&self, text: &[u8]) -> Result<String, KeyError> {
        let sign = || {
            let mut note = Note::new(text, &[]).ok()?;
            note.add_sigs(&[&StandardSigner::new(&self.signer).ok()?]).ok()?;
            String::from_utf8(note.to_bytes()).ok()
        };
        sign().ok_or(KeyError::UnknownFormat)
    }
}

impl TryFrom<String> for LogVerifier {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        StandardVerifier::new(&text).map_err(|_| "the log's key is not of the form NAME+ID+KEY")?;
        Ok(Self(text))
    }
}

impl fmt::Display for LogVerifier {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl LogVerifier {
    /// The log's name.
    pub fn origin(&self) -> &str {
        self.0.split('+').next().unwrap_or_default()
    }

    /// What a checkpoint says, if this log signed it. Other signatures, such as witnesses', are
    /// ignored.
    pub fn open(&self, note: &str) -> Option<Head> {
        let (origin, head) = body_of(&self.open_note(note)?)?;
        (origin == self.origin()).then_some(head)
    }

    /// The same for the text of any note.
    pub fn open_note(&self, note: &str) -> Option<Vec<u8>> {
        let (key, note) =
            (StandardVerifier::new(&self.0).ok()?, Note::from_bytes(note.as_bytes()).ok()?);
        note.verify(&VerifierList::new(vec![Box::new(key)])).ok()?;
        Some(note.text().to_vec())
    }
}

pub(crate) fn body_of(text: &[u8]) -> Option<(String, Head)> {
    let body = tlog_tiles::Checkpoint::from_bytes(text).ok()?;
    let head = Head { tree_size: body.size(), root_hash: Digest(body.hash().0) };
    Some((body.origin().to_owned(), head))
}
