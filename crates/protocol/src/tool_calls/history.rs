//! What is no longer new to a session, and where its data has gone.

use std::collections::{BTreeMap, HashMap, HashSet};

use jiff::Timestamp;

use super::Call;
use super::compiled::family;
use super::rates::Recent;
use super::risk::{Anomaly, FREQUENT};
use super::scan::Sensitivity;
use crate::digest::Digest;
use crate::scope::{Action, Glob};

/// How many things of each kind are remembered. Any other is new each time.
const REMEMBERED: usize = 5000;

/// Texts, by their digests.
#[derive(Default)]
pub struct Known(HashSet<Digest>);

impl Known {
    pub fn lacks(&self, text: &str) -> bool {
        !self.0.contains(&Digest::of(text))
    }

    pub fn learn(&mut self, text: &str) {
        self.0.extend((self.0.len() < REMEMBERED).then(|| Digest::of(text)));
    }
}

/// Of one action.
#[derive(Clone, Default)]
pub struct History {
    pub attempts: Recent,
    pub last_spike: Recent,
    pub was_allowed: bool,
}

#[derive(Default)]
pub struct CallHistory {
    actions: HashMap<Digest, History>,
    classes: Known,
    pub domains: Known,
    pub flows: BTreeMap<(Sensitivity, String), u64>,
}

impl CallHistory {
    pub fn history(&self, action: &Action) -> History {
        self.actions.get(&key(action)).cloned().unwrap_or_default()
    }

    pub fn is_new_class(&self, action: &Action) -> bool {
        self.classes.lacks(&class(action))
    }

    /// Only what was allowed stops being new, or a second try would score less than the first.
    pub fn add(&mut self, action: &Action, at: Timestamp, is_allowed: bool, call: &Call) {
        let has_room = self.actions.len() < REMEMBERED || self.actions.contains_key(&key(action));
        if (call.score.is_some() || is_allowed) && has_room {
            let history = self.actions.entry(key(action)).or_default();
            history.was_allowed |= is_allowed;
            if call.score.is_some() {
                history.attempts.add(at, FREQUENT.0);
            }
            if call.anomalies.contains(&Anomaly::FrequencySpike) {
                history.last_spike.add(at, 1);
            }
        }
        if is_allowed {
            self.classes.learn(&class(action));
            call.domains.iter().for_each(|domain| self.domains.learn(domain));
        }
        let destinations =
            [action.entry().resource.to_string()].into_iter().chain(call.domains.iter().cloned());
        for destination in destinations.filter(|_| is_allowed || call.shadow) {
            let mut key = (call.sensitivity, destination);
            if self.flows.len() >= REMEMBERED && !self.flows.contains_key(&key) {
                key.1 = "*".to_owned();
            }
            *self.flows.entry(key).or_default() += 1;
        }
    }
}

fn key(action: &Action) -> Digest {
    Digest::of(action.entry().to_string())
}

fn class(action: &Action) -> String {
    format!("{}:{}", Glob(family(action).to_vec()), action.entry().verb)
}
