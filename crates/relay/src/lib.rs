//! The relay: a process without privileges that answers sessions' DNS questions and carries their
//! connections to granted names. It is the only part of drp that parses an agent's traffic.
//!
//! The enforcer steers traffic here and says whose it is. The core says what each session may reach,
//! and logs what the relay decides, through a [`Link`].
//!
//! A relay outlives its daemon for as long as it has sessions, so a restart interrupts nothing. The
//! next daemon starts a relay of its own for new traffic, and *retires* the earlier one, which ends
//! once its last connection has.

#![forbid(unsafe_code)]

mod connection;
mod control;
mod dns;
mod fake_addresses;
pub mod inspector;
mod link;
mod messages;
mod pipe;
pub mod question;
mod session;
mod sockets;
mod stand_in;
mod traffic;

pub use self::control::run;
pub use self::link::{Decided, Link};
pub use self::sockets::make_sockets;
