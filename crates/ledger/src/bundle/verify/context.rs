//! What a chain of actions is checked against.

use jiff::Timestamp;

use super::Trust;
use super::authority::Authority;
use crate::bundle::Contents;

pub struct Context<'a> {
    pub trust: &'a Trust,
    pub contents: &'a Contents,
    pub authority: &'a Authority,
    /// The time in the anchor's own timestamp, if that has been verified.
    pub anchored_at: Option<Timestamp>,
    /// When the revocation was logged, if it has been seen.
    pub revoked_at: Option<Timestamp>,
}
