//! One signoff held against its context and its key, and several held against each other.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::digest::Digest;
use crate::ep::{Class, Enrolment, Key, Mandate, Policy, Signoff, profile};
use crate::json;
use crate::text::excerpt;
use crate::webauthn::Audience;

/// What is read of an Authorization Context.
#[derive(Clone, Debug, Deserialize)]
pub struct Context {
    /// The digest of the whole.
    #[serde(skip, default = "unhashed")]
    pub hash: Digest,
    /// The action.
    #[serde(deserialize_with = "profile::digest")]
    pub action_hash: Digest,
    /// Who signs.
    pub approver: String,
    /// In whose place.
    pub on_behalf_of: Option<String>,
    /// Who asked.
    pub initiator: Option<String>,
    /// The policy's name.
    pub policy_id: Option<String>,
    /// The first moment.
    pub issued_at: Timestamp,
    /// The last.
    pub expires_at: Timestamp,
    /// Anything but `approved` is no approval.
    pub decision: Option<String>,
}

fn unhashed() -> Digest {
    Digest([0; 32])
}

impl Context {
    /// Reads one.
    pub fn read(context: &Value) -> Result<Self, String> {
        let read = Self::deserialize(context).map_err(|error| {
            format!("a context cannot be read: {}", excerpt(&error.to_string()))
        })?;
        Ok(Self { hash: json::digest(context), ..read })
    }

    /// Whether a signature on it is no approval.
    pub fn is_denial(&self) -> bool {
        self.decision.as_ref().is_some_and(|decision| decision != "approved")
    }
}

/// A signoff that holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Approval {
    /// Who signed.
    pub approver: String,
    /// For a delegate, the principal and then whoever passed the mandate on.
    pub on_behalf_of: Vec<String>,
    /// The weakest class among their keys.
    pub key_class: Class,
    /// The roles that the approver had, or was given.
    pub roles: BTreeSet<String>,
    /// When.
    pub signed_at: Timestamp,
    /// Whether it says no.
    pub denied: bool,
    /// The keys that stand behind it, by their ids.
    #[serde(skip)]
    pub keys: BTreeMap<String, Key>,
}

/// What signoffs are held against.
pub struct Known<'a> {
    /// The keys, by their ids.
    pub keys: &'a BTreeMap<String, Enrolment>,
    /// Where passkeys must have signed.
    pub audience: &'a Audience,
    /// Mandates that have yet to be checked.
    pub mandates: &'a [Mandate],
}

impl Known<'_> {
    /// Step 3 of section 6.3, with section 8 for a delegate.
    pub fn approval(&self, context: &Context, signoff: &Signoff) -> Result<Approval, String> {
        let named =
            |fault: &str| format!("the signoff of `{}` fails: {fault}", excerpt(&context.approver));
        let key = self
            .signer(signoff, context.hash, &context.approver, context.issued_at)
            .map_err(named)?;
        let mut approval = Approval {
            approver: context.approver.clone(),
            on_behalf_of: Vec::new(),
            key_class: if signoff.key_class == Class::C { Class::C } else { key.key_class },
            roles: key.roles.clone(),
            signed_at: signoff.signed_at,
            denied: context.is_denial(),
            keys: BTreeMap::from([(signoff.approver_key_id.clone(), key.public_key.clone())]),
        };
        if let Some(principal) = &context.on_behalf_of {
            self.follow_mandates(&mut approval, principal, context).map_err(named)?;
        }
        Ok(approval)
    }

    /// A delegate has what each link grants, as far as the principal has it then.
    fn follow_mandates(
        &self,
        approval: &mut Approval,
        principal: &str,
        context: &Context,
    ) -> Result<(), &'static str> {
        let chain = Mandate::chain(self.mandates, principal, &context.approver)
            .ok_or("no chain of one or two mandates leads to it from its principal")?;
        for Mandate { grant, signoff } in chain {
            let at = approval.signed_at;
            let key = self.signer(signoff, grant.digest(), &grant.principal, at);
            let key = key.map_err(|_| "a mandate is not signed by a key that its principal has")?;
            let is_for_policy = grant.policy_ids.is_empty()
                || context.policy_id.as_ref().is_some_and(|id| grant.policy_ids.contains(id));
            if !(grant.valid_from..=grant.valid_to).contains(&at) || !is_for_policy {
                return Err("a mandate is for another time or policy");
            }
            let held = if approval.on_behalf_of.is_empty() { &key.roles } else { &approval.roles };
            approval.roles = held & &grant.roles;
            approval.on_behalf_of.push(grant.principal.clone());
            approval.key_class = approval.key_class.max(key.key_class);
            approval.keys.insert(signoff.approver_key_id.clone(), key.public_key.clone());
        }
        match approval.roles.is_empty() {
            true => Err("its mandates grant no role that the principal has"),
            false => Ok(()),
        }
    }

    fn signer(
        &self,
        signoff: &Signoff,
        signed: Digest,
        approver: &str,
        at: Timestamp,
    ) -> Result<&Enrolment, &'static str> {
        let key = self.keys.get(&signoff.approver_key_id).ok_or("its key is not enrolled")?;
        if key.approver_id != approver {
            Err("its key is another approver's")
        } else if key.compromised_at.is_some() {
            Err("its key is compromised")
        } else if !key.holds_at(at) {
            Err("its key was not valid when the request was made")
        } else if signoff.context_hash != signed {
            Err("it is for another context")
        } else {
            signoff.verify(key, self.audience).map(|()| key)
        }
    }
}

impl Approval {
    /// Says why it does not count under `policy`, if it does not.
    pub fn check_policy(&self, policy: &Policy) -> Result<(), String> {
        policy.admits(&self.roles, self.key_class).then_some(()).ok_or_else(|| {
            format!(
                "`{}` lacks the role {}, or a key of class {}",
                excerpt(&self.approver),
                policy.roles.join(" or "),
                policy.key_class.unwrap_or_default()
            )
        })
    }
}

/// Separation of duties: no person and no key stands behind two approvals, and no initiator behind
/// any.
pub fn check_separation(approvals: &[Approval], initiators: &[&str]) -> Result<(), String> {
    let (mut people, mut keys) = (BTreeSet::new(), BTreeSet::new());
    for approval in approvals {
        for person in approval.on_behalf_of.iter().chain([&approval.approver]) {
            if initiators.contains(&person.as_str()) {
                return Err(format!("`{}` is the initiator, and cannot approve", excerpt(person)));
            } else if !people.insert(person) {
                return Err(format!("`{}` has signed already, or is signed for", excerpt(person)));
            }
        }
        if !approval.keys.values().all(|key| keys.insert(key)) {
            return Err("one key has signed for two approvers".to_owned());
        }
    }
    Ok(())
}

/// Step 4 of section 6.3.
pub fn check_quorum(
    approvals: &[Approval],
    initiators: &[&str],
    required: u64,
) -> Result<(), String> {
    check_separation(approvals, initiators)?;
    match approvals.iter().filter(|approval| !approval.denied).count() as u64 {
        count if count < required => Err(format!("it has {count} of {required} approvals")),
        _ => Ok(()),
    }
}
