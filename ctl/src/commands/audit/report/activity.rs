//! The activity that a report shows, collected while the entries are verified. It is bounded, so
//! that any bundle fits on a page.

use std::collections::BTreeMap;

use drp_ledger::bundle::verify::Seen;
use drp_protocol::acta::statement::{Body, Decision, LAUNCH, Lifecycle, Outcome};
use drp_protocol::attempt::Tool;
use drp_protocol::log::Event;
use drp_protocol::reason::Reason;
use jiff::Timestamp;
use serde_json::Value;

use crate::describe::log::describe_cause;
use crate::output::{self, counted};

/// The most rows of each kind. Each has its own limit, so that a flood of one hides no other.
pub const MAX_ROWS: usize = 1000;
/// More kinds than there are, which only a forged tool name could reach.
const MAX_KINDS: usize = 100;
/// The most characters of one resource or command.
const MAX_TEXT: usize = 600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Milestone,
    Denied,
    Allowed,
}

pub struct Row {
    pub sequence: u64,
    pub at: Timestamp,
    pub session: Option<String>,
    pub tone: Tone,
    pub what: String,
    /// `None` where there is something, and it is not disclosed.
    pub subject: Option<String>,
    pub reason: Option<Reason>,
    pub count: u64,
    pub is_degraded: bool,
}

/// The denials of one thing for one reason.
pub struct Denied {
    pub count: u64,
    pub first: Timestamp,
}

#[derive(Default)]
struct Quota(BTreeMap<(String, Option<Reason>), usize>);

impl Quota {
    fn admits(&mut self, row: &Row) -> bool {
        let kind = (row.what.clone(), row.reason);
        if self.0.len() >= MAX_KINDS && !self.0.contains_key(&kind) {
            return false;
        }
        let rows = self.0.entry(kind).or_default();
        *rows += 1;
        *rows <= MAX_ROWS
    }
}

#[derive(Default)]
pub struct Activity {
    /// In the order of the log.
    pub timeline: Vec<Row>,
    /// How many rows it has of each kind, and how many it lacks.
    rows: Quota,
    pub omitted: usize,
    /// By resource, tool and reason.
    pub denials: BTreeMap<(Option<String>, String, Option<Reason>), Denied>,
    denial_rows: Quota,
    /// The denials for which there was no room there.
    pub other_denials: u64,
    /// The denials of harmless probes, which have no rows.
    pub probes: u64,
    /// How many different things were allowed in each session, summed by tool.
    pub allowed: BTreeMap<String, u64>,
}

impl Activity {
    pub fn add(&mut self, Seen { entry, statements, disclosed }: &Seen) {
        let mut row = Row {
            sequence: entry.sequence,
            at: entry.timestamp,
            session: entry.session_id.clone(),
            tone: Tone::Milestone,
            what: String::new(),
            subject: Some(String::new()),
            reason: None,
            count: 1,
            is_degraded: entry.degraded.is_some(),
        };
        match statements.first() {
            None if entry.kind == Event::RECEIPT => row.what = "Receipt anchored".to_owned(),
            None => row.what = "Receipt revoked".to_owned(),
            Some(Body::Decision(decision)) if is_refused_probe(decision, disclosed) => {
                self.probes = self.probes.saturating_add(decision.count);
                return;
            }
            Some(Body::Decision(decision)) => self.decide(&mut row, decision, disclosed),
            Some(Body::Lifecycle(Lifecycle::SessionEnd(ending))) => {
                row.what = "Session ended".to_owned();
                row.subject = Some(format!(
                    "{}, after {}",
                    describe_cause(ending),
                    counted(ending.reads, "read")
                ));
            }
            Some(Body::Lifecycle(Lifecycle::ConfigChange { after_crash: true, .. })) => {
                row.what = "Daemon restarted after a crash".to_owned()
            }
            Some(Body::Lifecycle(_)) => row.what = "Daemon restarted".to_owned(),
            Some(Body::MicroReceipt { .. }) => {
                row.what = "The user allowed one more action".to_owned()
            }
            Some(Body::Approval { request_id, state, .. }) => {
                row.what = format!("Request {request_id} for approval: {state}")
            }
            Some(Body::Suspension { .. }) => row.what = "Session suspended".to_owned(),
            Some(Body::Resumption { .. }) => row.what = "The user resumed it".to_owned(),
            Some(Body::Restraint { .. } | Body::DataFlow { .. }) => return,
            Some(Body::Repeats { repeats, .. }) => {
                for repeat in repeats {
                    if let Ok(first) =
                        self.timeline.binary_search_by_key(&repeat.sequence, |row| row.sequence)
                    {
                        self.timeline[first].count =
                            self.timeline[first].count.saturating_add(repeat.count);
                    }
                }
                return;
            }
        }
        if self.rows.admits(&row) {
            self.timeline.push(row);
        } else {
            self.omitted += 1;
        }
    }

