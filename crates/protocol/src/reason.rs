//! Why something was refused: a code for programs and a sentence for people (section 6.3).

use std::fmt;

use drp_common::verdict::Refusal;
use serde::{Deserialize, Serialize};

/// A reason code. Its name in upper snake case is part of the interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Reason {
    /// The receipt has been revoked.
    ReceiptRevoked,
    /// The signature or the id does not match the body.
    InvalidSignature,
    /// The signature is good, but the key is not trusted for the caller.
    UntrustedSigner,
    /// The receipt's time window has ended.
    ReceiptExpired,
    /// The receipt's time window has not begun.
    ReceiptNotYetValid,
    /// The production profile needs a time that a timestamp authority vouches for.
    UnverifiedTimestamp,
    /// No entry of the scope grants the action.
    ActionNotInScope,
    /// A boundary denies the action.
    ActionExplicitlyDenied,
    /// The program's hash is not one that the receipt lists.
    ExecutionHashMismatch,
    /// The instructions are not the signed ones.
    OperatorInstructionsMismatch,
    /// Revocation cannot be checked: the shared log has not been heard from for too long.
    RevocationsStale,
    /// The shared log has contradicted itself.
    LogForked,
    /// The text is not a receipt.
    MalformedReceipt,
    /// A scope entry or boundary cannot be parsed or enforced.
    UnenforceableScope,
    /// The host's measurement is not the one in the receipt.
    TeeMeasurementMismatch,
    /// The platform gave no quote.
    QuoteUnavailable,
    /// The model state is not the committed one, and the receipt is blocked.
    MaliciousModelSubstitution,
    /// The model's version has changed, and the user has yet to accept that.
    ProviderUpdateDetected,
    /// The launch needs a commitment to a model state, and there is none.
    ModelNotCommitted,
    /// The model or the instructions cannot be measured or watched.
    ModelUnavailable,
    /// The commitment is not the operator's, or is not for this receipt.
    InvalidCommitment,
    /// The reauthorization is not the user's, or does not answer the block.
    InvalidReauthorization,
    /// A delegated receipt has something that its parent lacks, or is signed by another key than
    /// that names.
    ParentScopeViolation,
    /// It has all that its parent has.
    ScopeNotStrictSubset,
    /// It is too many hand-offs away from the user.
    MaxDepthExceeded,
    /// No micro-receipt can be had for the action, or this one is not the user's answer to a request.
    InvalidMicroReceipt,
    /// The last request for one was too short a time ago.
    RequestTooSoon,
    /// A decision was asked for from outside any session.
    NotInSession,
    /// The action's score is at or past the threshold for blocking (section 9).
    SessionRiskThresholdExceeded,
    /// It is at or past that for approval, so it is held for the user; or a policy has it wait for
    /// its approvers.
    ApprovalRequired,
    /// The user declined it or did not answer in time, or the caller withdrew it.
    ApprovalRefused,
    /// The approval has been used, denied or has lapsed, and is presented again.
    ApprovalReplayed,
    /// A signoff is not that of someone who may approve the request, or not for this request.
    InvalidSignoff,
    /// The approvers' directory is missing, outdated or not the organization's.
    InvalidDirectory,
    /// A Trust Receipt does not hold.
    InvalidTrustReceipt,
    /// The session's trust is too low for any action.
    SessionSuspended,
    /// The resumption is not the user's, or does not answer the suspension.
    InvalidResumption,
    /// The receipt limits how often the action may be done.
    RateLimitExceeded,
    /// The receipt keeps it for agents of a higher tier.
    TierInsufficient,
    /// A request does not prove that it is the agent's whose manifests it has.
    InvalidProof,
    /// The revocation is not signed by the key that signed the receipt.
    InvalidRevocation,
    /// The calling process is not in a state in which it can be confined.
    CallerNotConfinable,
    /// The session was stopped.
    SessionStopped,
    /// A rename or link would give a file a right that it lacked.
    MoveWouldWidenRights,
    /// The path is longer than `PATH_MAX`.
    PathTooLong,
    /// The object has no name that the session can see.
    PathUnresolved,
    /// The kernel could not hash the program.
    ProgramHashUnavailable,
    /// No receipt can grant the action.
    ActionNeverGranted,
    /// A table or pool is full, or the session has used its share of one.
    ResourcesExhausted,
    /// The session has as much memory, or as many processes, as its receipt allows.
    LimitReached,
    /// A granted name leads to a loopback, link-local or private address that is not granted.
    PrivateAddress,
    /// What the session sent names another host than the granted one, or hides which.
    HostNameMismatch,
    /// The relay, which serves DNS and host names, is not running.
    RelayUnavailable,
    /// The log cannot be read or written.
    LogUnavailable,
    /// What the log holds is not what was appended.
    LogDamaged,
    /// The request is not one that the daemon understands.
    BadRequest,
    /// The agent's manifests are not signed by its key, or do not form a chain.
    InvalidManifest,
    /// Only root may ask for this.
    NotPermitted,
    /// There is no such session or receipt for this caller.
    NotFound,
    /// Something failed in the daemon or on its host.
    InternalError,
}

impl Reason {
    /// Which of the seven checks of section 6.1 failed, if one did.
    pub const fn check(self) -> Option<u8> {
        Some(match self {
            Self::ReceiptRevoked => 1,
            Self::InvalidSignature | Self::UntrustedSigner => 2,
            Self::ReceiptExpired | Self::ReceiptNotYetValid | Self::UnverifiedTimestamp => 3,
            Self::ActionNotInScope => 4,
            Self::ActionExplicitlyDenied => 5,
            Self::ExecutionHashMismatch => 6,
            Self::OperatorInstructionsMismatch => 7,
            _ => return None,
        })
    }

    /// A refusal for this reason.
    pub fn because(self, message: impl fmt::Display) -> Refused {
        Refused { reason: self, check: self.check(), message: message.to_string() }
    }
}

impl From<Refusal> for Reason {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Revoked => Self::ReceiptRevoked,
            Refusal::Expired => Self::ReceiptExpired,
            Refusal::NotInScope => Self::ActionNotInScope,
            Refusal::Boundary => Self::ActionExplicitlyDenied,
            Refusal::HashMismatch => Self::ExecutionHashMismatch,
            Refusal::Unconfirmed => Self::RevocationsStale,
            Refusal::Stopped => Self::SessionStopped,
            Refusal::WouldWiden => Self::MoveWouldWidenRights,
            Refusal::PathTooLong => Self::PathTooLong,
            Refusal::Unresolved => Self::PathUnresolved,
            Refusal::HashUnavailable => Self::ProgramHashUnavailable,
            Refusal::NeverGranted => Self::ActionNeverGranted,
            Refusal::Busy => Self::ResourcesExhausted,
            Refusal::NoRelay => Self::RelayUnavailable,
            Refusal::Unrecorded => Self::LogUnavailable,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// A refusal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Refused {
    /// The code.
    pub reason: Reason,
    /// [`Reason::check`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub check: Option<u8>,
    /// The cause and, where there is one, the remedy.
    pub message: String,
}
