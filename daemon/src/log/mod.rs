//! The host's log, its one [`Writer`], and the files beside it that guard against its loss.

mod head;
mod reserve;
mod revocations;
pub mod session_files;
mod set_aside;
mod shared;
mod writer;

pub use self::revocations::{Unlogged, is_stronger};
pub use self::set_aside::set_aside;
pub use self::shared::{Log, stalled};
pub use self::writer::{Writer, anchored_receipt};
