//! The log, audit bundles, keys and attestation.

use anyhow::Result;
use drp_ledger::Attestation;
use drp_ledger::bundle::{self, HostKeys, Page};
use drp_protocol::acta::keys::{Jwk, KeySet};
use drp_protocol::api::{AttestRequest, DegradeRequest, LogQuery, RotateRequest};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Acknowledgement, Checkpoint, Head, Record};

use crate::daemon::Daemon;
use crate::http::escape;

impl Daemon {
    /// Has the daemon recompute the log's hash chain and Merkle tree.
    ///
    /// `GET /v1/log/verify`
    pub fn verify_log(&self) -> Result<Head> {
        self.get("/v1/log/verify")
    }

    /// The log's signed checkpoint.
    ///
    /// `GET /v1/log/checkpoint`
    pub fn checkpoint(&self) -> Result<Checkpoint> {
        self.get("/v1/log/checkpoint")
    }

    /// Proves that the tree of `size` entries extends the tree of `from`.
    ///
    /// `GET /v1/log/consistency`
    pub fn consistency_proof(&self, from: u64, size: u64) -> Result<Vec<Digest>> {
        self.get(&format!("/v1/log/consistency?from={from}&size={size}"))
    }

    /// One page of an audit bundle.
    ///
    /// `POST /v1/bundles`
    pub fn bundle_page(&self, request: &bundle::Request) -> Result<Page> {
        self.post("/v1/bundles", request)
    }

    /// The public keys that an auditor needs.
    ///
    /// `GET /v1/keys`
    pub fn host_keys(&self) -> Result<HostKeys> {
        self.get("/v1/keys")
    }

    /// The keys that sign decision receipts.
    ///
    /// `GET /.well-known/acta-keys.json`
    pub fn acta_keys(&self) -> Result<KeySet> {
        self.get("/.well-known/acta-keys.json")
    }

    /// Replaces the key that signs decision receipts. Needs root.
    ///
    /// `POST /v1/keys/rotate`
    pub fn rotate_acta_key(&self, request: &RotateRequest) -> Result<Jwk> {
        self.post("/v1/keys/rotate", request)
    }

    /// A fresh quote over a nonce and the host's keys. The caller must verify it.
    ///
    /// `POST /v1/attestations`
    pub fn attest(&self, request: &AttestRequest) -> Result<Attestation> {
        self.post("/v1/attestations", request)
    }

    /// Starts or ends degraded operation. Needs root.
    ///
    /// `POST /v1/degraded`
    pub fn set_degraded(&self, request: &DegradeRequest) -> Result<Acknowledgement> {
        self.post("/v1/degraded", request)
    }

    /// One page of the log (`GET /v1/log`). It is empty past the end.
    pub fn log(&self, query: &LogQuery) -> Result<Vec<Record>> {
        let receipt = query.receipt.iter().map(|receipt| format!("&receipt={receipt}"));
        let session = query.session.iter().map(|id| format!("&session={}", escape(id)));
        let filters = String::from_iter(receipt.chain(session));
        self.get(&format!("/v1/log?from={}{filters}", query.from))
    }
}
