//! Rebuilding a session's risk state from its log entries.

use super::event::{Allowed, Denial, Event};
use crate::tool_calls::risk::ACTIVE_TRUST;
use crate::tool_calls::{Mark, RiskTracker};

impl RiskTracker {
    /// Replays one logged event. After a restart, call it with each of the session's entries.
    pub fn recall(&mut self, event: &Event) {
        match event {
            Event::Allowed(Allowed { action, at, call: Some(call), .. })
            | Event::Denial(Denial { action, at, call: Some(call), .. }) => {
                if let Ok(action) = action.parse() {
                    self.remember(&action, *at, matches!(event, Event::Allowed(_)), call);
                }
            }
            Event::Denial(Denial { action, mark: Some(mark), .. }) => {
                self.remember_violation(action, *mark);
            }
            Event::Suspension(mark) => self.advance(*mark),
            Event::Resumption { resumption } => self
                .advance(Mark { step: resumption.unverified().resumes + 1, trust: ACTIVE_TRUST }),
            _ => {}
        }
    }
}
