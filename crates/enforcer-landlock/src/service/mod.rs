//! The user daemon's side of the landlock enforcer. It runs in the daemon's own process.

mod calls;
mod cgroup;
mod helpers;
mod links;
mod processes;
mod socket_peers;

pub use self::calls::LandlockEnforcer;
pub use self::links::Reports;
