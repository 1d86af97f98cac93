//! The system calls that no crate in use wraps safely. All of this crate's `unsafe` is here.

#![expect(unsafe_code, reason = "this is the boundary with the kernel")]

pub mod files;
pub mod ipc;
pub mod notify;
pub mod process;
pub mod shared;

use rustix::io::{Errno, Result};

/// The result of a C library call that sets `errno`.
fn checked(result: impl Into<i64>) -> Result<i64> {
    match result.into() {
        -1 => Err(Errno::from_raw_os_error(nix::errno::Errno::last_raw())),
        value => Ok(value),
    }
}
