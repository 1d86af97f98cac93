//! Following one chain of actions: a session, or the refused launches.

use std::fmt::Display;

use drp_protocol::digest::Digest;
use drp_protocol::keys::PublicKey;
use drp_protocol::log::{Entry, Event};
use drp_protocol::signed::Signed;
use drp_protocol::statement::{Body, Decision, LAUNCH, Lifecycle};
use drp_protocol::tool_calls::Resumption;
use serde_json::Value;

use super::Trust;
use super::authority::check_enforcer;
use super::conduct::{account, check_launch_time};
use super::context::Context;
use super::fault::{Fault, Kind};
use super::findings::{Seen, Session};
use super::opened::{Receipt, Record};
use crate::bundle::{Exhibit, ListedChain};

pub struct Chain {
    pub listed: ListedChain,
    /// How many of its entries have been seen.
    pub length: u64,
    /// The digests of the last entry and the last Acta receipt.
    last: Option<(Digest, Digest)>,
    key: Option<PublicKey>,
    pub session: Option<Session>,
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
                && receipt.statement.enforcer == entry.enforcer
        };
        if !receipts.iter().all(is_next) || acta_hash != Some(link.acta_hash) {
            return Err(edited("does not have the Acta receipts that it was signed with"));
        }
        if exhibit.revocation.is_some() || exhibit.launch.is_some() != (entry.kind == Event::LAUNCH)
        {
            return Err(edited("has lost its token, or gained what does not belong to it"));
        }
        // A refused launch may be another user's, and then has nothing disclosed.
        let fields: &[&str] = match receipts.first().map(|first| &first.statement.body) {
            _ if entry.session_id.is_none() => &[],
            Some(Body::Decision(Decision { risk: Some(_), .. }) | Body::Approval { .. }) => {
                &["resource", "payload"]
            }
            Some(Body::Decision(Decision { tool_name, .. })) if tool_name == LAUNCH => {
                &["command", "pid"]
            }
            Some(Body::Decision(_)) => &["resource", "pid"],
            Some(Body::DataFlow { .. }) => &["resource"],
            _ => &[],
        };
        let is_withheld =
            |name: &&String| fields.contains(&name.as_str()) && !disclosed.contains_key(*name);
        if let Some(name) = context.contents.disclosed.iter().find(is_withheld) {
            return Err(edited(&format!(
                "was edited: its `{name}` was disclosed, and has been removed"
            )));
        }
        (self.length, self.last) = (self.length + 1, Some((hash, link.acta_hash)));

        let (statements, kids): (Vec<Body>, _) =
            receipts.into_iter().map(|receipt| (receipt.statement.body, receipt.kid)).unzip();
        self.check_users_word(&exhibit, &statements, &entry, context)?;
        if let (Some(launch), None) = (&exhibit.launch, &self.session) {
            let (token, mut session) =
                context.authority.admit(launch, &entry, context.contents, context.trust)?;
            check_launch_time(&session, &entry, context)?;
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
            check_enforcer(session.enforcer, &entry)?;
            statements
                .iter()
                .try_for_each(|body| account(session, body, &entry, &disclosed, context))?;
        }
        Ok((Seen { entry, statements, disclosed }, kids))
    }

    /// Checks the micro-receipt or resumption that an entry holds, if it holds one.
    fn check_users_word(
        &mut self,
        exhibit: &Exhibit<Value>,
        statements: &[Body],
        entry: &Entry,
        context: &Context<'_>,
    ) -> Result<(), Fault> {
        let stated = match statements.first() {
            Some(Body::MicroReceipt { micro_receipt_digest }) => {
                (Some(*micro_receipt_digest), None)
            }
            Some(Body::Resumption { resumption_digest }) => (None, Some(*resumption_digest)),
            _ => (None, None),
        };
        let Exhibit { micro_receipt, resumption, .. } = exhibit;
        if stated
            != (micro_receipt.as_ref().map(Signed::digest), resumption.as_ref().map(Signed::digest))
        {
            return Err(Kind::EntryEdited.of_entry(
                entry.sequence,
                "has another micro-receipt or resumption than it was signed with",
            ));
        }
        let Some(session) = &mut self.session else { return Ok(()) };
        let unauthorized = |why: &dyn Display| {
            Kind::Unauthorized.of_entry(
                entry.sequence,
                format_args!("has a {} that does not hold: {why}", entry.kind),
            )
        };
        if let Some(signed) = micro_receipt {
            let permit = context
                .authority
                .permit(signed, &session.session_id)
                .map_err(|refused| unauthorized(&refused))?;
            if !session.micro_receipts.add(permit) {
                return Err(unauthorized(&"it was used before"));
            }
        }
        resumption.iter().try_for_each(|signed| {
            Resumption::verify(
                signed,
                &context.authority.receipt,
                &session.session_id,
                session.calls.suspension,
            )
            .map_err(|refused| unauthorized(&refused))
        })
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
