//! What the daemon, a supervisor and its launcher say to each other.

use std::io;
use std::os::fd::OwnedFd;

use borsh::{BorshDeserialize, BorshSerialize};
use drp_enforcer::{BootTime, Grant, LeaseEnd, Permit, SandboxId};
use drp_privsep::{Channel, Message};

/// A supervisor's first message has this, and the pipe on which it reports decisions. The two sides
/// are different executables, and may be of different releases.
pub const VERSION: u32 = 1;

/// The size of that pipe, which holds about 2,500 decisions. A supervisor waits when it is full.
pub const REPORTS_BYTES: usize = 256 << 10;

/// From the daemon to a supervisor, about one sandbox.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Order {
    /// It comes with the sandbox's [counters](crate::counters).
    Create {
        grant: Box<Grant>,
        parent: Option<SandboxId>,
    },
    Enrol {
        pid: i32,
    },
    SetSyncDeadline(Option<BootTime>),
    Permit(Permit),
    UnspentPermit,
    Freeze(bool),
    EndLease(LeaseEnd),
    Remove,
}

/// Only [`Order::UnspentPermit`] is answered with a permit.
pub type Answer = Result<Option<Permit>, String>;

/// From a supervisor to its launcher.
#[derive(BorshSerialize, BorshDeserialize)]
pub enum Progress {
    /// The command's process exists. It comes with a pidfd.
    Forked(i32),
    Failed(String),
    /// The command has stopped or ended, with this status as `wait` gives it.
    Changed(i32),
    /// The daemon has paused the session.
    Paused,
}

pub fn send(
    channel: &Channel,
    value: &impl BorshSerialize,
    descriptor: Option<OwnedFd>,
) -> io::Result<()> {
    channel.send(&Message { bytes: borsh::to_vec(value)?, descriptors: Vec::from_iter(descriptor) })
}

pub fn receive<T: BorshDeserialize>(channel: &Channel) -> io::Result<(T, Option<OwnedFd>)> {
    let mut message = channel.receive()?;
    Ok((borsh::from_slice(&message.bytes)?, message.descriptors.pop()))
}
