//! What the root process is told.

use std::path::PathBuf;

use drp_enforcer::Rules;
use drp_privsep::Account;

/// The part of the daemon's configuration that concerns the root process.
pub struct Settings {
    /// Where the API listens. The root process keeps its own few files beside it.
    pub socket: PathBuf,
    /// Where it says why it refuses a kernel.
    pub refusal_file: PathBuf,
    /// Where it then leaves the verifier's log.
    pub verifier_log: PathBuf,
    /// Who the core runs as.
    pub core: Account,
    /// What the core is sent as it starts.
    pub core_setup: Vec<u8>,
    /// Who the relay runs as.
    pub relay: Account,
    /// Whether to look for hardware that makes quotes.
    pub uses_tee: bool,
    /// Whether to hash programs here even where the kernel could.
    pub always_hashes: bool,
    /// For the test at each start: they allow reading any file below `/`, and starting
    /// [`PROBE_SHELL`](crate::PROBE_SHELL) by its hash.
    pub probe_rules: Rules,
}
