//! Walking the log as a bundle gives it: every entry in its place, up to the last checkpoint.

use std::collections::HashMap;

use drp_protocol::digest::Digest;
use drp_protocol::log::Checkpoint;
use drp_protocol::merkle::Frontier;
use drp_protocol::statement::Body;
use drp_protocol::{json, revocation};
use jiff::Timestamp;

use super::authority::Authority;
use super::chain::Chain;
use super::context::Context;
use super::fault::{Fault, Kind};
use super::findings::{Audit, Seen};
use super::opened::{Opened, Record};
use super::time::Unstamped;
use super::{Trust, caveats, links};
use crate::bundle::{Contents, Line, Listed};

pub struct Walk<'a> {
    trust: &'a Trust,
    contents: Contents,
    authority: Authority,
    chains: Vec<Chain>,
    by_session: HashMap<Option<String>, usize>,
    /// The anchor and the revocation, until they have been seen.
    awaited: Vec<Listed>,
    tree: Frontier,
    /// The digest of the entry just before, if that was given.
    previous: Option<Digest>,
    unstamped: Unstamped,
    anchored_at: Option<Timestamp>,
    revoked_at: Option<Timestamp>,
    is_complete: bool,
    audit: Audit,
}

impl<'a> Walk<'a> {
    pub fn new(trust: &'a Trust, contents: Contents, authority: Authority) -> Self {
        let listed = contents.chains.iter();
        Self {
            trust,
            authority,
            chains: listed.clone().map(|listed| Chain::new(listed.clone(), trust)).collect(),
            by_session: listed.map(|listed| listed.session_id.clone()).zip(0..).collect(),
            awaited: [contents.anchor].into_iter().chain(contents.revocation).collect(),
            contents,
            tree: Frontier::default(),
            previous: None,
            unstamped: Unstamped::default(),
            anchored_at: None,
            revoked_at: None,
            is_complete: false,
            audit: Audit::default(),
        }
    }

    /// The position in the log that the next line is at.
    pub fn position(&self) -> u64 {
        self.tree.size()
    }

    pub fn step(&mut self, line: Opened) -> Result<Option<Seen>, Fault> {
        let position = self.position();
        match line {
            _ if self.is_complete => {
                return Err(
                    Kind::EntryReordered.because("the bundle goes on after its last checkpoint")
                );
            }
            Opened::Record(record) => return self.record(*record).map(Some),
            Opened::Other(Line::Skip { from, to, roots }) => self.skip(from, to, &roots)?,
            Opened::Other(Line::Checkpoint(checkpoint)) => self.checkpoint(&checkpoint)?,
            Opened::Other(_) => {
                return Err(
                    Kind::EntryEdited.of_entry(position, "has the start of a bundle in its place")
                );
            }
        }
        Ok(None)
    }

    fn skip(&mut self, from: u64, to: u64, roots: &[Digest]) -> Result<(), Fault> {
        let position = self.position();
        if from != position || to <= position || !self.tree.skip_to(to, roots) {
            return Err(Kind::EntryMissing
                .of_entry(position, "is missing, or the hashes in its place were edited"));
        }
        self.previous = None;
        match self.awaited.iter().find(|listed| listed.sequence < to) {
            Some(listed) => Err(self.left_out(listed)),
            None => Ok(()),
        }
    }

    fn left_out(&self, listed: &Listed) -> Fault {
        let what = if *listed == self.contents.anchor { "anchors" } else { "revokes" };
        Kind::EntryMissing
            .of_entry(listed.sequence, format_args!("is missing; it {what} the receipt"))
    }

    fn record(&mut self, record: Record) -> Result<Seen, Fault> {
        let (position, sequence) = (self.position(), record.entry.sequence);
        let edited =
            |how: &str| Kind::EntryEdited.of_entry(position, format_args!("was edited: {how}"));
        let is_listed = |listed: &Listed| listed.hash == record.hash;
        let chain = match self.by_session.get(&record.entry.session_id) {
            _ if is_listed(&self.contents.anchor)
                || self.contents.revocation.as_ref().is_some_and(is_listed) =>
            {
                None
            }
            None => return Err(edited("it is not among the bundle's signed contents")),
            Some(&index) => match self.chains[index].has_signed(&record, self.trust) {
                Some(true) if record.entry.delegation_id == Some(self.contents.delegation_id) => {
                    Some(index)
                }
                None if sequence != position => Some(index),
                None if record.exhibit.launch.is_none()
                    && record.entry.action.as_ref().is_some_and(|link| link.index > 0) =>
                {
                    return Err(self.chains[index].gap(&record.entry));
                }
                _ => return Err(edited("its signature, or its token's, does not hold")),
            },
        };
        if sequence < position {
            return Err(Kind::EntryReordered.of_entry(sequence, "is there twice, or out of order"));
        } else if sequence > position {
            return Err(Kind::EntryMissing.of_entry(position, "is missing"));
        } else if self.previous.is_some_and(|previous| previous != record.entry.previous_hash) {
            return Err(edited("it does not follow the one before it"));
        }
        self.tree.push(record.leaf);
        self.previous = Some(record.hash);

        let seen = match chain {
            None => self.signed_by_user(record)?,
            Some(index) => self.action(index, record)?,
        };
        self.audit.entries += 1;
        self.audit.enforcers.insert(seen.entry.enforcer);
        self.audit.degraded_entries += u64::from(seen.entry.degraded.is_some());
        self.audit.degraded_reasons.extend(seen.entry.degraded.clone());
        Ok(seen)
    }

