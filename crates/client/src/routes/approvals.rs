//! Actions that wait for the user, or for the approvers of a policy.

use anyhow::Result;
use drp_protocol::api::{Answer, ApproverStats, Ask, Dossier, Poll, Request, Risk};
use drp_protocol::ep::{self, Directory, Head, Key};
use drp_protocol::signed::Signed;
use drp_protocol::tool_calls::Resumption;
use serde_json::Value;

use crate::daemon::Daemon;
use crate::http::escape;

impl Daemon {
    /// Asks the user to allow one denied action, once.
    ///
    /// `POST /v1/requests`
    pub fn request_action(&self, ask: &Ask) -> Result<Request> {
        self.post("/v1/requests", ask)
    }

    /// The state of such a request.
    ///
    /// `GET /v1/requests/{id}`
    pub fn action_request(&self, id: &str) -> Result<Request> {
        self.get(&format!("/v1/requests/{}", escape(id)))
    }

    /// Allows it with a micro-receipt, or declines it.
    ///
    /// `POST /v1/requests/{id}`
    pub fn answer_action_request(&self, id: &str, answer: &Answer) -> Result<Request> {
        self.post(&format!("/v1/requests/{}", escape(id)), answer)
    }

    /// Allows or declines a tool call that is held for its risk score.
    ///
    /// `POST /v1/approvals/{id}`
    pub fn answer_held_call(&self, id: &str, answer: &Answer) -> Result<Risk> {
        self.post(&format!("/v1/approvals/{}", escape(id)), answer)
    }

    /// Lets a suspended session go on.
    ///
    /// `POST /v1/sessions/{id}/resume`
    pub fn resume_session(&self, id: &str, resumption: &Signed<Resumption>) -> Result<Risk> {
        self.post(&format!("/v1/sessions/{}/resume", escape(id)), resumption)
    }

    /// A request for approval, with its policy and directory.
    ///
    /// `GET /v1/ep/requests/{id}`
    pub fn approval_request(&self, id: &str) -> Result<Dossier> {
        self.get(&format!("/v1/ep/requests/{}", escape(id)))
    }

    /// Submits one approver's signed answer.
    ///
    /// `POST /v1/ep/requests/{id}`
    pub fn answer_approval_request(&self, id: &str, answer: &ep::Answer) -> Result<Poll> {
        self.post(&format!("/v1/ep/requests/{}", escape(id)), answer)
    }

    /// The Trust Receipt of a request that was committed.
    ///
    /// `GET /v1/ep/receipts/{id}`
    pub fn trust_receipt(&self, id: &str) -> Result<Value> {
        self.get(&format!("/v1/ep/receipts/{}", escape(id)))
    }

    /// Gives the daemon the latest directory of approvers.
    ///
    /// `POST /v1/ep/directories`
    pub fn publish_directory(&self, directory: &Directory) -> Result<Head> {
        self.post("/v1/ep/directories", directory)
    }

    /// Each approver's time to sign and deny rate.
    ///
    /// `GET /v1/ep/approvers`
    pub fn approver_stats(&self) -> Result<Vec<ApproverStats>> {
        self.get("/v1/ep/approvers")
    }

    /// The key that signs the checkpoints in Trust Receipts.
    ///
    /// `GET /v1/ep/key`
    pub fn approval_log_key(&self) -> Result<Key> {
        self.get("/v1/ep/key")
    }
}
