//! The calls on sockets. The supervisor makes each socket, and binds and connects it itself.

pub mod addresses;
pub mod create;
mod listeners;
mod listening;
pub mod messages;
pub mod options;
mod peers;
pub mod upkeep;
