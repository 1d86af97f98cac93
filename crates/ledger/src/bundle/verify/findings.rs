//! What verification finds: a fault, or the facts and what they fall short of.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use drp_protocol::acta::manifest::Agent;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::log::{Ending, Entry, TimeStatus};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::Revocation;
use drp_protocol::statement::Body;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Attested, Calls, Fault, Permits, Times};
use crate::bundle::Contents;

/// The outcome. After a fault, the rest holds only what came before it.
#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Audit {
    /// The first thing that is wrong.
    pub fault: Option<Fault>,
    /// What the evidence falls short of, each with a sentence.
    pub caveats: BTreeMap<Caveat, String>,
    /// The chain from the quotes to the decisions.
    pub links: Vec<Link>,
    /// What the daemon signed.
    pub contents: Option<Contents>,
    /// What the user signed.
    #[serde(skip)]
    pub receipt: Option<Receipt>,
    /// The receipt's revocation.
    pub revocation: Option<Revocation>,
    /// In the order of their launch.
    pub sessions: Vec<Session>,
    /// Every enforcer that the contents or an entry names.
    pub enforcers: BTreeSet<EnforcerKind>,
    /// How many launches were refused.
    pub refused_launches: u64,
    /// How many entries were verified.
    pub entries: u64,
    /// How many of them were made in degraded operation.
    pub degraded_entries: u64,
    /// The operator's reasons for that.
    pub degraded_reasons: BTreeSet<String>,
    /// How many Acta receipts.
    pub acta_receipts: u64,
    /// The keys that signed those.
    pub acta_keys: BTreeSet<String>,
    /// How many disclosed fields.
    pub disclosures: u64,
    /// How many checkpoints.
    pub checkpoints: u64,
    /// What the timestamps show.
    pub time: Times,
}

/// One link of the chain from a vendor's root to the decisions.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Link {
    /// `quote`, `keys`, `software`, `model` or `decisions`.
    pub link: &'static str,
    /// Whether hardware vouches for it in every session.
    pub hardware_backed: bool,
    /// How it holds.
    pub detail: String,
}

/// A session.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    /// Its id.
    pub session_id: String,
    /// Who launched it.
    pub uid: u32,
    /// When.
    pub started_at: Timestamp,
    /// How far that time can be relied on.
    pub time_status: TimeStatus,
    /// The platform that made its quote.
    pub platform: String,
    /// What confined it.
    pub enforcer: EnforcerKind,
    /// The measurement of each daemon that served it.
    pub mrenclaves: Vec<String>,
    /// What its quote vouches for.
    pub attested: Attested,
    /// Whether one of them crashed.
    pub saw_crash: bool,
    /// Who its manifest says that it was.
    pub agent: Option<Agent>,
    /// Its command, if that is disclosed.
    pub command: Option<Value>,
    /// Whether its reads are itemized.
    pub reads_itemized: bool,
    /// Its allowed actions in the bundle, with repeats.
    pub allowed: u64,
    /// How the different ones stand with the receipt.
    pub scope: ScopeChecks,
    /// What the user let it do beyond that.
    pub micro_receipts: Permits,
    /// What a policy's approvers let it do.
    pub approvals: super::Approvals,
    /// What its applications asked.
    pub calls: Calls,
    /// Its denials in the bundle.
    pub denials: u64,
    /// Its signed end.
    pub ending: Option<Ending>,
}

/// How many allowed actions could be held against the receipt's scope.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ScopeChecks {
    /// The scope, or a micro-receipt, grants them.
    pub granted: u64,
    /// It may, depending on what only the kernel knew.
    pub on_trust: u64,
    /// Their resource is not disclosed.
    pub undisclosed: u64,
}

impl Audit {
    /// The sum over all sessions.
    pub fn scope(&self) -> ScopeChecks {
        let sum = |part: fn(&ScopeChecks) -> u64| {
            self.sessions.iter().map(|session| part(&session.scope)).sum()
        };
        ScopeChecks {
            granted: sum(|of| of.granted),
            on_trust: sum(|of| of.on_trust),
            undisclosed: sum(|of| of.undisclosed),
        }
    }
}

/// An entry that has been verified.
pub struct Seen {
    /// The entry.
    pub entry: Entry,
    /// What its Acta receipts say.
    pub statements: Vec<Body>,
    /// Its disclosed fields.
    pub disclosed: BTreeMap<String, Value>,
}

/// Something that keeps intact evidence from passing, unless the auditor accepts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Caveat {
    /// No hardware vouches for the daemon.
    Simulated,
    /// Hardware vouches for a guest, but nothing says which software that must have been.
    Unpinned,
    /// No timestamp authority vouches for some time.
    Untimestamped,
    /// The operator had acknowledged degraded operation.
    Degraded,
    /// A session has no signed end.
    Unfinished,
    /// Some decisions were only counted, or may have been lost in a crash; or a model was not
    /// watched to the end.
    Incomplete,
    /// Tool calls that were refused went ahead all the same.
    Shadow,
    /// The user's own daemon held the keys, so the evidence proves nothing against that user.
    Rootless,
}

impl Caveat {
    /// Every caveat.
    pub const ALL: [Self; 8] = [
        Self::Simulated,
        Self::Unpinned,
        Self::Untimestamped,
        Self::Degraded,
        Self::Unfinished,
        Self::Incomplete,
        Self::Shadow,
        Self::Rootless,
    ];
}

impl fmt::Display for Caveat {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}
