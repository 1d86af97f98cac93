//! The `mrenclave`, and what the 64 bytes of a quote's report data commit to.

use drp_protocol::digest::Digest;
use ring::digest::{SHA512, digest};

/// The `modelHash` of a launch with no model state: the SHA-256 of nothing.
pub const NO_MODEL: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// The parts of an `mrenclave`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Measurement<'a> {
    /// `amd-sev-snp`, `intel-tdx` or `simulated`.
    pub platform: &'a str,
    /// The SHA-256 of the `drpd` executable, in hex.
    pub verifier_hash: &'a str,
    /// The SHA-256 of the model state, in hex.
    pub model_hash: &'a str,
}

impl Measurement<'_> {
    /// The SHA-256 of the three parts joined as text, in hex.
    pub fn mrenclave(&self) -> String {
        Digest::of([self.platform, self.verifier_hash, self.model_hash].concat()).hex()
    }
}

/// What a quote is made for. Software computes `mrenclave`, so it is this binding that ties it to
/// the platform.
#[derive(Clone, Copy, Debug)]
pub enum Binding<'a> {
    /// A session begins.
    Launch {
        /// [`Measurement::mrenclave`].
        mrenclave: &'a str,
        /// The receipt's id.
        receipt: Digest,
        /// The thumbprint of the key that signs the token.
        daemon_key: Digest,
        /// The session's id, which makes the quote fresh.
        session: &'a str,
        /// The thumbprint of the key that signs its entries, so that the daemon's key alone cannot put
        /// others under this quote. A launch whose token has no `verifierHash` left it out.
        session_key: Option<Digest>,
    },
    /// A user asks what the host is.
    Attestation {
        /// [`Measurement::mrenclave`], with no model.
        mrenclave: &'a str,
        /// The digest of all the host's public keys.
        keys: Digest,
        /// The user's, in hex.
        nonce: &'a str,
    },
    /// An operator commits to a model state.
    Commitment {
        /// The digest of the signed commitment.
        commitment: Digest,
        /// The thumbprint of the daemon's key.
        daemon_key: Digest,
    },
}

impl Binding<'_> {
    /// The SHA-512 of a label and the parts, joined by line feeds. The label keeps a quote for one
    /// purpose from serving another.
    pub fn report_data(&self) -> [u8; 64] {
        let text = match self {
            Self::Launch { mrenclave, receipt, daemon_key, session, session_key } => {
                let last = session_key.map(|key| format!("\n{key}")).unwrap_or_default();
                format!("drp-launch-v1\n{mrenclave}\n{receipt}\n{daemon_key}\n{session}{last}")
            }
            Self::Attestation { mrenclave, keys, nonce } => {
                format!("drp-attest-v1\n{mrenclave}\n{keys}\n{nonce}")
            }
            Self::Commitment { commitment, daemon_key } => {
                format!("drp-commit-v1\n{commitment}\n{daemon_key}")
            }
        };
        let mut data = [0; 64];
        data.copy_from_slice(digest(&SHA512, text.as_bytes()).as_ref());
        data
    }
}
