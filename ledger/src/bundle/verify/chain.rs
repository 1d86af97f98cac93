//! Following one chain of actions: a session, or the refused launches.

use drp_protocol::acta::statement::{Body, Decision, LAUNCH, Lifecycle, Outcome};
use drp_protocol::attempt::Tool;
use drp_protocol::digest::Digest;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::{Entry, Event, TimeStatus};
use drp_protocol::text::excerpt;
use jiff::Timestamp;
use serde_json::Value;

use super::Trust;
use super::authority::Authority;
use super::findings::{Fault, Kind, Seen, Session};
use super::opened::{Receipt, Record};
use super::time::TOLERANCE;
use crate::bundle::{Contents, ListedChain};

pub struct Chain {
    pub listed: ListedChain,
    /// How many of its entries have been seen.
    pub length: u64,
    /// The digests of the last entry and the last Acta receipt.
    last: Option<(Digest, Digest)>,
    key: Option<PublicKey>,
    pub session: Option<Session>,
}

/// What a chain is held against.
pub struct Context<'a> {
    pub trust: &'a Trust,
    pub contents: &'a Contents,
    pub authority: &'a Authority,
    /// When the revocation was logged, by an authority's time, if that has been seen.
    pub revoked_at: Option<Timestamp>,
}

impl Chain {
    pub fn new(listed: ListedChain, trust: &Trust) -> Self {
        let key = listed.session_id.is_none().then(|| trust.host.daemon_key.clone());
        Self { listed, length: 0, last: None, key, session: None }
    }

    /// "session 1f2e", for a message.
    pub fn name(&self) -> String {
        self.listed
            .session_id
            .as_ref()
            .map_or("the refused launches".to_owned(), |id| format!("session {id}"))
    }

    /// Whether the chain's key signed the entry. `None` before the launch, which names that key.
    pub fn has_signed(&self, record: &Record, trust: &Trust) -> Option<bool> {
        let named = record
            .exhibit
            .launch
            .as_ref()
            .and_then(|launch| launch.token.verify(&trust.host.daemon_key));
        let key = self.key.as_ref().or_else(|| named?.session_public_key.as_ref())?;
        let signature = record.entry.signature.as_deref().unwrap_or_default();
        Some(key.verifies(record.signed.as_bytes(), signature))
    }

    /// Takes the next entry, whose signature and place in the log have been checked.
    pub fn follow(
        &mut self,
        record: Record,
        context: &Context<'_>,
    ) -> Result<(Seen, Vec<String>), Fault> {
        let Record { entry, hash, receipts, disclosed, exhibit, .. } = record;
        let edited = |what: &str| Kind::EntryEdited.of_entry(entry.sequence, what);
        let link = entry.action.as_ref().ok_or_else(|| edited("is in no chain of actions"))?;
        if link.index != self.length || link.previous_hash != self.last.map(|(entry, _)| entry) {
            return Err(self.gap(&entry));
        }
        let receipts =
            receipts.map_err(|fault| fault.kind.of_entry(entry.sequence, fault.message))?;
        let mut acta_hash = self.last.map(|(_, acta)| acta);
        let is_next = |receipt: &Receipt| {
            receipt.previous == acta_hash.replace(receipt.hash)
                && receipt.statement.session_id == entry.session_id
                && receipt.statement.policy_digest == entry.delegation_id
        };
        if !receipts.iter().all(is_next) || acta_hash != Some(link.acta_hash) {
            return Err(edited("does not have the Acta receipts that it was signed with"));
        }
        if exhibit.revocation.is_some() || exhibit.launch.is_some() != (entry.kind == Event::LAUNCH)
        {
            return Err(edited("has lost its token, or gained what does not belong to it"));
        }
        (self.length, self.last) = (self.length + 1, Some((hash, link.acta_hash)));

        let (statements, kids): (Vec<Body>, _) =
            receipts.into_iter().map(|receipt| (receipt.statement.body, receipt.kid)).unzip();
        if let (Some(launch), None) = (&exhibit.launch, &self.session) {
            let (token, mut session) =
                context.authority.admit(launch, &entry, context.contents, context.trust)?;
            let Some(Body::Lifecycle(Lifecycle::SessionStart {
                token_digest,
                agent_manifest_digest,
                reads_itemized,
            })) = statements.last()
            else {
                return Err(edited("is a launch with no start of a session"));
            };
            if *token_digest != launch.token.digest()
                || *agent_manifest_digest != session.agent.as_ref().map(|agent| agent.manifest)
            {
                return Err(edited("has another token or manifest than it was signed with"));
            }
            (session.command, session.reads_itemized) =
                (disclosed.get("command").cloned(), *reads_itemized);
            (self.key, self.session) = (token.session_public_key.clone(), Some(session));
        } else if let Some(session) = &mut self.session {
            let resource = disclosed.get("resource").and_then(Value::as_str);
            statements
                .iter()
                .try_for_each(|body| account(session, body, &entry, resource, context))?;
        }
        Ok((Seen { entry, statements, disclosed }, kids))
    }

