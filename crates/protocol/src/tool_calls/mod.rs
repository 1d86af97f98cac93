//! Deciding an application's actions, such as tool calls: the checks of section 6.1, and then the
//! session's risk (section 9).
//!
//! A [`CompiledToolPolicy`] holds the receipt's rules. It checks an action and [scans](scan) its
//! payload, in time proportional to their size. A [`RiskTracker`] holds the session's history, and
//! then decides the action in a time that does not depend on that size.

mod compiled;
mod history;
pub mod identity;
mod patterns;
mod rates;
mod record;
pub mod risk;
pub mod scan;
mod sensitivity;
mod tracker;

pub use self::compiled::{CompiledToolPolicy, Examined, MAX_ACTION};
pub use self::record::{Call, DataFlow, Flow, Mark, Resumption};
pub use self::tracker::{RiskTracker, Ruling};
pub use crate::dpop;
pub use crate::tool_policy::{RateLimit, RequiredTier, Thousandths, Tier, ToolPolicy};

/// The name that [`CompiledToolPolicy`] was released under.
pub type Charter = CompiledToolPolicy;
/// The name that [`RiskTracker`] was released under.
pub type Keeper = RiskTracker;
