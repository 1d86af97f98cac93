//! Approval of single actions under a receipt's policies.
//!
//! Each step of an attempt is decided under the log's lock, is on the disk before it counts, and
//! is read back from the log after a restart. So an approval is consumed before its action is
//! released, and a crash in between loses the action rather than repeating it.

mod answers;
pub mod approver_stats;
mod context;
pub mod directories;
pub mod syscalls;

pub use self::answers::{answer, consume_in_fleet, poll};
pub use self::context::{ApprovalContext, Wanted};
