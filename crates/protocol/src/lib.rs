//! The Delegation Receipt Protocol (draft-nelson-agent-delegation-receipts-04) as pure functions.
//! Nothing here reads a file or a clock: time and keys are arguments.
//!
//! | Draft | Module |
//! |---|---|
//! | 4.1, 4.2: the receipt | [`receipt`], [`scope`], [`hosts`], [`enforcer`], [`environment`], [`json`] |
//! | 4.3: signing | [`keys`], [`signed`], [`webauthn`] |
//! | 5: the log | [`log`], [`attempt`], [`merkle`] |
//! | 6: the seven checks | [`verify`], [`compile`], [`reason`] |
//! | 6.3: micro-receipts | [`micro`] |
//! | 7: model state | [`model`] |
//! | 9: session state | [`tool_calls`] |
//! | 10: delegation | [`delegation`] |
//! | 11.1: revocation | [`revocation`] |
//! | 11.3: the token | [`token`] |
//!
//! [`acta`] is the signed decision receipts of draft-farley-acta-signed-receipts-02, and
//! [`statement`] says which of them drp writes. [`ep`] is the approvals of
//! draft-schrock-ep-authorization-receipts-01.

#![forbid(unsafe_code)]

pub mod acta;
pub mod api;
pub mod attempt;
pub mod compile;
pub mod delegation;
pub mod digest;
pub mod dpop;
pub mod enforcer;
pub mod environment;
pub mod ep;
pub mod hosts;
pub mod json;
pub mod keys;
pub mod log;
pub mod merkle;
pub mod micro;
pub mod model;
mod model_state;
mod probes;
pub mod reason;
pub mod receipt;
pub mod revocation;
pub mod scope;
pub mod signed;
pub mod statement;
pub mod text;
mod time_status;
pub mod token;
pub mod tool_calls;
mod tool_policy;
pub mod trust;
pub mod verify;
pub mod version;
pub mod webauthn;

#[doc(hidden)]
pub use self::tool_calls as gate;
