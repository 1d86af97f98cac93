//! The flags that several commands share.

pub mod approvals;
pub mod grants;
pub mod issuing;
pub mod key;
pub mod limits;
pub mod parse;
pub mod pins;
pub mod quote;
pub mod receipt;
pub mod shared_log;
pub mod tools;
