//! What the kernel programs and user space must agree on: the layout of maps and events, and the
//! decision itself. The kernel and `drpctl check` both decide by calling this crate.

#![no_std]
#![forbid(unsafe_code)]

pub mod automaton;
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
