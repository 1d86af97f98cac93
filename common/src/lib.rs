//! What the kernel programs and user space must agree on: the layout of maps and events, and the
//! decision itself. The kernel and `drpctl check` both decide by calling this crate.

#![no_std]
#![forbid(unsafe_code)]

pub mod automaton;
pub mod cgroups;
pub mod event;
pub mod hashing;
pub mod layout;
pub mod makers;
pub mod maps;
pub mod peer;
pub mod relay;
pub mod verdict;

/// The longest path that can be decided, in bytes. It equals the kernel's `PATH_MAX`.
pub const PATH_MAX: usize = 4096;

/// The capabilities that a session may hold, as a mask: `CHOWN`, `DAC_OVERRIDE`, `FOWNER`,
/// `FSETID`, `KILL`, `SETGID`, `SETUID` and `NET_BIND_SERVICE`. None of them gets past a hook.
pub const SESSION_CAPABILITIES: u64 = 0b100_1111_1011;
