//! Deciding what applications ask about, such as tool calls (sections 6 and 9).
//!
//! A decision takes only the registry's lock, and never waits for the disk. The production profile
//! waits for it before it answers.

pub mod answers;
mod decide;
mod quorum;
mod ruling;

pub use self::decide::{decide, inquire, permits};
