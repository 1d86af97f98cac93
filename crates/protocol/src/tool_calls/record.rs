//! What the log keeps of a session's state. It is enough to take that up again after a restart.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::risk::{Anomaly, Signal};
use super::scan::Sensitivity;
use super::{Thousandths, Tier};
use crate::acta::manifest::Agent;
use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::signed::Signed;
use crate::version::V1;

/// A session's trust at one step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    /// The step, from 1.
    pub step: u64,
    /// The trust after it.
    pub trust: Thousandths,
}

/// The particulars of an application's action.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Call {
    /// Where it left the session.
    #[serde(flatten)]
    pub mark: Mark,
    /// The digest of the canonical payload, which is not kept.
    pub payload_hash: Digest,
    /// The payload's level.
    pub sensitivity: Sensitivity,
    /// Where it is sent, as far as is known.
    pub domains: BTreeSet<String>,
    /// `None` if it was refused before it was scored, or is the release of one that was held.
    pub score: Option<Thousandths>,
    /// What added to that.
    pub signals: Vec<Signal>,
    /// What it cost trust for.
    pub anomalies: Vec<Anomaly>,
    /// Who asked.
    pub agent: Option<Agent>,
    /// Their tier.
    pub tier: Tier,
    /// The least that the action is for.
    pub required_tier: Tier,
    /// Whether the caller goes ahead whatever is decided.
    pub shadow: bool,
    /// Whether a gateway asked, and not the session itself.
    pub gateway: bool,
    /// The request under which it is held for the user, or was released by them.
    pub request_id: Option<String>,
    /// The request under which it waits for a policy's approvers, or was released by them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval_id: Option<String>,
}

/// The user's word that a suspended session may go on.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Resumption {
    /// The format.
    pub version: V1,
    /// The session.
    pub session_id: String,
    /// The [step](Mark::step) at which it was suspended, so that this serves once.
    pub resumes: u64,
    /// When it was signed.
    pub resumed_at: Timestamp,
}

impl Resumption {
    /// Checks that the user behind `receipt` signed it for this suspension, if there is one.
    pub fn verify(
        signed: &Signed<Self>,
        receipt: &Receipt,
        session: &str,
        suspension: Option<u64>,
    ) -> Result<(), Refused> {
        let cause = match signed.verify(receipt.user()) {
            None => format!(
                "only the user's key ({}) can resume it; name that key with --key",
                receipt.user().thumbprint()
            ),
            Some(_) if suspension.is_none() => "the session is not suspended".to_owned(),
            Some(body)
                if (body.session_id.as_str(), Some(body.resumes)) != (session, suspension) =>
            {
                "it is for another suspension".to_owned()
            }
            Some(_) => return Ok(()),
        };
        Err(Reason::InvalidResumption.because(cause))
    }
}

/// The Data Flow Receipt of section 7.1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataFlow {
    /// The levels of all payloads, whether or not they went ahead.
    pub seen: BTreeSet<Sensitivity>,
    /// Where those went that did.
    pub flows: Vec<Flow>,
}

/// Payloads of one level that went to one place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flow {
    /// The level.
    pub sensitivity: Sensitivity,
    /// An action's resource, or a domain. `*` stands for those that were too many to list.
    pub destination: String,
    /// How many.
    pub count: u64,
}
