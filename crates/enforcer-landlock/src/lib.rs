//! The landlock enforcer, which needs no privileges and no user namespace.
//!
//! A launcher [forks](launch::fork) a *supervisor*, which forks the command. The command gives up all
//! access to files and TCP with Landlock, and installs a seccomp filter that stops each system call
//! that names a file, a peer or a process. The supervisor reads the call's arguments once, decides
//! with the same automaton as the kernel programs, and carries the call out itself. So a second
//! thread that changes an argument changes nothing, and without a supervisor those calls fail.
//!
//! [`LandlockEnforcer`] is the user daemon's side. It gives supervisors their rules, collects their
//! decisions, and kills sessions.

#![cfg(target_os = "linux")]

mod caller_name;
mod counters;
mod domain;
mod filter;
pub mod launch;
mod orders;
mod proc;
pub mod requirements;
mod runtime_dir;
mod service;
mod steering;
mod supervisor;
mod sys;
mod tag;

pub use self::domain::isolate;
pub use self::runtime_dir::{RuntimeDir, user_state_dir};
pub use self::service::{LandlockEnforcer, Reports};
pub use self::steering::FileSteering;
pub use self::sys::process::close_inherited;
pub use self::tag::is_inside_session;