    fn decide(&mut self, row: &mut Row, decision: &Decision, disclosed: &BTreeMap<String, Value>) {
        (row.at, row.reason, row.count) = (decision.decided_at, decision.reason, decision.count);
        let is_allowed = decision.decision == Outcome::Allow;
        if decision.tool_name == LAUNCH {
            row.what = if is_allowed { "Session launched" } else { "Launch refused" }.to_owned();
            row.tone = if is_allowed { Tone::Milestone } else { Tone::Denied };
            row.subject = disclosed.get("command").map(command);
            return;
        }
        row.what = match &decision.risk {
            Some(risk) if risk.shadow => "call, not enforced".to_owned(),
            Some(_) => "call".to_owned(),
            None => in_words(&decision.tool_name),
        };
        let resource = disclosed.get("resource").and_then(Value::as_str);
        row.subject = resource
            .map(|resource| shortened(resource.strip_prefix("file://").unwrap_or(resource)));
        if is_allowed {
            row.tone = Tone::Allowed;
            *self.allowed.entry(row.what.clone()).or_default() += 1;
            return;
        }
        row.tone = Tone::Denied;
        let key = (row.subject.clone(), row.what.clone(), row.reason);
        let total = match self.denials.contains_key(&key) || self.denial_rows.admits(row) {
            true => {
                &mut self.denials.entry(key).or_insert(Denied { count: 0, first: row.at }).count
            }
            false => &mut self.other_denials,
        };
        *total = total.saturating_add(row.count);
    }
}

fn is_refused_probe(decision: &Decision, disclosed: &BTreeMap<String, Value>) -> bool {
    let is_probe =
        |resource: &str| Tool { name: decision.tool_name.clone(), resource }.attempt().is_probe();
    matches!(decision.reason, Some(Reason::ActionNotInScope | Reason::ActionNeverGranted))
        && decision.risk.is_none()
        && disclosed.get("resource").and_then(Value::as_str).is_some_and(is_probe)
}

/// A disclosed command, as it would be typed.
pub fn command(words: &Value) -> String {
    let typed =
        serde_json::from_value::<Vec<String>>(words.clone()).map(|words| output::command(&words));
    shortened(&typed.unwrap_or_else(|_| words.to_string()))
}

/// The middle is cut, since a path's end says the most.
fn shortened(text: &str) -> String {
    match text.len().checked_sub(MAX_TEXT) {
        None | Some(0) => text.to_owned(),
        Some(excess) => {
            let (head, tail) = (
                text.floor_char_boundary(MAX_TEXT / 2),
                text.ceil_char_boundary(MAX_TEXT / 2 + excess),
            );
            format!("{}[...]{}", &text[..head], &text[tail..])
        }
    }
}

fn in_words(tool: &str) -> String {
    match tool.split_once('.') {
        Some((_, "run")) => "start",
        Some(("dns", _)) => "look up",
        Some(("limit", _)) => "exceed a limit",
        Some((_, verb)) => verb,
        None => tool,
    }
    .to_owned()
}
