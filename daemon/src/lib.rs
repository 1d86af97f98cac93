//! `drpd` runs agents under signed receipts. It verifies a receipt, anchors it in the log, has an
//! enforcer confine the agent to the receipt's scope, and logs what the enforcer decides.
//!
//! One executable is all of the daemon's processes, and `startup` is where each begins. The rest of
//! this crate is the *core*, which has no privileges. In layers, each using only those below it:
//!
//! | Layer | Modules |
//! |---|---|
//! | Routes | `api`, `metrics` |
//! | A session from start to end | `launch`, `lifecycle`, `rehearsal`, `delegation`, `admission`, `model`, `revoke`, `fleet` |
//! | Decisions while it runs | `tool_calls`, `requests`, `approvals`, `why`, `evidence` |
//! | Shared state | `daemon`, which holds `sessions`, `log`, `clock`, `identity` and the like |

mod activity;
mod admission;
mod api;
mod approvals;
mod cli;
mod clock;
mod config;
mod daemon;
mod delegation;
mod enrolment;
mod errors;
mod evidence;
mod files;
mod fleet;
mod identity;
mod install;
mod launch;
mod lifecycle;
mod log;
mod measuring;
mod metrics;
mod model;
mod process;
mod readiness;
mod rehearsal;
mod requests;
mod revoke;
mod scopes;
mod sessions;
mod startup;
mod tool_calls;
mod trust;
mod why;

pub use self::cli::main;
