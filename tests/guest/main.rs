//! Black-box tests of `drpd` and `drpctl` against a real kernel. They run as root in a guest.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod agreement;
mod containment;
mod exec;
mod faults;
mod files;
mod harness;
mod launch;
mod lifecycle;
mod moves;
mod network;
mod refusals;
mod unfit_kernels;
