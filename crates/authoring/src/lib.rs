//! Drafting and signing receipts, as `drpctl issue` does, with no terminal.
//!
//! [`Grants`] says what the agent may do. A [`Draft`] resolves that against this machine, and adds
//! the default grants and boundaries. [`signing::sign`] checks the terms and signs them.
//!
//! ```no_run
//! use std::path::Path;
//!
//! use drp_authoring::{Draft, Grants, SignedDuration, files, signing};
//!
//! # fn main() -> anyhow::Result<()> {
//! let key_file = files::own_file("key")?;
//! let grants = Grants { preset: vec!["coding".into()], ..Grants::default() };
//! let mut draft = Draft::new(&grants, &key_file, Path::new(files::DEFAULT_RECEIPT))?;
//! let window = signing::window_from_now(SignedDuration::from_hours(2))?;
//! let terms = draft.terms("Fix the failing test.".into(), window);
//! let receipt = signing::sign(&mut draft, &terms, &key_file)?;
//! # Ok(()) }
//! ```
//!
//! Relative paths, `~` and program names are resolved with this process's working directory, `HOME`
//! and `PATH`. Errors are sentences for the user, and name the flag of `drpctl issue` at fault.

#![forbid(unsafe_code)]

pub mod approvals;
mod credentials;
mod defaults;
pub mod delegation;
mod deny;
pub mod directories;
pub mod discovery;
mod draft;
pub mod files;
pub mod git;
mod git_grants;
mod grants;
mod installations;
pub mod paths;
mod peers;
pub mod preset;
pub mod programs;
mod project;
mod protections;
pub mod repository;
pub mod run;
mod secret_files;
pub mod signing;
mod ssh;
mod storage;
mod variables;

pub use jiff::SignedDuration;

pub use self::draft::{Draft, Profile};
pub use self::grants::Grants;
pub use self::project::Project;
pub use self::protections::{Protections, guards_credentials};
pub use self::storage::Storage;
pub use self::variables::Variables;
