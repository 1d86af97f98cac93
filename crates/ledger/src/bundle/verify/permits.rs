//! A session's micro-receipts, each of which accounts for one action beyond its scope.

use std::collections::BTreeMap;

use drp_protocol::attempt::Attempt;
use drp_protocol::micro::MicroReceipt;
use jiff::Timestamp;
use serde::Serialize;

use super::time::is_after;

/// The micro-receipts of one session.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Permits {
    /// All that the user signed, in order.
    pub signed: Vec<MicroReceipt>,
    #[serde(skip)]
    unspent: Vec<MicroReceipt>,
    /// The entries that one accounts for, whose repeats need one each.
    #[serde(skip)]
    spent_on: BTreeMap<u64, String>,
}

impl Permits {
    /// Says whether it answers a request that none before it did.
    pub(super) fn add(&mut self, permit: &MicroReceipt) -> bool {
        let is_new = self.signed.iter().all(|earlier| earlier.request_id != permit.request_id);
        self.signed.push(permit.clone());
        self.unspent.push(permit.clone());
        is_new
    }

    /// Says whether one accounts for `attempt`, which entry `sequence` allows.
    pub(super) fn spend(&mut self, attempt: &Attempt, sequence: u64, at: Timestamp) -> bool {
        if let Attempt::Resolve(name) = attempt {
            return self
                .signed
                .iter()
                .any(|permit| permit.action.starts_with(&format!("tcp://{name}:")));
        }
        let action = attempt.to_string();
        let place = self.unspent.iter().position(|permit| {
            permit.action == action
                && permit.payload_hash.is_none()
                && !is_after(at, permit.not_after)
        });
        self.spent_on.insert(sequence, action);
        place.map(|place| self.unspent.remove(place)).is_some()
    }

    /// Says whether one approves the action that was held under `request`, as far as that and its
    /// payload's digest are disclosed.
    pub(super) fn release(
        &mut self,
        request: &str,
        action: Option<&str>,
        payload: Option<&str>,
        at: Timestamp,
    ) -> bool {
        let approves = |permit: &mut MicroReceipt| {
            permit.request_id == request
                && !is_after(at, permit.not_after)
                && action.is_none_or(|action| action == permit.action)
                && permit.payload_hash.is_some_and(|signed| {
                    payload.is_none_or(|payload| payload == signed.to_string())
                })
        };
        self.unspent.extract_if(.., approves).count() == 1
    }

    /// Says whether `count` repeats of an entry need none, or have one each.
    pub(super) fn repeat(&mut self, sequence: u64, count: u64) -> bool {
        let Some(action) = self.spent_on.get(&sequence) else { return true };
        let limit = usize::try_from(count).unwrap_or(usize::MAX);
        self.unspent.extract_if(.., |permit| permit.action == *action).take(limit).count() == limit
    }
}
