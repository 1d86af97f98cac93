//! Model state (section 7): committing to a model, measuring it at a launch, and watching it.

mod commitments;
mod measure;
mod reader;
mod standing;
mod view;
mod watch;

pub use self::commitments::{commit, reauthorize};
pub use self::measure::{Admitted, admit};
pub use self::reader::{Reader, be_reader};
pub use self::standing::{block, log_waiting, standing, unblocked};
pub use self::watch::{Found, Watch};