    /// The fault when `entry` is not the next of this chain.
    pub fn gap(&self, entry: &Entry) -> Fault {
        Kind::EntryMissing.because(format_args!(
            "action {} of {} is missing before entry {}",
            self.length,
            self.name(),
            entry.sequence
        ))
    }
}

/// Adds what a receipt says to a running session.
fn account(
    session: &mut Session,
    body: &Body,
    entry: &Entry,
    resource: Option<&str>,
    context: &Context<'_>,
) -> Result<(), Fault> {
    let fault = |kind: Kind, what: &str| Err(kind.of_entry(entry.sequence, what));
    let add = |total: &mut u64, count: u64| *total = total.saturating_add(count);
    match body {
        _ if session.ending.is_some() => {
            return fault(Kind::Unauthorized, "comes after its session's end");
        }
        Body::Decision(Decision { tool_name, .. }) if tool_name == LAUNCH => {
            return fault(Kind::Unauthorized, "launches its session again");
        }
        Body::Decision(Decision { decision: Outcome::Deny, count, .. }) => {
            add(&mut session.denials, *count)
        }
        Body::Decision(Decision { tool_name, decided_at, count, .. }) => {
            if decided_at.duration_since(context.authority.receipt.terms().window.not_after)
                > TOLERANCE
            {
                return fault(Kind::Unauthorized, "allows an action after the receipt had expired");
            }
            let is_late = |revoked_at| decided_at.duration_since(revoked_at) > TOLERANCE;
            if session.time_status == TimeStatus::VerifiedTimestamp
                && context.revoked_at.is_some_and(is_late)
            {
                return fault(Kind::Unauthorized, "allows an action after the receipt was revoked");
            }
            let attempt =
                resource.map(|resource| Tool { name: tool_name.clone(), resource }.attempt());
            if let Some(attempt) = attempt.filter(|attempt| !context.authority.could_allow(attempt))
            {
                let attempt = excerpt(&attempt.to_string());
                return fault(
                    Kind::Unauthorized,
                    &format!("allows {attempt}, which the receipt does not"),
                );
            }
            add(&mut session.allowed, *count);
        }
        Body::Repeats { repeats } => {
            repeats.iter().for_each(|repeat| add(&mut session.allowed, repeat.count))
        }
        Body::Lifecycle(Lifecycle::ConfigChange { mrenclave }) => {
            context.authority.check_measurement(mrenclave, entry, context.trust)?;
            if !session.mrenclaves.contains(mrenclave) {
                session.mrenclaves.push(mrenclave.clone());
            }
        }
        Body::Lifecycle(Lifecycle::SessionEnd(ending)) => {
            if (ending.allowed, ending.denials) != (session.allowed, session.denials) {
                return fault(
                    Kind::EntryMissing,
                    "ends its session with other totals than its entries have",
                );
            }
            session.ending = Some(*ending);
        }
        Body::Restraint { .. } | Body::Lifecycle(Lifecycle::SessionStart { .. }) => {}
    }
    Ok(())
}
