//! All that the core knows of sessions, in one [`Registry`]. Nothing here touches the disk.

mod approval_rules;
mod decision;
mod describe;
mod ids;
mod kept_receipt;
mod notes;
mod pending;
mod registry;
mod session;
mod shared_names;
mod tool_calls;

pub use self::approval_rules::ApprovalRules;
pub use self::decision::Decision;
pub use self::ids::new_id;
pub use self::notes::{Notes, Rehearsal};
pub use self::pending::PendingEvents;
pub use self::pending::without_repeats;
pub use self::registry::{Registry, has_ended};
pub use self::session::{Beginning, Session, Summary};
pub use self::tool_calls::{Stage, Subject, ToolCalls};
