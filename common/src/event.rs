//! The record of a decision in a ring buffer: a [`Header`], then the name of what it was about.

use crate::verdict::{Operation, Refusal};

/// What the name after a [`Header`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(u8)]
pub enum Subject {
    /// The path of a file; only its end, when the whole could not be resolved.
    File = 1,
    /// The path of a Unix socket.
    UnixSocket,
    /// A key of [`peer`](crate::peer).
    Peer,
    /// A process outside the session. There is no name.
    Process,
    /// A socket that is neither TCP, UDP nor Unix, or that was made outside the session.
    ForeignSocket,
    /// An abstract Unix socket made outside the session.
    AbstractSocket,
    /// The mount table, the root directory, or subvolumes.
    Mounts,
    /// The `bpf` system call.
    Bpf,
    /// Any action at all: the session has been revoked or stopped, or has expired.
    Session,
    /// A packet that would not go straight to its destination.
    Route,
    /// A call on the daemon or its relay.
    Daemon,
    /// The path of a file that would become set-uid or set-gid.
    SetId,
    /// The path of a file, if it is known, that was sent an `ioctl` which is not on the allow list.
    Ioctl,
    /// Input to a terminal, or its line discipline.
    Terminal,
    /// io_uring.
    IoUring,
    /// The kernel's keyrings.
    Keyring,
    /// A user namespace other than the caller's own.
    UserNamespace,
    /// A cgroup other than the session's.
    Cgroup,
    /// System V message queues, semaphores and shared memory that the session did not make.
    SystemV,
    /// Performance counters, or the kernel's log.
    HostActivity,
    /// userfaultfd.
    Userfaultfd,
    /// The start of a program by a process that is being traced.
    TracedExec,
}

impl Subject {
    const ALL: [Self; 22] = [
        Self::File,
        Self::UnixSocket,
        Self::Peer,
        Self::Process,
        Self::ForeignSocket,
        Self::AbstractSocket,
        Self::Mounts,
        Self::Bpf,
        Self::Session,
        Self::Route,
        Self::Daemon,
        Self::SetId,
        Self::Ioctl,
        Self::Terminal,
        Self::IoUring,
        Self::Keyring,
        Self::UserNamespace,
        Self::Cgroup,
        Self::SystemV,
        Self::HostActivity,
        Self::Userfaultfd,
        Self::TracedExec,
    ];
}

/// The outcome of an action that was not refused.
pub const ALLOWED: u8 = 0;

/// The fixed part of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Header {
    /// The session's cgroup.
    pub cgroup: u64,
    /// The time on the boot clock, in nanoseconds.
    pub time: u64,
    /// The process, or 0 for a packet.
    pub pid: u32,
    /// The length of the name.
    pub length: u32,
    /// What the name is.
    pub subject: Subject,
    /// What was attempted.
    pub operation: Operation,
    /// The [`Refusal`], or [`ALLOWED`].
    pub outcome: u8,
    /// Non-zero if a boundary denies the operation, which [`Refusal::NotInScope`] does not say.
    pub is_bounded: u8,
    /// Zero.
    pub reserved: [u8; 4],
}

/// Splits a record into its header, its refusal if it has one, and its name. `None` if it is not a
/// record.
pub fn parse(record: &[u8]) -> Option<(Header, Option<Refusal>, &[u8])> {
    let (cgroup, rest) = record.split_first_chunk()?;
    let (time, rest) = rest.split_first_chunk()?;
    let (pid, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (&[subject, operation, outcome, is_bounded], rest) = rest.split_first_chunk()?;
    let (&reserved, name) = rest.split_first_chunk()?;
    let header = Header {
        cgroup: u64::from_ne_bytes(*cgroup),
        time: u64::from_ne_bytes(*time),
        pid: u32::from_ne_bytes(*pid),
        length: u32::from_ne_bytes(*length),
        subject: Subject::ALL.into_iter().find(|&known| known as u8 == subject)?,
        operation: Operation::ALL.into_iter().find(|&known| known as u8 == operation)?,
        outcome,
        is_bounded,
        reserved,
    };
    let refusal = match outcome {
        ALLOWED => None,
        _ => Some(Refusal::ALL.into_iter().find(|&known| known as u8 == outcome)?),
    };
    Some((header, refusal, name.get(..header.length as usize)?))
}

const _: () = assert!(size_of::<Header>() == 32, "`parse` reads the fields with no gaps");
