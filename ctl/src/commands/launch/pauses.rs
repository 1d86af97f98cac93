//! Telling the user when the session is frozen, which would otherwise look like a hang.

use std::fs::{self, File};
use std::os::unix::fs::FileExt as _;

use drp_client::Daemon;
use drp_common::cgroups::{HIERARCHY, path_in};
use rustix::event::{PollFd, PollFlags, poll};

use crate::output;

/// Returns when the session's cgroup is gone.
pub fn report(daemon: &Daemon, session: &str, member: u32) -> Option<()> {
    let membership = fs::read_to_string(format!("/proc/{member}/cgroup")).ok()?;
    let events = File::open(format!("{HIERARCHY}/{}/cgroup.events", path_in(&membership)?)).ok()?;
    let mut text = [0; 64];
    loop {
        let length = events.read_at(&mut text, 0).ok()?;
        if str::from_utf8(&text[..length]).ok()?.contains("populated 1\nfrozen 1") {
            explain(daemon, session);
        }
        poll(&mut [PollFd::new(&events, PollFlags::PRI)], None).ok()?;
    }
}

pub fn explain(daemon: &Daemon, session: &str) {
    let own =
        daemon.sessions().unwrap_or_default().into_iter().filter(|one| one.session_id == session);
    own.filter_map(|one| one.paused)
        .for_each(|why| output::note(format_args!("session {session} is paused: {why}")));
}
