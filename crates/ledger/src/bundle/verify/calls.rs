//! What a session's applications asked, held against its suspensions, approvals and data flow.

use std::collections::BTreeSet;

use drp_protocol::statement::{Assessment, Decision, Outcome};
use drp_protocol::tool_calls::scan::Sensitivity;
use serde::Serialize;
use serde_json::Value;

/// The applications' actions of one session.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Calls {
    /// How many were decided.
    pub decided: u64,
    /// How many of those were refused, and went ahead in shadow mode.
    pub unenforced: u64,
    /// How often the session was suspended.
    pub suspensions: u64,
    /// The levels of their payloads.
    pub seen: BTreeSet<Sensitivity>,
    /// Of those that went ahead.
    pub sent: BTreeSet<Sensitivity>,
    /// Where they went, if that is disclosed.
    pub flows: Option<Value>,
    /// The step at which it is suspended now.
    #[serde(skip)]
    pub(super) suspension: Option<u64>,
    /// Whether a Data Flow Receipt covers all so far.
    #[serde(skip)]
    is_summed_up: bool,
}

impl Calls {
    /// Says what is wrong with a decision, if anything is.
    pub(super) fn add(
        &mut self,
        decision: &Decision,
        risk: &Assessment,
    ) -> Result<(), &'static str> {
        let is_allowed = decision.decision == Outcome::Allow;
        if is_allowed && self.suspension.is_some() {
            return Err("allows an action while its session is suspended");
        }
        let goes_ahead = is_allowed || risk.shadow;
        self.decided += 1;
        self.unenforced += u64::from(goes_ahead && !is_allowed);
        self.seen.insert(risk.sensitivity);
        self.sent.extend(goes_ahead.then_some(risk.sensitivity));
        self.is_summed_up = false;
        Ok(())
    }

    /// Takes a Data Flow Receipt.
    pub(super) fn sum_up(
        &mut self,
        levels: [&BTreeSet<Sensitivity>; 2],
        flows: Option<&Value>,
    ) -> Result<(), &'static str> {
        (self.is_summed_up, self.flows) = (true, flows.cloned());
        (levels == [&self.seen, &self.sent])
            .then_some(())
            .ok_or("is a Data Flow Receipt with other levels than its session's decisions have")
    }

    pub(super) fn lacks_data_flow(&self) -> bool {
        self.decided > 0 && !self.is_summed_up
    }
}
