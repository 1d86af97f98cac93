//! Verifying a Trust Receipt offline (section 6.3). That shows it authentic at commit time, and says
//! nothing about keys that were revoked since.

mod approval;
mod trust;

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::approval::{Approval, Context, Known, check_quorum, check_separation};
pub use self::trust::{KeyProof, Trust};
use super::{Attestation, Class, Policy, Signoff, profile, tree};
use crate::digest::Digest;
use crate::json;
use crate::reason::{Reason, Refused};
use crate::text::excerpt;

/// How far a context may be dated ahead of the verifier's clock.
const SKEW: SignedDuration = SignedDuration::from_mins(5);
/// The most contexts and signoffs. Each may come with five proofs.
const MAX_CONTEXTS: usize = 64;

/// What is asked beyond section 6.3.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Whether each [irregularity](Verified::irregularities) is a refusal.
    pub admit: bool,
    /// The verifier's clock.
    pub now: Option<Timestamp>,
    /// The policy that must have been met.
    pub policy: Option<&'a Policy>,
}

/// A receipt that was authentic at commit time.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Verified {
    /// The digest of its action.
    pub action_hash: Digest,
    /// When it was committed.
    pub committed_at: Timestamp,
    /// Who signed.
    pub approvals: Vec<Approval>,
    /// The initiator's unverified claim.
    pub initiator_attestation: Option<Attestation>,
    /// What no published verifier refuses, and no gate should admit.
    pub irregularities: Vec<&'static str>,
}

#[derive(Deserialize)]
struct Written {
    #[serde(deserialize_with = "profile::digest")]
    action_hash: Digest,
    contexts: Vec<Value>,
    signoffs: Vec<Signoff>,
    consumption: Consumption,
}

#[derive(Deserialize)]
struct Consumption {
    committed_at: Timestamp,
}

/// All six steps.
pub fn verify(receipt: &Value, trust: &Trust, options: Options<'_>) -> Result<Verified, Refused> {
    let with_log = |mut verified: Verified| {
        let log = trust.log_public_key.as_ref().ok_or("no key of a log is trusted")?;
        if !tree::verify(receipt, log)? {
            verified.irregularities.push("its leaf index does not fit its inclusion path");
        }
        Ok(verified)
    };
    conclude(check(receipt, trust, options).and_then(with_log), options)
}

/// All but step 5, for one that is known to be in a log.
pub fn verify_logged(
    receipt: &Value,
    trust: &Trust,
    options: Options<'_>,
) -> Result<Verified, Refused> {
    conclude(check(receipt, trust, options), options)
}

fn conclude(outcome: Result<Verified, String>, options: Options<'_>) -> Result<Verified, Refused> {
    match outcome {
        Ok(Verified { irregularities, .. }) if options.admit && !irregularities.is_empty() => {
            Err(format!("it is authentic at commit time, but {}", irregularities.join(", and ")))
        }
        outcome => outcome,
    }
    .map_err(|fault| Reason::InvalidTrustReceipt.because(fault))
}

fn check(receipt: &Value, trust: &Trust, options: Options<'_>) -> Result<Verified, String> {
    profile::check(receipt)?;
    let written = Written::deserialize(receipt)
        .map_err(|error| format!("it cannot be read: {}", excerpt(&error.to_string())))?;
    let proofs = receipt["approver_key_proofs"].as_array().map_or(&[][..], Vec::as_slice);
    if written.contexts.len().max(written.signoffs.len()).max(proofs.len() / 5) > MAX_CONTEXTS {
        return Err(format!("it is for more than {MAX_CONTEXTS} approvers"));
    }
    let (action, committed_at) = (&receipt["action"], written.consumption.committed_at);
    if !action.is_object() || json::digest(action) != written.action_hash {
        return Err("its action is not the one that was approved".to_owned());
    }

    let contexts = written.contexts.iter().map(Context::read).collect::<Result<Vec<_>, _>>()?;
    check_contexts(&contexts, written.action_hash)?;
    let (policy_hash, required) = shared_terms(&written.contexts)?;

    let (keys, on_operators_word, mandates) = trust.resolve(proofs);
    let known = Known { keys: &keys, audience: &trust.audience, mandates: &mandates };
    let mut approvals = Vec::new();
    for signoff in &written.signoffs {
        let context = contexts.iter().find(|context| context.hash == signoff.context_hash);
        let context = context.ok_or("a signoff is for none of its contexts")?;
        let mut approval = known.approval(context, signoff)?;
        if approval.keys.keys().any(|id| on_operators_word.contains(id)) {
            approval.key_class = Class::C;
        }
        approvals.push(approval);
        if !(context.issued_at..=context.expires_at).contains(&signoff.signed_at) {
            return Err("a signoff is dated outside its context's window".to_owned());
        }
    }
    let initiators = contexts.iter().map(|context| context.initiator.as_deref());
    let initiators = Vec::from_iter(initiators.chain([action["initiator"].as_str()]).flatten());
    check_quorum(&approvals, &initiators, required)?;

    for Context { issued_at, expires_at, .. } in &contexts {
        if !(issued_at..=expires_at).contains(&&committed_at) {
            return Err("it was committed outside a context's window".to_owned());
        } else if options.now.is_some_and(|now| issued_at.duration_since(now) > SKEW) {
            return Err("a context is dated in the future".to_owned());
        }
    }
    if let Some(policy) = options.policy {
        if policy.digest() != policy_hash {
            return Err("it was approved under another policy, or another version".to_owned());
        }
        check_policy(policy, &contexts, &approvals, committed_at)?;
    }
    let attestation = Attestation::deserialize(&receipt["contexts"][0]["initiator_attestation"]);
    Ok(Verified {
        action_hash: written.action_hash,
        committed_at,
        approvals,
        initiator_attestation: attestation.ok().filter(|claim| claim.check().is_ok()),
        irregularities: irregularities(receipt, &written.contexts, &contexts),
    })
}

