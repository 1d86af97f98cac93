//! Deciding an application's actions, such as tool calls: the checks of section 6.1, and then the
//! session's risk (section 9).
//!
//! A [`Charter`] is what the receipt says. It examines an action and [scans](scan) its payload,
//! which takes time in proportion to their size. A [`Keeper`] is what the session has done so far.
//! It rules on what was examined, in a time that does not grow with either.

mod charter;
pub mod dpop;
mod experience;
pub mod identity;
mod keeper;
mod patterns;
mod policy;
mod rates;
mod record;
pub mod risk;
pub mod scan;

pub use self::charter::{Charter, Examined, MAX_ACTION};
pub use self::keeper::{Keeper, Ruling};
pub use self::policy::{RateLimit, RequiredTier, Thousandths, Tier, ToolPolicy};
pub use self::record::{Call, DataFlow, Flow, Mark, Resumption};
