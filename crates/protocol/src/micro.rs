//! Micro-receipts (section 6.3): the user's signature on one action, once, for one running session.

use drp_common::maps::Permit;
use drp_common::relay::DNS_PORT;
use drp_common::verdict::Operation::{self, Connect, Create};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::scope::{Action, Endpoint, Resource, Rules, Verb};
use crate::signed::Signed;
use crate::text::excerpt;
use crate::version::V1;

/// The body of a micro-receipt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct MicroReceipt {
    /// The format.
    pub version: V1,
    /// The receipt that the session runs under.
    pub parent_receipt_hash: Digest,
    /// The session.
    pub session_id: String,
    /// The request that it answers. The daemon chose this, and takes one answer to it.
    pub request_id: String,
    /// An entry with no wildcard.
    pub action: String,
    /// For an action that was held for its risk, the digest of its payload.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload_hash: Option<Digest>,
    /// When it lapses, unless it has been used.
    pub not_after: Timestamp,
}

/// Who lets the action through.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// The kernel, for this path or key of a peer.
    Kernel(Operation, Vec<u8>),
    /// The relay, for this host name and port.
    Relay(Endpoint),
    /// The daemon, when an application asks.
    ToolCall,
}

impl Target {
    /// The name that [`Self::ToolCall`] was released under.
    #[doc(hidden)]
    #[expect(non_upper_case_globals, reason = "it stands for a variant")]
    pub const Gate: Self = Self::ToolCall;
}

impl MicroReceipt {
    /// The body and its action, if the user behind `receipt` signed it for this session.
    pub fn verify<'a>(
        signed: &'a Signed<Self>,
        receipt: &Receipt,
        session: &str,
    ) -> Result<(&'a Self, Action), Refused> {
        let body = signed.verify(receipt.user()).ok_or_else(|| {
            invalid(format_args!(
                "only the user's key ({}) can approve; name that key with --key",
                receipt.user().thumbprint()
            ))
        })?;
        if body.parent_receipt_hash != receipt.id() || body.session_id != session {
            return Err(invalid("it is for another receipt or session"));
        }
        Ok((body, parse(&body.action)?))
    }
}

/// Reads the action of a request.
pub fn parse(action: &str) -> Result<Action, Refused> {
    action.parse().map_err(|error| {
        invalid(format_args!("`{}` cannot be asked for: {error}", excerpt(action)))
    })
}

/// How `action` would be let through, unless no micro-receipt can do that under these rules.
pub fn target(action: &Action, rules: &Rules) -> Result<Target, Refused> {
    if let Some(boundary) = rules.boundary_for(action) {
        return Err(Reason::ActionExplicitlyDenied.because(format_args!(
            "the boundary {boundary} denies it, and no micro-receipt lifts one"
        )));
    }
    let entry = action.entry();
    let target = match (&entry.resource, &entry.verb) {
        (Resource::Application { .. }, _) => Some(Target::ToolCall),
        (_, Verb::Application(_) | Verb::Kernel(Create)) | (Resource::Program(_), _) => None,
        (Resource::Network(peer), Verb::Kernel(Connect)) if peer.as_port() == Some(DNS_PORT) => {
            None
        }
        (Resource::Network(peer), _) if entry.resource.names_a_host() => {
            (!entry.is_beyond_the_relay()).then(|| Target::Relay(peer.clone()))
        }
        (Resource::Network(peer), &Verb::Kernel(operation)) => {
            peer.key(operation == Connect).map(|key| Target::Kernel(operation, key))
        }
        (Resource::File(glob) | Resource::Unix(glob), &Verb::Kernel(operation)) => glob
            .as_path()
            .filter(|path| path.len() <= Permit::NAME_MAX)
            .map(|path| Target::Kernel(operation, path)),
    };
    target.ok_or_else(|| {
        invalid(format_args!(
            "a micro-receipt is for a path of up to {} bytes, or a peer that is no DNS server; \
             write the action as `drpctl why` shows it",
            Permit::NAME_MAX
        ))
    })
}

fn invalid(cause: impl std::fmt::Display) -> Refused {
    Reason::InvalidMicroReceipt.because(cause)
}
