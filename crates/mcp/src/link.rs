//! One client and one server. Messages pass as they are, but for calls that are refused and lists
//! of tools.
//!
//! A client's messages are decided in their order, so a cancellation cannot overtake its call. One
//! that is held for the user waits on a thread of its own.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_protocol::api::{Behalf, Outcome, Verdict};
use drp_protocol::text::excerpt;
use serde_json::{Value, json};

use crate::authorizer::{Authorizer, Operation, advice};
use crate::diagnostics::Diagnostics;
use crate::message::{
    Envelope, INTERNAL_ERROR, INVALID_REQUEST, Message, REFUSED, RpcError, on_one_line,
};
use crate::mock;
use crate::sync::lock;

/// The most clients at once. Each has a server of its own.
pub const MAX_CLIENTS: usize = 32;
/// How many requests may wait for their answers.
const MAX_PENDING: usize = 1024;
/// How long a server may go on once its client has gone.
pub const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(250);

/// What all the links of a proxy share.
pub struct Shared {
    pub authorizer: Authorizer,
    pub start_server: StartServer,
    pub diagnostics: Diagnostics,
}

/// Starts the server for a new link.
pub type StartServer = Box<dyn Fn(&Arc<Link>) -> Result<Box<dyn Server>> + Send + Sync>;

/// A running server. It passes its messages to [`Link::on_server_message`], and calls [`Link::end`]
/// when it exits.
pub trait Server: Send + Sync {
    fn send(&self, link: &Arc<Link>, message: Message) -> Result<()>;
    fn close(&self, link: &Arc<Link>);
}

/// What goes to the client.
pub enum Outgoing {
    /// With the id of the request that it answers, if it does.
    Message(Option<Value>, Vec<u8>),
    /// The server has ended, with this status.
    End(u8),
}

enum Pending {
    Held,
    Sent,
    Listing(Box<Behalf>),
}

pub struct Link {
    proxy: Arc<Shared>,
    server: OnceLock<Box<dyn Server>>,
    client: Box<dyn Fn(Outgoing) + Send + Sync>,
    pending: Mutex<HashMap<Value, Pending>>,
    /// What each tool's result must look like, for a rehearsal's.
    schemas: Mutex<HashMap<String, Value>>,
}

impl Link {
    pub fn open(
        proxy: &Arc<Shared>,
        client: impl Fn(Outgoing) + Send + Sync + 'static,
    ) -> Result<Arc<Self>> {
        let link = Arc::new(Self {
            proxy: Arc::clone(proxy),
            server: OnceLock::new(),
            client: Box::new(client),
            pending: Mutex::default(),
            schemas: Mutex::default(),
        });
        let server = (proxy.start_server)(&link)?;
        link.server.get_or_init(|| server);
        Ok(link)
    }

    pub fn diagnostics(&self) -> Diagnostics {
        self.proxy.diagnostics
    }

    pub fn on_client_message(self: &Arc<Self>, message: Message, behalf: &Behalf) {
        if let Err(error) = self.take(message, behalf) {
            self.send_error(&error);
        }
    }

    fn take(self: &Arc<Self>, message: Message, behalf: &Behalf) -> Result<(), RpcError> {
        let operation = self.proxy.authorizer.operation(&message)?;
        if let Some(id) = message.request_id() {
            let pending = &mut *lock(&self.pending);
            if pending.contains_key(id) || pending.len() >= MAX_PENDING {
                return Err(RpcError::new(
                    id,
                    INVALID_REQUEST,
                    format_args!("its id is in use, or {MAX_PENDING} requests are waiting"),
                ));
            }
            let is_listing = message.method() == Some("tools/list");
            pending.insert(
                id.clone(),
                if is_listing { Pending::Listing(Box::new(behalf.clone())) } else { Pending::Sent },
            );
        } else if let Some(id) = message.cancels() {
            // The server has not heard of one that is held. A list may come all the same.
            let pending = &mut *lock(&self.pending);
            if !matches!(pending.get(id), Some(Pending::Listing(_)))
                && matches!(pending.remove(id), Some(Pending::Held))
            {
                return Ok(());
            }
        }
        match operation {
            None => self.forward(message),
            Some(operation) => match self.proxy.authorizer.decide(&operation, &message, behalf) {
                Ok(Verdict {
                    decision: Outcome::RequireApproval,
                    request_id: Some(request),
                    ..
                }) => self.hold(message, operation, request, behalf.connection),
                verdict => self.apply_verdict(message, &operation, verdict),
            },
        }
        Ok(())
    }

    fn hold(
        self: &Arc<Self>,
        message: Message,
        operation: Operation,
        request: String,
        connection: Option<i32>,
    ) {
        self.diagnostics().note(format_args!(
            "{} waits for approval: `drpctl approve {request}`",
            operation.action
        ));
        let (link, id) = (Arc::clone(self), message.value["id"].clone());
        lock(&self.pending).insert(id.clone(), Pending::Held);
        let wait = move || loop {
            std::thread::sleep(POLL_INTERVAL);
            let id = &message.value["id"];
            let is_held =
                |pending: &HashMap<Value, Pending>| matches!(pending.get(id), Some(Pending::Held));
            let is_wanted = is_held(&lock(&link.pending));
            let verdict = link.proxy.authorizer.inquire(&request, connection, !is_wanted);
            if is_wanted
                && verdict
                    .as_ref()
                    .is_ok_and(|verdict| verdict.decision == Outcome::RequireApproval)
            {
                continue;
            }
            let mut pending = lock(&link.pending);
            if is_wanted && is_held(&pending) {
                pending.insert(id.clone(), Pending::Sent);
                drop(pending);
                link.apply_verdict(message, &operation, verdict);
            }
            return;
        };
        if let Err(error) = std::thread::Builder::new().spawn(wait) {
            self.fail(&id, error);
        }
    }

