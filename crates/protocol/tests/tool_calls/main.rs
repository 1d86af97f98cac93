//! Section 9, number by number; and who an agent is.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod identity;
mod scanning;
mod sessions;
