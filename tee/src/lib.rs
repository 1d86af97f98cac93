//! Measuring the daemon, and quotes that bind the measurement to a launch (section 11.3).
//!
//! The only platform that makes quotes is [`simulated`].

#![forbid(unsafe_code)]

pub mod simulated;

use ring::digest::{SHA256, SHA512, digest};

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
        let text = [self.platform, self.verifier_hash, self.model_hash].concat();
        hex::encode(digest(&SHA256, text.as_bytes()))
    }
}

/// What a quote's report data commits to. Software computes `mrenclave`, so it is this binding
/// that ties it to the platform.
#[derive(Clone, Copy, Debug)]
pub struct Binding<'a> {
    /// [`Measurement::mrenclave`].
    pub mrenclave: &'a str,
    /// The receipt's id, as `sha256:<hex>`.
    pub receipt: &'a str,
    /// The thumbprint of the key that signs the token, as `sha256:<hex>`.
    pub daemon_key: &'a str,
    /// The session's id, which makes the quote fresh.
    pub session: &'a str,
}

impl Binding<'_> {
    /// The SHA-512 of a label and the four parts, joined by line feeds.
    pub fn report_data(&self) -> Vec<u8> {
        let parts = ["drp-launch-v1", self.mrenclave, self.receipt, self.daemon_key, self.session];
        digest(&SHA512, parts.join("\n").as_bytes()).as_ref().to_vec()
    }
}
