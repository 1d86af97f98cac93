//! The directories of approvers that have been published on this host. Each is believed only by the
//! receipts that pin its key.

use drp_protocol::ep::{Approvals, Directory, Head};
use drp_protocol::reason::{Reason, Refused};

use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::log::Writer;

/// How many one user may be the first to publish.
const PER_USER: u64 = 16;

/// Keeps a directory, unless a later state of it is known.
pub fn publish(daemon: &Daemon, uid: u32, directory: &Directory) -> Result<Head, Refused> {
    let log = daemon.log.lock();
    let (ledger, head) = (log.ledger(), directory.head());
    match ledger.directory(directory.key()).map_err(log_failure)?.as_ref().map(Directory::head) {
        Some(known) if known == head => {}
        Some(known) if known.directory_sequence >= head.directory_sequence => {
            return Err(Reason::InvalidDirectory.because(format_args!(
                "this host has state {} of that directory, and this is another at {}; change the latest file",
                known.directory_sequence, head.directory_sequence
            )));
        }
        None if uid != 0 && ledger.directories_of(uid).map_err(log_failure)? >= PER_USER => {
            return Err(Reason::ResourcesExhausted
                .because(format_args!("a user may publish {PER_USER} directories; ask root")));
        }
        _ => ledger.keep_directory(directory, uid).map_err(log_failure)?,
    }
    Ok(head.clone())
}

/// The latest state of the one that a receipt pins.
pub fn pinned(log: &Writer<'_>, approvals: &Approvals) -> Result<Directory, Refused> {
    let known = log.ledger().directory(&approvals.directory_key).map_err(log_failure)?;
    known
        .filter(|known| known.head().directory_sequence >= approvals.directory_sequence)
        .ok_or_else(|| {
            Reason::InvalidDirectory.because(
            "this host lacks the receipt's directory of approvers, or has an earlier state of it; \
             run `drpctl ep directory publish FILE`",
        )
        })
}
