//! A session's life after its launch: supervision until it ends, and adoption by a later daemon.

pub mod adoption;
mod supervision;

pub use self::supervision::{EndsWith, begin, dissolve, wait_for_end};
