//! Approval of single actions by named people (draft-schrock-ep-authorization-receipts-01).
//!
//! | Draft | Item |
//! |---|---|
//! | 2: policies | [`Policy`], and [`Gates`] for those of one receipt |
//! | 3, 4: the action, contexts, the attestation | [`Request`] |
//! | 5.1, 5.3: keys and signoffs | [`Key`], [`Signoff`] |
//! | 5.2: the directory | [`Directory`] |
//! | 6.1, 7: the state machine | [`Attempt`] |
//! | 6.2, 6.3: Trust Receipts | [`tree`], [`verify`] |
//! | 8: delegated approvers | [`Mandate`] |
//! | 11.3: rendering | [`Policy::render`] |

mod attempt;
mod condition;
mod directory;
mod gates;
mod keys;
mod mandate;
mod policy;
pub mod profile;
mod request;
mod signoff;
pub mod tree;
pub mod verify;

pub use self::attempt::{Answer, Attempt, Change, State, Step};
pub use self::condition::Condition;
pub use self::directory::{Directory, Enrolment, Head, Inclusion};
pub use self::gates::{Approvals, Gated, Gates, Pinned};
pub use self::keys::{Class, Key, SoftwareKey};
pub use self::mandate::{Grant, Mandate};
pub use self::policy::{Piece, Policy, Rule};
pub use self::request::{ActionObject, Attestation, Enforcement, Opening, Request, Trigger};
pub use self::signoff::{Proof, Signoff};
