//! Receipts, log entries and quotes, in words for a person.

pub mod approvals;
pub mod denials;
pub mod difference;
pub mod log;
pub mod model;
pub mod pins;
pub mod quote;
pub mod receipt;
pub mod remedy;
pub mod review;
pub mod rows;
pub mod session;
mod suggested_paths;
pub mod tools;
