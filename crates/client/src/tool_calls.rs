//! Having tool calls decided.

use anyhow::Result;
use drp_protocol::api::{Gateway, Inquiry, Listing, Submission, Verdict};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::daemon::Daemon;
use crate::http::{KeepAlive, escape};

/// One connection for many tool calls. It reconnects after the daemon has restarted.
///
/// No request is sent twice. After an I/O error the daemon may or may not have decided the call, so
/// treat it as refused.
pub struct ToolCalls {
    daemon: Daemon,
    connection: KeepAlive,
}

impl Daemon {
    /// A client for tool calls, which connects on its first request.
    pub fn tool_calls(&self) -> ToolCalls {
        ToolCalls { daemon: self.clone(), connection: KeepAlive::default() }
    }

    /// Registers a listening socket of the caller, so that it may ask on behalf of the sessions that
    /// connect to it.
    ///
    /// `POST /v1/gateways`
    pub fn add_gateway(&self, gateway: &Gateway) -> Result<()> {
        self.post("/v1/gateways", gateway)
    }
}

impl ToolCalls {
    /// Decides and logs one call.
    ///
    /// `POST /v1/decisions`
    pub fn decide(&mut self, submission: &Submission) -> Result<Verdict> {
        self.post("/v1/decisions", submission)
    }

    /// Polls or withdraws a call that waits for approval.
    ///
    /// `POST /v1/decisions/{id}`
    pub fn inquire(&mut self, id: &str, inquiry: &Inquiry) -> Result<Verdict> {
        self.post(&format!("/v1/decisions/{}", escape(id)), inquiry)
    }

    /// For each action, whether a call of it could be allowed.
    ///
    /// `POST /v1/permissions`
    pub fn permissions(&mut self, listing: &Listing) -> Result<Vec<bool>> {
        self.post("/v1/permissions", listing)
    }

    fn post<T: DeserializeOwned>(&mut self, route: &str, body: impl Serialize) -> Result<T> {
        self.connection.post(|| self.daemon.connect(), route, body)
    }
}
