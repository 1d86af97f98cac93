//! The log, its timestamps and its bundles, through the public interface.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod approvals;
mod bundles;
mod calls;
mod crashes;
mod enforcers;
mod lying_hosts;
mod micro_receipts;
mod platforms;
mod scene;
mod store;
mod tampering;
mod timestamps;
