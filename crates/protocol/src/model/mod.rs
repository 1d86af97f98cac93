//! Model state (section 7): what it is, who commits to it, and what follows when it drifts.

mod commitment;
mod drift;

pub use self::commitment::{Commitment, Committed, Evidence, Reauthorization, UpdatePolicy};
pub use self::drift::{Drift, Source, Watched};
pub use crate::model_state::{Changes, Class, Component, MAX_NAME, Requirement, State, normalize};
