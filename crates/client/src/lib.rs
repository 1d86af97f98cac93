//! The client of `drpd`'s API, and launching a command under a receipt.
//!
//! [`Daemon`] has a method for each route, and [`ToolCalls`] keeps one connection for deciding many
//! tool calls. On Linux, [`launch`] runs a command in a session.
//!
//! ```no_run
//! # fn main() -> anyhow::Result<()> {
//! for session in drp_client::Daemon::default().sessions()? {
//!     println!("{} {:?}", session.session_id, session.command);
//! }
//! # Ok(()) }
//! ```
//!
//! When the daemon refuses a request, the error downcasts to [`Refused`]. Requests block, and start
//! no threads, because only a single-threaded process can be confined.

mod daemon;
mod http;
#[cfg(target_os = "linux")]
pub mod launch;
pub mod membership;
#[cfg(target_os = "linux")]
pub mod rehearsal;
mod routes;
mod tool_calls;
#[cfg(target_os = "linux")]
mod user_daemon;

pub use drp_protocol as protocol;
pub use drp_protocol::reason::Refused;

pub use self::daemon::Daemon;
pub use self::tool_calls::ToolCalls;
