//! From the enforcer's and the relay's decisions to the log.
//!
//! Signing and writing an entry takes longer than the action that it records. So one task moves
//! decisions into each session's pending events, and another [writes](writer) from there.

pub mod checkpoints;
pub mod degraded;
pub mod intake;
pub mod writer;
