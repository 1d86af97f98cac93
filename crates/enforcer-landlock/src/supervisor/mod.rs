//! The supervisor: one process for a session and its sub-agents, which carries out their system calls.
//!
//! | Thread | Does |
//! |---|---|
//! | [main](reaper) | Reaps orphans, [traces](tracer) new programs and paused sessions, and tells the launcher of the command |
//! | [orders](obey) | What the daemon says |
//! | [workers] | Answer calls. One that may block gets a thread of its own |
//! | [sockets](sockets::upkeep) | Forwards datagrams, and lets go of closed sockets |

mod address;
mod blocking;
mod call;
mod datagrams;
mod exec;
mod files;
mod ipc;
mod ipc_table;
mod lease;
mod makers;
mod names;
mod obey;
mod processes;
mod reaper;
mod resolve;
mod routes;
mod sandbox;
mod socket_table;
mod sockets;
mod state;
mod streams;
mod tracer;
mod unchecked;
mod workers;

use anyhow::Result;
use drp_privsep::Channel;
use nix::sys::signal::SigSet;

pub use self::routes::filter;
use self::state::Supervisor;
pub use self::state::{ApiSocket, RenameStandIn, Setup};
use crate::sys::process as sys;

/// Returns when the session's last process has gone.
pub fn run(setup: Setup, launcher: &Channel) -> Result<()> {
    // It shares the command's process group, so the terminal's signals come here too.
    SigSet::all().thread_set_mask()?;
    sys::interrupt_on(blocking::TICK)?;
    nix::sys::prctl::set_name(c"drp-supervisor")?;
    // After a panic nothing can be trusted, and without a supervisor nothing is allowed.
    std::panic::set_hook(Box::new(|_| sys::exit(101)));

    let supervisor: &'static Supervisor = Box::leak(Box::new(Supervisor::new(setup)?));
    std::thread::Builder::new().spawn(move || obey::run(supervisor))?;
    reaper::run(supervisor, launcher)
}
