//! The event streams of one MCP session: one for each request, and one for all else.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Mutex;

use axum::body::Body;
use axum::response::{IntoResponse as _, Response};
use serde_json::Value;
use tokio::sync::mpsc::{Sender, channel};

use crate::link::Outgoing;
use crate::sync::lock;

/// How many messages may wait for a client. Past that its server waits, or with no stream open, the
/// oldest is dropped.
const MAX_QUEUED: usize = 64;

#[derive(Default)]
pub struct Streams(Mutex<Open>);

#[derive(Default)]
struct Open {
    requests: Vec<ForRequest>,
    general: Option<Sender<Vec<u8>>>,
    unsent: VecDeque<Vec<u8>>,
    has_ended: bool,
}

struct ForRequest {
    id: Value,
    progress_token: Value,
    sender: Sender<Vec<u8>>,
}

impl Open {
    fn prune(&mut self) -> &mut Self {
        self.requests.retain(|request| !request.sender.is_closed());
        self.general.take_if(|sender| sender.is_closed());
        self
    }

    /// A new stream, which begins with what has been waiting for one.
    fn stream(&mut self) -> (Sender<Vec<u8>>, Response) {
        let (sender, mut receiver) = channel(2 * MAX_QUEUED);
        self.unsent.drain(..).for_each(|message| drop(sender.try_send(message)));
        let events = futures_util::stream::poll_fn(move |context| {
            let event =
                |message: Vec<u8>| Ok::<_, Infallible>([b"data: ", &message[..], b"\n\n"].concat());
            receiver.poll_recv(context).map(|message| message.map(event))
        });
        let headers = [("content-type", "text/event-stream"), ("cache-control", "no-store")];
        (sender, (headers, Body::from_stream(events)).into_response())
    }
}

impl Streams {
    /// `None` if the id is in use.
    pub fn for_request(&self, id: &Value, progress_token: &Value) -> Option<Response> {
        let mut open = lock(&self.0);
        if open.prune().requests.iter().any(|request| request.id == *id) {
            return None;
        }
        let (sender, response) = open.stream();
        open.requests.push(ForRequest {
            id: id.clone(),
            progress_token: progress_token.clone(),
            sender,
        });
        Some(response)
    }

    /// It takes the place of any before it.
    pub fn general(&self) -> Response {
        let mut open = lock(&self.0);
        let (sender, response) = open.stream();
        open.general = Some(sender);
        response
    }

    pub fn close(&self, id: &Value) {
        lock(&self.0).requests.retain(|request| request.id != *id);
    }

    pub fn is_open(&self) -> bool {
        let mut open = lock(&self.0);
        open.prune().general.is_some() || !open.requests.is_empty()
    }

    pub fn has_ended(&self) -> bool {
        lock(&self.0).has_ended
    }

    pub fn send(&self, outgoing: Outgoing) {
        let Outgoing::Message(answers, message) = outgoing else {
            return *lock(&self.0) = Open { has_ended: true, ..Open::default() };
        };
        let mut open = lock(&self.0);
        let sender = if let Some(id) = answers {
            open.requests
                .extract_if(.., |request| request.id == id)
                .next()
                .map(|request| request.sender)
        } else {
            // Progress goes with its request, so that it comes before the answer.
            let parsed: Value = serde_json::from_slice(&message).unwrap_or_default();
            let Open { requests, general, unsent, .. } = open.prune();
            let own = requests.iter().find(|request| {
                parsed["params"].get("progressToken") == Some(&request.progress_token)
            });
            let sender = own
                .map(|request| &request.sender)
                .or(general.as_ref())
                .or(requests.first().map(|request| &request.sender));
            if sender.is_none() {
                unsent.drain(..(unsent.len() + 1).saturating_sub(MAX_QUEUED));
                return unsent.push_back(message);
            }
            sender.cloned()
        };
        drop(open);
        drop(sender.map(|sender| sender.blocking_send(message)));
    }
}
