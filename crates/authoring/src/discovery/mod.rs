//! Drafting a scope from what a command did in a rehearsal (section 8).

mod classify;
mod fill;
mod generalize;
mod places;
mod seen;
mod trees;

pub use self::classify::made_by_agent;
pub use self::classify::random_pattern;
pub use self::fill::{fill, schema};
pub use self::generalize::{Drawn, FIRST_EPHEMERAL_PORT, generalize};
pub use self::places::Places;
pub use self::seen::Seen;
