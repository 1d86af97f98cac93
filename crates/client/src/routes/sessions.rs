//! Launching, listing and ending sessions.

use anyhow::Result;
use drp_protocol::api::{
    Ended, LaunchRequest, Launched, RehearseRequest, Rehearsed, SessionInfo, ShownProgram, Status,
    Why,
};
use drp_protocol::digest::Digest;

use crate::daemon::Daemon;
use crate::http::escape;

impl Daemon {
    /// The daemon's version, platform and health.
    ///
    /// `GET /v1/status`
    pub fn status(&self) -> Result<Status> {
        self.get("/v1/status")
    }

    /// The running sessions that the caller may see.
    ///
    /// `GET /v1/sessions`
    pub fn sessions(&self) -> Result<Vec<SessionInfo>> {
        self.get("/v1/sessions")
    }

    /// Confines the calling process, which must have given up its privileges. The `launch` module
    /// does both.
    ///
    /// `POST /v1/sessions`
    pub fn start_session(&self, request: &LaunchRequest) -> Result<Launched> {
        self.post("/v1/sessions", request)
    }

    /// Kills a session. Its receipt stays valid.
    ///
    /// `POST /v1/sessions/{id}/stop`
    pub fn stop_session(&self, id: &str) -> Result<Ended> {
        self.post(&format!("/v1/sessions/{}/stop", escape(id)), ())
    }

    /// Waits for a session to end, and returns how it did.
    ///
    /// `GET /v1/sessions/{id}/end`
    pub fn await_session(&self, id: &str) -> Result<Ended> {
        self.get(&format!("/v1/sessions/{}/end", escape(id)))
    }

    /// The names that an ended session wrote directly in shared directories such as `/tmp`.
    ///
    /// `GET /v1/sessions/{id}/shared-names`
    pub fn shared_names(&self, id: &str) -> Result<Vec<String>> {
        self.get(&format!("/v1/sessions/{}/shared-names", escape(id)))
    }

    /// Has the daemon hash an executable that the caller has open.
    ///
    /// `POST /v1/programs`
    pub fn hash_program(&self, program: &ShownProgram) -> Result<Digest> {
        self.post("/v1/programs", program)
    }

    /// Confines a child of the caller for a rehearsal, and returns the rehearsal's id.
    ///
    /// `POST /v1/rehearsals`
    pub fn start_rehearsal(&self, request: &RehearseRequest) -> Result<String> {
        self.post("/v1/rehearsals", request)
    }

    /// What a rehearsal did.
    ///
    /// `GET /v1/rehearsals/{id}`
    pub fn rehearsal(&self, id: &str) -> Result<Rehearsed> {
        self.get(&format!("/v1/rehearsals/{}", escape(id)))
    }

    /// A session's denials, with the rule behind each (`GET /v1/why`). The default is the caller's own
    /// session, or else the last that its user launched.
    pub fn why(&self, session: Option<&str>) -> Result<Why> {
        let query = session.map(|id| format!("?session={}", escape(id))).unwrap_or_default();
        self.get(&format!("/v1/why{query}"))
    }
}