    fn apply_verdict(
        self: &Arc<Self>,
        message: Message,
        operation: &Operation,
        verdict: Result<Verdict>,
    ) {
        let id = &message.value["id"];
        let why = match verdict.as_ref().map(|verdict| (verdict, &verdict.refusal)) {
            Ok((Verdict { rehearsal: true, .. }, None)) => {
                let result = match &operation.tool {
                    Some(tool) => mock::result(lock(&self.schemas).get(tool)),
                    None => mock::nothing(),
                };
                return self.answer(json!({"jsonrpc": "2.0", "id": id, "result": result}));
            }
            Ok((_, None)) => return self.forward(message),
            Ok((Verdict { shadow: true, .. }, Some(refused))) => {
                self.diagnostics()
                    .note(format_args!("SHADOW MODE let {} through: {refused}", operation.action));
                return self.forward(message);
            }
            Ok((_, Some(refused))) => {
                format!(
                    "this was not done. {refused}. {}",
                    advice(refused.reason, &operation.action)
                )
            }
            Err(error) => format!("this was not done, since it could not be decided: {error:#}"),
        };
        // A client that has asked for a task would not read a result.
        self.answer(
            match operation.tool.as_ref().filter(|_| message.value["params"]["task"].is_null()) {
                None => RpcError::new(id, REFUSED, why).to_json(),
                Some(_) => json!({"jsonrpc": "2.0", "id": id, "result": {
                    "content": [{"type": "text", "text": format!("drp: {why}")}],
                    "isError": true,
                    "_meta": {"drp/verdict": verdict.ok()},
                }}),
            },
        );
    }

    fn forward(self: &Arc<Self>, message: Message) {
        let id = message.request_id().cloned();
        if let (Err(error), Some(id)) = (self.server.wait().send(self, message), id) {
            self.fail(&id, format_args!("{error:#}"));
        }
    }

    pub fn on_server_message(&self, mut bytes: Vec<u8>) {
        let Ok(envelope) = serde_json::from_slice::<Envelope>(&bytes) else {
            let start = String::from_utf8_lossy(&bytes[..bytes.len().min(1000)]);
            return self
                .diagnostics()
                .note(format_args!("the server wrote what is no message: {}", excerpt(&start)));
        };
        let id = envelope.answers();
        let pending = id.as_ref().and_then(|id| lock(&self.pending).remove(id));
        if let (Some(Pending::Listing(behalf)), Some(id)) = (pending, &id) {
            bytes = self
                .filter_tool_list(&bytes, &behalf)
                .unwrap_or_else(|error| {
                    RpcError::new(
                        id,
                        INTERNAL_ERROR,
                        format_args!("the tools cannot be listed: {error:#}"),
                    )
                    .to_json()
                })
                .to_string()
                .into();
        }
        on_one_line(&mut bytes);
        (self.client)(Outgoing::Message(id, bytes));
    }

    fn filter_tool_list(&self, response: &[u8], behalf: &Behalf) -> Result<Value> {
        let mut response: Value =
            serde_json::from_slice(response).context("the server's answer cannot be read")?;
        if let Some(tools) = response.pointer_mut("/result/tools").and_then(Value::as_array_mut) {
            let names = || tools.iter().map(|tool| tool["name"].as_str().unwrap_or_default());
            let schemas = names().zip(&*tools).filter_map(|(name, tool)| {
                Some((name.to_owned(), tool.get("outputSchema")?.clone()))
            });
            lock(&self.schemas).extend(schemas);
            let mut permits = self.proxy.authorizer.permits(names(), behalf)?.into_iter();
            tools.retain(|_| permits.next() == Some(true) || self.proxy.authorizer.is_shadow);
        }
        Ok(response)
    }

    /// Reports a malformed line from the client. If it was a response, the error goes to the
    /// server, which is waiting for it.
    pub fn refuse(self: &Arc<Self>, error: &RpcError) {
        let value = error.to_json();
        match error.is_about_response {
            true => self.forward(Message { bytes: value.to_string().into(), value }),
            false => self.send_error(error),
        }
    }

    /// Answers a request with an error, unless it has been answered or cancelled.
    pub fn fail(&self, id: &Value, why: impl ToString) {
        if lock(&self.pending).remove(id).is_some() {
            self.send_error(&RpcError::new(id, INTERNAL_ERROR, why));
        }
    }

    fn send_error(&self, error: &RpcError) {
        (self.client)(Outgoing::Message(
            Some(error.id.clone()),
            error.to_json().to_string().into(),
        ));
    }

    fn answer(&self, response: Value) {
        lock(&self.pending).remove(&response["id"]);
        (self.client)(Outgoing::Message(Some(response["id"].clone()), response.to_string().into()));
    }

    /// Whether any request waits for its answer.
    pub fn is_busy(&self) -> bool {
        !lock(&self.pending).is_empty()
    }

    /// The client has gone.
    pub fn close(self: &Arc<Self>) {
        lock(&self.pending).retain(|_, pending| !matches!(pending, Pending::Held));
        self.server.wait().close(self);
    }

    /// The server has gone.
    pub fn end(&self, status: u8) {
        let unanswered = Vec::from_iter(lock(&self.pending).keys().cloned());
        unanswered.iter().for_each(|id| {
            self.fail(id, format_args!("the server ended with the status {status}"))
        });
        (self.client)(Outgoing::End(status));
    }
}
