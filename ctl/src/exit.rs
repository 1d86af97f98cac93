//! The exit codes that several commands share.

/// `run` and `launch` exit with this when they run nothing.
pub const LAUNCH_REFUSED: u8 = 125;

/// Verifiers and `check` exit with this when they can say neither yes nor no.
pub const CANNOT_TELL: u8 = 2;
