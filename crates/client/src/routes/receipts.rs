//! Enrolling the keys that sign receipts, revoking and delegating receipts, and binding them to a model.

use anyhow::Result;
use drp_protocol::api::{
    CommitRequest, DelegateRequest, ModelStatus, Progress, ReauthorizeRequest, ReceiptStatus,
    RevokeRequest, Revoked,
};
use drp_protocol::digest::Digest;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::Anchor;
use drp_protocol::receipt::Receipt;
use drp_protocol::trust::TrustedKey;
use serde_json::Value;

use crate::daemon::Daemon;

impl Daemon {
    /// Whether a receipt is anchored or revoked on this host.
    ///
    /// `GET /v1/receipts/{id}`
    pub fn receipt_status(&self, id: Digest) -> Result<ReceiptStatus> {
        self.get(&format!("/v1/receipts/{id}"))
    }

    /// The receipt of the session that the caller is in.
    ///
    /// `GET /v1/receipt`
    pub fn own_receipt(&self) -> Result<Receipt> {
        Ok(Receipt::parse(&self.get::<Value>("/v1/receipt")?.to_string())?)
    }

    /// Enrols `key` as the caller's first, if the host allows that. Returns whether it is now trusted.
    ///
    /// `POST /v1/enrolments`
    pub fn enrol(&self, key: &PublicKey) -> Result<bool> {
        self.post("/v1/enrolments", key)
    }

    /// The keys that users have enrolled: the caller's, or for root all.
    ///
    /// `GET /v1/enrolments`
    pub fn enrolments(&self) -> Result<Vec<TrustedKey>> {
        self.get("/v1/enrolments")
    }

    /// Withdraws an enrolled key, and returns whether it was one. Only for root.
    ///
    /// `POST /v1/enrolments/withdraw`
    pub fn withdraw_enrolment(&self, enrolled: &TrustedKey) -> Result<bool> {
        self.post("/v1/enrolments/withdraw", enrolled)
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
