//! A session's approvals, each of which accounts for one action that a policy gates.

use drp_protocol::ep::verify::{self, Options, Trust};
use drp_protocol::ep::{ActionObject, Gated, Gates, State};
use drp_protocol::receipt::Receipt;
use serde::{Deserialize as _, Serialize};
use serde_json::Value;

/// One approval that was consumed.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Consumed {
    /// Its request.
    pub request_id: String,
    /// Its action, if that is disclosed.
    pub action: Option<String>,
    /// Who signed, if the Trust Receipt is disclosed. It has then been verified.
    pub approvers: Option<Vec<String>>,
    #[serde(skip)]
    payload_hash: Option<String>,
    #[serde(skip)]
    is_spent: bool,
}

/// The approvals of one session.
#[derive(Clone, Debug, Default, Serialize)]
#[serde(transparent)]
pub struct Approvals {
    /// In order.
    pub committed: Vec<Consumed>,
    /// The requests that have come to an end, and the nonces that were consumed.
    #[serde(skip)]
    ended: Vec<String>,
    /// The entries that one accounts for, whose repeats need one each.
    #[serde(skip)]
    spent_on: Vec<(u64, String)>,
}

/// One step of a request, as far as it is disclosed.
pub(super) struct Disclosed<'a> {
    pub request_id: &'a str,
    pub state: State,
    pub action: Option<&'a str>,
    pub change: Option<&'a Value>,
}

impl Approvals {
    /// Says what is wrong with a step of `session`, if anything is.
    pub(super) fn add(
        &mut self,
        Disclosed { request_id, state, action, change }: Disclosed<'_>,
        receipt: &Receipt,
        gates: &Gates,
        session: &str,
    ) -> Result<(), String> {
        if self.ended.iter().any(|ended| ended == request_id) {
            return Err("takes up a request for approval that had ended".to_owned());
        }
        self.ended.extend(state.is_terminal().then(|| request_id.to_owned()));
        if state != State::Committed {
            return Ok(());
        }
        let mut consumed = Consumed {
            request_id: request_id.to_owned(),
            action: action.map(str::to_owned),
            approvers: None,
            payload_hash: None,
            is_spent: false,
        };
        if let Some(signed) = change.map(|change| &change["receipt"]) {
            let invalid = |cause: &str| format!("has a Trust Receipt that does not hold: {cause}");
            let approved = ActionObject::deserialize(&signed["action"]).ok().filter(|approved| {
                (approved.provenance.delegation_id, approved.provenance.session_id.as_str())
                    == (receipt.id(), session)
                    && action.is_none_or(|action| action == approved.target.resource)
            });
            let approved =
                approved.ok_or_else(|| invalid("it is for another session or action"))?;
            // Conditions are not tested again, since a number may have become a string.
            let always =
                approved.target.resource.parse().ok().and_then(|action| gates.gate(&action, None));
            let policy = gates.policy(&approved.policy_id).filter(|named| {
                always.is_none_or(|Gated { policy, rival, .. }| {
                    rival.into_iter().chain([policy]).all(|one| named.implies(one))
                })
            });
            let pinned = receipt.terms().scope.approvals.as_ref().filter(|_| policy.is_some());
            let pinned =
                pinned.ok_or_else(|| invalid("its policy is not the receipt's for its action"))?;
            let options = Options { admit: true, now: None, policy };
            let trust = Trust {
                directory_sequence: Some(pinned.directory_sequence),
                ..Trust::of_directory(&pinned.directory_key)
            };
            let verified = verify::verify_logged(signed, &trust, options)
                .map_err(|refused| invalid(&refused.message))?;
            let nonce = signed["consumption"]["nonce"].to_string();
            if self.ended.contains(&nonce) {
                return Err(invalid("it was consumed before"));
            }
            self.ended.push(nonce);
            consumed.approvers =
                Some(verified.approvals.into_iter().map(|one| one.approver).collect());
            consumed.payload_hash = approved.payload_hash.map(String::from);
            consumed.action = Some(approved.target.resource);
        }
        self.committed.push(consumed);
        Ok(())
    }

    /// Says whether the approval of `request` is unspent, and for this tool call as far as is known.
    pub(super) fn release(
        &mut self,
        request: &str,
        action: Option<&str>,
        payload: Option<&str>,
    ) -> bool {
        let agree = |signed: &Option<String>, done: Option<&str>| {
            signed.as_deref().zip(done).is_none_or(|(signed, done)| signed == done)
        };
        self.take(|one| {
            one.request_id == request
                && agree(&one.action, action)
                && agree(&one.payload_hash, payload)
        })
    }

    /// Says whether one accounts for `action`, which entry `sequence` allows.
    pub(super) fn spend(&mut self, action: String, sequence: u64) -> bool {
        self.spent_on.push((sequence, action));
        self.repeat(sequence, 1)
    }

    /// Says whether `count` repeats of an entry need none, or have one each.
    pub(super) fn repeat(&mut self, sequence: u64, count: u64) -> bool {
        let spent = self.spent_on.iter().find(|(entry, _)| *entry == sequence).cloned();
        spent.is_none_or(|(_, action)| {
            (0..count).all(|_| self.take(|one| one.action.as_ref() == Some(&action)))
        })
    }

    fn take(&mut self, fits: impl Fn(&Consumed) -> bool) -> bool {
        let found = self.committed.iter_mut().find(|one| !one.is_spent && fits(one));
        found.map(|one| one.is_spent = true).is_some()
    }
}
