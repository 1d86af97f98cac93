//! Asking the daemon about a server's tools.

use std::sync::{Arc, Mutex};

use anyhow::Result;
use drp_client::{Daemon, ToolCalls};
use drp_protocol::api::{Behalf, Inquiry, Listing, Submission, Verdict};
use drp_protocol::reason::Reason;
use drp_protocol::scope::encode_path;
use serde_json::Value;

use crate::agent::Agent;
use crate::message::{INVALID_PARAMS, Message, RpcError};
use crate::sync::lock;

/// The methods that need no decision: they only set up, list, or poll a call that was already
/// decided.
const PASSIVE: [&str; 12] = [
    "initialize",
    "logging/setLevel",
    "ping",
    "prompts/list",
    "resources/list",
    "resources/templates/list",
    "resources/unsubscribe",
    "tasks/cancel",
    "tasks/get",
    "tasks/list",
    "tasks/result",
    "tools/list",
];

pub struct Authorizer {
    daemon: Mutex<ToolCalls>,
    name: String,
    /// The host of a remote server, which is a destination of every payload.
    host: Option<String>,
    agent: Option<Arc<Agent>>,
    pub is_shadow: bool,
}

/// The action that a request must be allowed.
pub struct Operation {
    pub action: String,
    /// The tool, if it calls one.
    pub tool: Option<String>,
}

impl Authorizer {
    pub fn new(
        daemon: &Daemon,
        name: String,
        host: Option<String>,
        agent: Option<Arc<Agent>>,
        is_shadow: bool,
    ) -> Self {
        Self { daemon: Mutex::new(daemon.tool_calls()), name, host, agent, is_shadow }
    }

    /// `None` for a message that needs no decision.
    pub fn operation(&self, message: &Message) -> Result<Option<Operation>, RpcError> {
        let invalid = || {
            RpcError::new(
                &message.value["id"],
                INVALID_PARAMS,
                "a call needs an `id`, and one `name` and `arguments`",
            )
        };
        let (name, is_request) = (&self.name, message.request_id().is_some());
        let (action, tool) = match message.method() {
            None => return Ok(None),
            Some(method)
                if PASSIVE.contains(&method)
                    || (method.starts_with("notifications/") && !is_request) =>
            {
                return Ok(None);
            }
            _ if !is_request => return Err(invalid()),
            Some("tools/call") => {
                let tool = message
                    .parameter("arguments")
                    .and(message.parameter("name"))
                    .and_then(Value::as_str)
                    .ok_or_else(invalid)?;
                (self.call_of(tool), Some(tool.to_owned()))
            }
            Some("resources/read" | "resources/subscribe") => {
                (format!("mcp://{name}/resources:read"), None)
            }
            Some("prompts/get") => (format!("mcp://{name}/prompts:read"), None),
            Some(method) => {
                (format!("mcp://{name}/{}:request", encode_path(method.as_bytes())), None)
            }
        };
        Ok(Some(Operation { action, tool }))
    }

    fn with_agent(&self, behalf: &Behalf) -> Result<Behalf> {
        let own = self
            .agent
            .as_ref()
            .filter(|_| behalf.credentials.is_none())
            .map(|agent| agent.for_daemon());
        Ok(Behalf {
            credentials: own.transpose()?.or_else(|| behalf.credentials.clone()),
            ..*behalf
        })
    }

    fn call_of(&self, tool: &str) -> String {
        format!("mcp://{}/{}:call", self.name, encode_path(tool.as_bytes()))
    }

    /// The payload is all of the parameters, since all reach the server.
    pub fn decide(
        &self,
        operation: &Operation,
        message: &Message,
        behalf: &Behalf,
    ) -> Result<Verdict> {
        let submission = Submission {
            action: operation.action.clone(),
            payload: message.value["params"].clone(),
            destinations: Vec::from_iter(self.host.clone()),
            instructions: None,
            attestation: None,
            shadow: self.is_shadow,
            behalf: self.with_agent(behalf)?,
        };
        lock(&self.daemon).decide(&submission)
    }

    pub fn inquire(
        &self,
        request: &str,
        connection: Option<i32>,
        withdraw: bool,
    ) -> Result<Verdict> {
        let inquiry = Inquiry { withdraw, behalf: Behalf { connection, ..Behalf::default() } };
        lock(&self.daemon).inquire(request, &inquiry)
    }

    /// For each tool, whether a call of it could be allowed.
    pub fn permits<'a>(
        &self,
        tools: impl Iterator<Item = &'a str>,
        behalf: &Behalf,
    ) -> Result<Vec<bool>> {
        let listing = Listing {
            actions: tools.map(|tool| self.call_of(tool)).collect(),
            behalf: self.with_agent(behalf)?,
        };
        lock(&self.daemon).permissions(&listing)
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
