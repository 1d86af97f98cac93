//! The user's answer to a request for a micro-receipt, or to a tool call that is held for its risk.

use anyhow::{Result, ensure};
use drp_client::Daemon;
use drp_protocol::api::{Answer, Held, Request, RequestState, SessionInfo};
use drp_protocol::micro::MicroReceipt;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use super::arguments::Arguments;
use crate::describe::session::outcome;
use crate::output;

/// How long a session has to use a micro-receipt.
const LIFETIME: SignedDuration = SignedDuration::from_mins(5);

#[derive(Serialize)]
pub struct Waiting<'a> {
    #[serde(flatten)]
    pub request: Request,
    #[serde(skip_serializing_if = "Option::is_none")]
    held: Option<&'a Held>,
    #[serde(skip)]
    session: &'a SessionInfo,
}

/// All that waits for the user in a session.
pub fn waiting(session: &SessionInfo) -> impl Iterator<Item = Waiting<'_>> {
    let asked = session.request.clone().filter(|request| request.state == RequestState::Waiting);
    let held = session.risk.iter().flat_map(|risk| &risk.held).map(|held| {
        let (request_id, session_id) = (held.request_id.clone(), session.session_id.clone());
        (
            Request {
                request_id,
                session_id,
                action: held.action.clone(),
                reason: String::new(),
                state: RequestState::Waiting,
            },
            Some(held),
        )
    });
    asked
        .map(|request| (request, None))
        .into_iter()
        .chain(held)
        .map(move |(request, held)| Waiting { request, held, session })
}

pub fn answer(daemon: &Daemon, only: &Waiting<'_>, arguments: &Arguments) -> Result<()> {
    let micro_receipt = (!arguments.decline).then(|| sign(only, arguments)).transpose()?;
    let (id, answer) = (&only.request.request_id, &Answer { micro_receipt });
    if only.held.is_some() {
        daemon.answer_held_call(id, answer)?;
    } else {
        daemon.answer_action_request(id, answer)?;
    }
    let state = if arguments.decline { RequestState::Declined } else { RequestState::Approved };
    let answered = Request { state, ..only.request.clone() };
    arguments.format.report(&answered, [outcome(&answered)])
}

fn sign(
    Waiting { request, held, session }: &Waiting<'_>,
    arguments: &Arguments,
) -> Result<Signed<MicroReceipt>> {
    let key = arguments.key.load()?;
    let what =
        if held.is_some() { "is held until you approve" } else { "was denied, and asks for" };
    let heading = [
        format!("Session {} ({}) {what}:", session.session_id, output::command(&session.command)),
        format!("  {}", request.action),
    ];
    let details = held.map_or_else(|| describe_request(request), describe_held);
    let review = Vec::from_iter(
        heading.into_iter().chain(details).chain([format!("That lapses after {LIFETIME:#}.")]),
    );
    arguments.format.tell(&review)?;
    if !arguments.yes {
        key.confirm("Sign this micro-receipt?")?;
    }
    let not_after = Timestamp::now().checked_add(LIFETIME)?;
    let body = MicroReceipt {
        version: V1,
        parent_receipt_hash: session.delegation_id,
        session_id: session.session_id.clone(),
        request_id: request.request_id.clone(),
        action: request.action.clone(),
        payload_hash: held.map(|held| held.payload_hash),
        not_after,
    };
    let signed = key.sign("Allow this action, once", &review, body)?;
    ensure!(Timestamp::now() < not_after, "it lapsed while the page was open; approve it again");
    Ok(signed)
}

fn describe_request(Request { action, reason, .. }: &Request) -> Vec<String> {
    let lasting = match action.rsplit(':').next() {
        Some("run") => "It may start whatever program is at that path then, once.",
        Some("connect" | "listen") => "It may open one socket there, and keep that open.",
        Some("read" | "write") if action.starts_with("file://") => {
            "It may open or change that once, and keep it open."
        }
        _ => "It may do that once.",
    };
    let words = (!reason.is_empty())
        .then(|| format!("The asker's own words, which nothing has checked: {reason:?}"));
    words.into_iter().chain([lasting.to_owned()]).collect()
}

fn describe_held(Held { why, payload, payload_bytes, domains, .. }: &Held) -> Vec<String> {
    let unseen = payload_bytes.saturating_sub(payload.len());
    let lines = [
        Some(format!("  with {payload}")),
        (unseen > 0).then(|| format!("  and {unseen} more bytes, which are NOT SHOWN")),
        (!domains.is_empty()).then(|| format!("  to {}", domains.join(", "))),
        Some(format!("It is held because {why}.")),
        Some("It may do that once, with this payload.".to_owned()),
    ];
    lines.into_iter().flatten().collect()
}