/// Step 2, as far as it concerns the action and the approvers.
pub fn check_contexts(contexts: &[Context], action_hash: Digest) -> Result<(), String> {
    if contexts.iter().any(|context| context.action_hash != action_hash) {
        Err("a context is for another action".to_owned())
    } else if BTreeSet::from_iter(contexts.iter().map(|one| &one.approver)).len() < contexts.len() {
        Err("one approver has two contexts".to_owned())
    } else {
        Ok(())
    }
}

/// Holds approvals that were complete at `end` against a policy's roles, number and window.
pub fn check_policy(
    policy: &Policy,
    contexts: &[Context],
    approvals: &[Approval],
    end: Timestamp,
) -> Result<(), String> {
    approvals.iter().try_for_each(|approval| approval.check_policy(policy))?;
    check_quorum(approvals, &[], policy.required_approvals)?;
    let window = SignedDuration::from_secs(policy.window_seconds.into());
    match contexts.iter().all(|context| end.duration_since(context.issued_at) <= window) {
        true => Ok(()),
        false => Err("it took longer than the policy's window".to_owned()),
    }
}

/// The one policy hash, and the most approvals that any context asks for.
fn shared_terms(contexts: &[Value]) -> Result<(Digest, u64), &'static str> {
    let hashes = contexts.iter().map(|context| profile::digest(&context["policy_hash"]).ok());
    let [Some(policy_hash)] = Vec::from_iter(BTreeSet::from_iter(hashes))[..] else {
        return Err("its contexts do not commit to one policy");
    };
    let required = contexts.iter().try_fold(1, |most: u64, context| {
        let count = context.get("required_approvals").map_or(Some(1.0), Value::as_f64);
        count.filter(|&count| count >= 1.0).map(|count| most.max(count as u64))
    });
    Ok((policy_hash, required.ok_or("`required_approvals` is not a positive number")?))
}

fn irregularities(receipt: &Value, written: &[Value], contexts: &[Context]) -> Vec<&'static str> {
    let all_have =
        |name: &str, value: &Value| written.iter().all(|context| context[name] == *value);
    let (nonce, initiator) = (&receipt["consumption"]["nonce"], &receipt["action"]["initiator"]);
    let attestation = &receipt["contexts"][0]["initiator_attestation"];
    let mut signoffs = receipt["signoffs"].as_array().into_iter().flatten();
    let rules = [
        (receipt["consumption"]["state"] == "COMMITTED", "its state is not COMMITTED"),
        (nonce.is_string() && all_have("nonce", nonce), "it does not have one nonce throughout"),
        (
            !contexts.iter().any(Context::is_denial)
                && signoffs
                    .all(|signoff| signoff.get("decision").is_none_or(|it| it == "approved")),
            "it holds a denial",
        ),
        (
            initiator.is_string() && all_have("initiator", initiator),
            "it does not have one initiator throughout",
        ),
        (
            all_have("initiator_attestation", attestation),
            "its approvers were given different attestations",
        ),
        (
            attestation.is_null()
                || Attestation::deserialize(attestation).is_ok_and(|claim| claim.check().is_ok()),
            "the initiator's attestation is malformed",
        ),
    ];
    rules.into_iter().filter_map(|(holds, fault)| (!holds).then_some(fault)).collect()
}