    fn action(&mut self, index: usize, record: Record) -> Result<Seen, Fault> {
        let context = Context {
            trust: self.trust,
            contents: &self.contents,
            authority: &self.authority,
            anchored_at: self.anchored_at,
            revoked_at: self.revoked_at,
        };
        let (seen, kids) = self.chains[index].follow(record, &context)?;
        let timestamp = &seen.entry.timestamp;
        let decided_at = match seen.statements.first() {
            Some(Body::Decision(decision)) => decision.decided_at.min(*timestamp),
            Some(Body::Repeats { until, .. }) => *until.min(timestamp),
            _ => *timestamp,
        };
        self.unstamped.add(&seen.entry, decided_at);
        self.audit.acta_receipts += kids.len() as u64;
        self.audit.acta_keys.extend(kids);
        self.audit.disclosures += seen.disclosed.len() as u64;

        Ok(seen)
    }

    /// The anchor or the revocation.
    fn signed_by_user(
        &mut self,
        Record { entry, hash, exhibit, .. }: Record,
    ) -> Result<Seen, Fault> {
        self.awaited.retain(|listed| listed.hash != hash);
        let is_bare = exhibit.acta.is_none()
            && exhibit.disclosed.is_empty()
            && exhibit.launch.is_none()
            && exhibit.micro_receipt.is_none();
        let (what, signed) = match (&exhibit.revocation, hash == self.contents.anchor.hash) {
            (None, true) if is_bare => ("the receipt", self.authority.receipt.to_json()),
            (Some(signed), false) if is_bare => {
                let body = revocation::verify(signed, &self.authority.receipt).map_err(|_| {
                    Kind::ReceiptInvalid
                        .of_entry(entry.sequence, "has a revocation that the signer did not make")
                })?;
                self.audit.revocation = Some(body.clone());

                ("the revocation", json::value(signed))
            }
            _ => {
                return Err(Kind::EntryEdited
                    .of_entry(entry.sequence, "was edited: it does not have what belongs to it"));
            }
        };
        let mut alone = Unstamped::default();
        alone.add(&entry, entry.timestamp);
        let (data, trusted) = (json::canonical(&signed), self.trust.authorities.as_ref());
        let stamp = |token| alone.stamp((what, &data), token, trusted, &mut self.audit.time);
        let stamped_at = entry.timestamp_token.as_ref().map(stamp).transpose()?.flatten();
        if stamped_at.is_none() {
            self.unstamped.add(&entry, entry.timestamp);
        }
        match exhibit.revocation {
            None => self.anchored_at = stamped_at,
            Some(_) => self.revoked_at = stamped_at.or(Some(entry.timestamp)),
        }
        Ok(Seen { entry, statements: Vec::new(), disclosed: Default::default() })
    }

    fn checkpoint(
        &mut self,
        Checkpoint { note, timestamp_token }: &Checkpoint,
    ) -> Result<(), Fault> {
        let position = self.position();
        let what = format!("the checkpoint at {position} entries");
        let head = self.trust.host.log_key.open(note);
        let head = head.ok_or_else(|| {
            Kind::CheckpointInvalid.because(format_args!("{what} is not signed by the log"))
        })?;
        if head.tree_size > position {
            return Err(Kind::EntryMissing.of_entry(position, "is missing"));
        } else if head != self.tree.head() {
            return Err(Kind::CheckpointInvalid
                .because(format_args!("{what} is not over the entries and hashes before it")));
        }
        if let Some(token) = timestamp_token {
            self.unstamped.stamp(
                (&what, note),
                token,
                self.trust.authorities.as_ref(),
                &mut self.audit.time,
            )?;
        }
        self.audit.checkpoints += 1;
        self.is_complete = head == self.contents.head;
        Ok(())
    }

    /// What is wrong if the bundle ends here.
    pub fn check_end(&self) -> Result<(), Fault> {
        let short = self.chains.iter().find(|chain| chain.length != chain.listed.entries);
        if !self.is_complete {
            let (has, all) = (self.audit.entries, self.contents.entries());
            let fault = match has < all {
                true => Kind::CutOff.of_entry(
                    self.position(),
                    format_args!("and all after it are cut off; {has} of {all} entries are there"),
                ),
                false => Kind::CutOff.because("the last checkpoint is cut off"),
            };
            return Err(fault);
        }
        match (self.awaited.first(), short) {
            (Some(listed), _) => Err(self.left_out(listed)),
            (_, Some(chain)) => Err(Kind::CutOff.of_entry(
                chain.listed.last,
                format_args!(
                    "is cut off; {} of {} entries of {} are there",
                    chain.length,
                    chain.listed.entries,
                    chain.name()
                ),
            )),
            (None, None) => Ok(()),
        }
    }

    pub fn into_audit(self, fault: Option<Fault>) -> Audit {
        let mut audit = Audit { fault, receipt: Some(self.authority.receipt), ..self.audit };
        audit.time.unstamped_entries += self.unstamped.count();
        audit.enforcers.insert(self.contents.enforcer);
        for chain in self.chains {
            audit.refused_launches +=
                if chain.listed.session_id.is_none() { chain.length } else { 0 };
            audit.sessions.extend(chain.session);
        }
        if audit.fault.is_none() {
            audit.caveats = caveats::of(&audit, &self.contents);
            audit.links = links::of(&audit);
        }
        Audit { contents: Some(self.contents), ..audit }
    }
}
