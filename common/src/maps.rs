//! Keys and values of the kernel's maps. They outlive the daemon, so a change to any of them,
//! here or in [`relay`](crate::relay), [`hashing`](crate::hashing) or [`makers`](crate::makers), needs
//! a new [`ABI`]. A new map does not. None has padding.

/// The version of these layouts, which names the directory where the maps are pinned.
pub const ABI: &str = "v1";

/// How many sessions can run at once.
pub const MAX_SESSIONS: u32 = 4096;

/// The key of the session on which the daemon tests a new set of programs. That set looks up the
/// test's cgroup under this key, so an older set that is still attached sees no session there and
/// cannot answer in its place.
pub const PROBE_KEY: u64 = u64::MAX;

/// The cells in one [`Page`].
pub const PAGE_CELLS: u32 = 1024;

/// The pages for the compiled scopes of all sessions: 32 MiB.
pub const MAX_PAGES: u32 = 8192;

/// The unit in which compiled scopes are stored.
pub type Page = [u32; PAGE_CELLS as usize];

/// A session, keyed by the id of its cgroup.
///
/// The entry is written before the first process joins and removed after the last has gone. It is
/// never replaced, because the kernel may reuse a replaced hash element while a hook reads it.
/// What changes is in the [`Lease`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Session {
    /// The SHA-256 of the token that the daemon verified.
    pub token_digest: [u8; 32],
    /// The index of the session's [`Lease`] and [`Meter`].
    pub slot: u32,
    /// What the session may do.
    pub policy: Policy,
}

/// Where a compiled scope is, and what else a hook needs to use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Policy {
    /// The first page of the table. It also identifies the policy in a [`ProgramKey`].
    pub first_page: u32,
    /// The length of the table in pages.
    pub pages: u32,
    /// The state after `/proc/self`.
    pub proc_self: u32,
    /// The state after `/dev/tty`.
    pub terminal: u32,
    /// Non-zero when a boundary names a program's content, so that `run` cannot skip the hash.
    pub denies_content: u32,
}

/// Whether a session may still act, and until when.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Lease {
    /// The end of the time window on the boot clock, in nanoseconds.
    pub deadline: u64,
    /// One of the constants below. Any other value is taken as [`Lease::STOPPED`].
    pub state: u64,
}

impl Lease {
    /// The session is being ended. An unused slot reads as this.
    pub const STOPPED: u64 = 0;
    /// The session may act until its deadline.
    pub const ACTIVE: u64 = 1;
    /// The session's receipt was revoked.
    pub const REVOKED: u64 = 2;
}

/// Limits the denials that one session reports, so that it cannot crowd out another's.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Meter {
    /// The second, roughly, that `reported` belongs to.
    pub window: u64,
    /// Denials reported in that window.
    pub reported: u64,
    /// Denials that were enforced but not reported, since the session began.
    pub lost: u64,
}

impl Meter {
    /// How many denials a session may report in one window.
    pub const BUDGET: u64 = 2000;
    /// How many of those it may report while the ring is over half full.
    pub const BUDGET_WHEN_CROWDED: u64 = 20;
}

/// Counts a session's decisions, so that the daemon can tell how many its log lacks, even after a
/// crash. It is indexed as the [`Lease`] is.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Tally {
    /// Non-zero if reads are reported, and not only counted.
    pub reports_reads: u32,
    /// Non-zero if an action that cannot be reported is refused.
    pub is_strict: u32,
    /// The reads that were allowed.
    pub reads: u64,
    /// The allowed actions that were to be reported, whether or not there was room.
    pub allowed: u64,
    /// The denials to a process that were reported.
    pub denials: u64,
    /// The second, roughly, that `bytes_when_crowded` belongs to.
    pub window: u64,
    /// What it has asked of the ring of allowed actions in that window, while that was crowded.
    pub bytes_when_crowded: u64,
}

impl Tally {
    /// The most that `bytes_when_crowded` may be, by how many quarters of the ring are in use. So
    /// one session's flood leaves the others room, and the last quarter lasts if the daemon is down.
    pub const fn budget(quarters: u64) -> u64 {
        if quarters < 3 { 2 << 20 } else { 64 << 10 }
    }
}

/// The content of a program under one policy. Its value is a [`Verdict`](crate::verdict::Verdict).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct ProgramKey {
    /// [`Policy::first_page`].
    pub policy: u32,
    /// The SHA-256 of the program.
    pub digest: [u8; 32],
}

/// The one action that a micro-receipt or an approval lets a session do. It is indexed as the [`Lease`] is. A
/// second map holds a flag for it, which is cleared atomically on first use.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Permit {
    /// When it lapses, on the boot clock.
    pub deadline: u64,
    /// The thread that spent it on making a file, and has yet to open that.
    pub opener: u64,
    /// An [`Operation`](crate::verdict::Operation), perhaps with [`Permit::LIFTS`], or zero if there
    /// is no permit.
    pub operation: u32,
    /// The length of the name.
    pub length: u32,
    /// A path, or the key of a peer.
    pub name: [u8; Self::NAME_MAX],
}

impl Permit {
    /// The longest name.
    pub const NAME_MAX: usize = 1024;
    /// The permit grants nothing, and lifts a denial instead: that of a gate on approval. The
    /// daemon has made sure that no boundary denies the action too.
    pub const LIFTS: u32 = 1 << 8;
    /// What a session begins with.
    pub const NONE: Self = Self { deadline: 0, opener: 0, operation: 0, length: 0, name: [0; _] };
}
