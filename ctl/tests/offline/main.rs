//! The commands that need neither a daemon nor root.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

mod acta;
mod approvals;
mod audit;
mod collateral;
mod delegation;
mod enforcers;
mod home;
mod pins;
mod presets;
mod quotes;
mod receipts;
mod review;
mod tools;
mod trust;
mod vectors;
