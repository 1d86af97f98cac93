//! Asking the daemon about a server's tools.

use std::sync::Mutex;

use anyhow::Result;
use drp_protocol::api::{Behalf, Inquiry, Listing, Submission, Verdict};
use drp_protocol::reason::Reason;
use drp_protocol::scope::encode_path;
use serde_json::Value;

use super::lock;
use super::message::{Fault, INVALID_PARAMS, Message};
use crate::client::{Daemon, Kept};

pub struct Judge {
    daemon: Mutex<Kept>,
    name: String,
    /// That of a remote server, to which every payload goes.
    host: Option<String>,
    pub is_shadow: bool,
}

/// What a request would do.
pub struct Deed {
    pub action: String,
    /// The tool, if it calls one.
    pub tool: Option<String>,
    payload: Value,
}

impl Judge {
    pub fn new(daemon: &Daemon, name: String, host: Option<String>, is_shadow: bool) -> Self {
        Self { daemon: Mutex::new(daemon.keep()), name, host, is_shadow }
    }

    /// `None` for a message that passes undecided.
    pub fn deed(&self, message: &Message) -> Result<Option<Deed>, Fault> {
        let reading = |kind: &str| Deed {
            action: format!("mcp://{}/{kind}:read", self.name),
            tool: None,
            payload: message.value["params"].clone(),
        };
        let deed = match message.method().unwrap_or_default().to_ascii_lowercase().as_str() {
            "tools/call" => message
                .parameter("name")
                .and_then(Value::as_str)
                .zip(message.parameter("arguments"))
                .map(|(tool, arguments)| Deed {
                    action: self.call_of(tool),
                    tool: Some(tool.to_owned()),
                    payload: arguments.clone(),
                }),
            "resources/read" | "resources/subscribe" => Some(reading("resources")),
            "prompts/get" => Some(reading("prompts")),
            _ => return Ok(None),
        };
        let deed = deed.filter(|_| message.request_id().is_some());
        deed.map(Some).ok_or_else(|| {
            Fault::new(
                &message.value["id"],
                INVALID_PARAMS,
                "a call needs an `id`, and one `name` and `arguments`",
            )
        })
    }

    fn call_of(&self, tool: &str) -> String {
        format!("mcp://{}/{}:call", self.name, encode_path(tool.as_bytes()))
    }

    pub fn decide(&self, deed: &mut Deed, behalf: &Behalf) -> Result<Verdict> {
        let submission = Submission {
            action: deed.action.clone(),
            payload: deed.payload.take(),
            destinations: Vec::from_iter(self.host.clone()),
            instructions: None,
            shadow: self.is_shadow,
            behalf: behalf.clone(),
        };
        lock(&self.daemon).post("/v1/decisions", submission)
    }

    pub fn inquire(
        &self,
        request: &str,
        connection: Option<i32>,
        withdraw: bool,
    ) -> Result<Verdict> {
        let inquiry = Inquiry { withdraw, behalf: Behalf { connection, ..Behalf::default() } };
        lock(&self.daemon).post(&format!("/v1/decisions/{request}"), inquiry)
    }

    /// Which of these tools could be called at all.
    pub fn permits<'a>(
        &self,
        tools: impl Iterator<Item = &'a str>,
        behalf: &Behalf,
    ) -> Result<Vec<bool>> {
        let listing = Listing {
            actions: tools.map(|tool| self.call_of(tool)).collect(),
            behalf: behalf.clone(),
        };
        lock(&self.daemon).post("/v1/permissions", listing)
    }
}

/// What a model can do about a refusal.
pub fn advice(reason: Reason, action: &str) -> String {
    match reason {
        Reason::ActionNotInScope => format!("Use another tool, or ask the user to allow {action}."),
        Reason::RateLimitExceeded => "Wait that long before you call it again.".to_owned(),
        Reason::SessionRiskThresholdExceeded => {
            "Leave secrets and personal data out of the arguments, or tell the user.".to_owned()
        }
        _ => "Do not try it again or in another way; tell the user.".to_owned(),
    }
}
