//! Receipts, log entries and quotes, in words for a person.

pub mod approvals;
pub mod log;
pub mod model;
pub mod pins;
pub mod quote;
pub mod receipt;
pub mod remedy;
pub mod session;
pub mod tools;
