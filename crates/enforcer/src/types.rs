//! The arguments and results of [`Enforcer`](crate::Enforcer)'s calls.

use std::fmt::Display;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
pub enum Error {
    /// A table of the enforcer's has no room.
    #[error("{0}")]
    Full(String),
    /// The process cannot be confined as it is.
    #[error("{0}")]
    NotConfinable(String),
    /// This host cannot enforce one of the [`Limits`].
    #[error("{0}")]
    UnenforceableLimit(String),
    /// The same call may succeed shortly.
    #[error("{0}")]
    Busy(String),
    /// Anything else.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// [`Error::Failed`], with the whole chain of causes.
    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(format!("{cause:#}"))
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::failed(error)
    }
}

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// Identifies a sandbox, and is not used again until the host restarts. For the BPF enforcer it is
/// the id of a cgroup. The landlock enforcer tags each process with it.
pub type SandboxId = u64;

/// A time on the [boot clock](crate::boot_clock), in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BootTime(pub u64);

impl From<Duration> for BootTime {
    fn from(time: Duration) -> Self {
        Self(time.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

impl From<BootTime> for Duration {
    fn from(time: BootTime) -> Self {
        Self::from_nanos(time.0)
    }
}

/// What the host can do.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct Features {
    /// Whether the kernel hashes programs itself as they start.
    pub kernel_hashes_programs: bool,
    /// The hardware that makes quotes, if any is used.
    pub tee: Option<Tee>,
}

/// Hardware that makes quotes.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub enum Tee {
    /// AMD SEV-SNP.
    SevSnp,
    /// Intel TDX.
    Tdx,
}

/// A process that the enforcer holds by a pidfd, until [`forget`](crate::Enforcer::forget). The core
/// cannot name a process in any other way.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
pub struct ProcessHandle {
    /// The enforcer's number for it.
    pub id: u64,
    /// Its process id, for display.
    pub pid: u32,
    /// Whether [`confirm`](crate::Enforcer::confirm) must succeed before it is acted on.
    pub needs_confirming: bool,
}

/// A compiled scope.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Rules {
    /// Sandboxes whose rules have the same fingerprint share one copy.
    pub fingerprint: [u8; 32],
    /// The automaton, as [`drp_common::automaton`] reads it.
    pub cells: Vec<u32>,
    /// The [`Verdict`](drp_common::verdict::Verdict) on each program, by its SHA-256.
    pub programs: Vec<([u8; 32], u32)>,
}

/// Ceilings on a sandbox as a whole.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Limits {
    /// Memory, in bytes.
    pub memory: Option<u64>,
    /// Processes and threads.
    pub processes: Option<u32>,
}

/// All that a new sandbox is held to.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Grant {
    /// Up to 64 letters, digits and hyphens.
    pub name: String,
    /// Kept with it, so that a later core can match it with the log.
    pub token_digest: [u8; 32],
    /// What it may do.
    pub rules: Rules,
    /// From then on, it may do nothing.
    pub deadline: BootTime,
    /// See [`set_sync_deadline`](crate::Enforcer::set_sync_deadline).
    pub sync_deadline: Option<BootTime>,
    /// What it may use.
    pub limits: Limits,
    /// Whether reads are reported, and not only counted.
    pub reports_reads: bool,
    /// Whether an action that cannot be reported is refused.
    pub is_strict: bool,
}

/// A sandbox that exists.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Sandbox {
    /// Its id.
    pub id: SandboxId,
    /// A path that exists until the sandbox is [dissolved](crate::Enforcer::dissolve).
    pub path: String,
    /// Whether it has inherited network filters, so that the relay needs a
    /// [socket maker](crate::Enforcer::start_socket_maker) for it.
    pub filters_sockets: bool,
}

/// A sandbox that was there when the enforcer started.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Inherited {
    /// Which.
    pub sandbox: Sandbox,
    /// From its [`Grant`]. `None` if it was never completed.
    pub token_digest: Option<[u8; 32]>,
    /// From its grant, or zero once its lease has been ended.
    pub deadline: BootTime,
    /// How its lease was ended, unless by expiry.
    pub ended: Option<LeaseEnd>,
    /// Whether its processes are frozen.
    pub is_frozen: bool,
}

/// Why a sandbox may do nothing more. Its denials give this as their reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum LeaseEnd {
    /// Its time is up.
    Expired,
    /// Its receipt was revoked.
    Revoked,
    /// Any other cause.
    Stopped,
}

/// Leave to do one thing, once.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub struct Permit {
    /// An [`Operation`](drp_common::verdict::Operation).
    pub operation: u8,
    /// A path, or the key of a network peer.
    pub name: Vec<u8>,
    /// When it lapses.
    pub deadline: BootTime,
    /// If set, it grants nothing new, and lifts the denial of an action that needs approval.
    pub lifts_denial: bool,
}

/// The enforcer's own counts for a sandbox, from which the core knows what its log lacks.
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct Counts {
    /// From its [`Grant`].
    pub reports_reads: bool,
    /// The reads that were allowed.
    pub reads: u64,
    /// The allowed actions that were to be reported, whether or not there was room.
    pub allowed: u64,
    /// The denials to a process that were reported.
    pub denials: u64,
    /// The denials that could not be reported.
    pub lost_denials: u64,
}

/// How often a sandbox has run into each of its [`Limits`].
#[derive(Clone, Copy, Debug, Default, BorshSerialize, BorshDeserialize)]
pub struct LimitsReached {
    /// Processes that were killed for lack of memory.
    pub memory: u64,
    /// Forks that were refused.
    pub processes: u64,
}
