//! Revoking and delegating receipts, and binding them to a model.

use anyhow::Result;
use drp_protocol::api::{
    CommitRequest, DelegateRequest, ModelStatus, Progress, ReauthorizeRequest, ReceiptStatus,
    RevokeRequest, Revoked,
};
use drp_protocol::digest::Digest;
use drp_protocol::log::Anchor;

use crate::daemon::Daemon;

impl Daemon {
    /// Whether a receipt is anchored or revoked on this host.
    ///
    /// `GET /v1/receipts/{id}`
    pub fn receipt_status(&self, id: Digest) -> Result<ReceiptStatus> {
        self.get(&format!("/v1/receipts/{id}"))
    }

    /// Revokes a receipt, and ends its sessions.
    ///
    /// `POST /v1/revocations`
    pub fn revoke(&self, request: &RevokeRequest) -> Result<Revoked> {
        self.post("/v1/revocations", request)
    }

    /// Records a delegated receipt in the log.
    ///
    /// `POST /v1/delegations`
    pub fn anchor_delegation(&self, request: &DelegateRequest) -> Result<Anchor> {
        self.post("/v1/delegations", request)
    }

    /// The model that a receipt is bound to, and any drift that blocks it.
    ///
    /// `GET /v1/receipts/{id}/model`
    pub fn model_status(&self, id: Digest) -> Result<ModelStatus> {
        self.get(&format!("/v1/receipts/{id}/model"))
    }

    /// Binds a receipt to a model.
    ///
    /// `POST /v1/commitments`
    pub fn commit_model(&self, request: &CommitRequest) -> Result<ModelStatus> {
        self.post("/v1/commitments", request)
    }

    /// Accepts a provider's update of the model.
    ///
    /// `POST /v1/reauthorizations`
    pub fn reauthorize_model(&self, request: &ReauthorizeRequest) -> Result<ModelStatus> {
        self.post("/v1/reauthorizations", request)
    }

    /// How far the daemon is with hashing the caller's model.
    ///
    /// `GET /v1/measuring`
    pub fn measuring(&self) -> Result<Option<Progress>> {
        self.get("/v1/measuring")
    }
}
