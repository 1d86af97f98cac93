//! Black-box tests of `drpd` and `drpctl` against a real kernel. They run as root, in a guest
//! or, under the landlock enforcer, in namespaces of their own.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

#[macro_use]
extern crate drp_needs;

mod agreement;
mod approvals;
mod attestation;
mod caches;
mod callers_limits;
mod coding;
mod containment;
mod decisions;
mod delegation;
mod descriptors;
mod discovery;
mod evidence;
mod exec;
mod faults;
mod files;
mod fleet;
mod harness;
mod hashing;
mod launch;
mod lifecycle;
mod load;
mod loader;
mod log_faults;
mod mcp;
mod micro_receipts;
mod models;
mod moves;
mod names;
mod network;
mod ordinary;
mod own_files;
mod own_launcher;
mod passkeys;
mod privileges;
mod quorum;
mod races;
mod read_only;
mod real_work;
mod refusals;
mod run;
mod run_protections;
mod supervisor;
mod systemd;
mod tool_calls;
mod unfit_kernels;
mod user_daemon;
mod why;
