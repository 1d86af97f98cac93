//! The throwaway filesystem that a rehearsal runs in.

pub mod overlay;
pub mod scratch;
