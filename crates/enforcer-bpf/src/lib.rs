//! The BPF enforcer: the one process of `drpd` that stays root.
//!
//! It loads the kernel programs, makes and ends sessions' cgroups, inspects callers, asks the TEE
//! device for quotes, and starts the daemon's other processes. It has no HTTP, JSON, TLS, X.509 or
//! SQLite, no network, and no signing key. The core reaches it through [`drp_enforcer::Enforcer`].
//!
//! Start reading at [`run`].

mod callers;
mod cgroup;
mod detach;
mod digest;
mod hashing;
mod helpers;
mod kernel;
mod listeners;
mod probe;
mod process;
mod sandboxes;
mod service;
mod settings;
mod startup;
mod steering;
mod supervisor;

pub use self::detach::detach;
pub use self::hashing::TicketClient;
pub use self::kernel::Rings;
pub use self::listeners::Clients;
pub use self::probe::SHELL as PROBE_SHELL;
pub use self::probe::child::run as be_probed;
pub use self::settings::Settings;
pub use self::startup::HostLock;
pub use self::steering::MapSteering;
pub use self::supervisor::run;
