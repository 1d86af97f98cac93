//! The exit codes that several commands share.

/// `launch` exits with this when it runs nothing.
pub const LAUNCH_REFUSED: u8 = 125;

/// Verifiers and `check` exit with this when they can say neither yes nor no.
pub const CANNOT_TELL: u8 = 2;
