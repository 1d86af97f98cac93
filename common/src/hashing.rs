//! Keeping the digest of a program, so that it is read only once.
//!
//! Whoever hashes, the kernel or else the daemon, puts a [`Ticket`] on the file, makes sure that
//! nobody has it open for writing, reads it, and stores a [`Hashed`] that names the ticket. The
//! kernel takes the ticket off whenever anyone opens the file for writing or changes its
//! attributes, and believes a digest only while its ticket is there.

/// A number that the file has not had before: a random one, or the time on the boot clock.
pub type Ticket = u64;

/// The digest of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Hashed {
    /// The ticket that was on the file before it was read.
    pub ticket: Ticket,
    /// The file's size and change time, by which the daemon notices a change on a server.
    pub version: [u64; 3],
    /// The SHA-256.
    pub digest: [u8; 32],
}

/// The `ioctl` that asks whether a file with a ticket is open for writing. A hook answers it, with
/// one of the errors below, so it reaches no filesystem.
pub const ASK_FOR_WRITERS: u32 = 0xd751;
/// `ETXTBSY`.
pub const HAS_WRITERS: i32 = 26;
/// `EALREADY`.
pub const HAS_NO_WRITERS: i32 = 114;
