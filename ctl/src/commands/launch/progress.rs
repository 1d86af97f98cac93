//! Showing how far the daemon has come with hashing the model.

use std::os::fd::BorrowedFd;

use drp_client::Daemon;
use drp_protocol::api::Progress;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::input::model::progress_bar;

const INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// Returns when the child has been confined, or refused.
pub fn show(daemon: &Daemon, outcome: BorrowedFd<'_>) {
    let bar = progress_bar();
    while !bar.is_hidden()
        && poll(&mut [PollFd::new(&outcome, PollFlags::IN)], Some(&INTERVAL)) == Ok(0)
    {
        if let Ok(Some(Progress { done, total })) = daemon.measuring() {
            bar.set_length(total);
            bar.set_position(done);
        }
    }
}
