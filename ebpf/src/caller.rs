//! The session of the calling process: finding it, checking its lease, and requiring its rights.

use aya_ebpf::Global;
use aya_ebpf::helpers::{bpf_get_current_cgroup_id, bpf_ktime_get_boot_ns};
use drp_common::automaton::{Feature, Table as _};
use drp_common::event::Subject;
use drp_common::maps::{Lease, PROBE_KEY, Session};
use drp_common::verdict::{Operation, Refusal};

use crate::maps::{HORIZONS, LEASES, SESSIONS, SHARES, Scope};
use crate::name::{Buffer, Name};

/// The error that a refused system call returns.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Errno {
    NotPermitted = -1,
    TryAgain = -11,
    Access = -13,
    CrossDevice = -18,
    NoSuchRequest = -25,
    NotSupported = -95,
    NobodyListens = -111,
}

pub type Decision = Result<(), Errno>;

/// How many calls a session may make on the daemon and its relay in a second.
const KNOCKS: u64 = 1000;

/// The cgroup that this set of programs looks up under [`PROBE_KEY`]. The daemon sets it.
#[unsafe(no_mangle)]
static PROBE_CGROUP: Global<u64> = Global::new(0);

/// A session, as the one that is acting.
pub struct Caller {
    pub cgroup: u64,
    pub session: &'static Session,
}

/// Runs `decide` if the calling process is in a session, and returns what an LSM hook returns.
#[inline(always)]
pub fn in_session(decide: impl FnOnce(&Caller) -> Decision) -> i32 {
    in_session_unless(|| false, decide)
}

/// The same, unless there turns out to be nothing to decide, as for what the kernel itself does in
/// the caller's context. That is allowed even after the session's lease has ended.
#[inline(always)]
pub fn in_session_unless(
    is_exempt: impl FnOnce() -> bool,
    decide: impl FnOnce(&Caller) -> Decision,
) -> i32 {
    let Some(caller) = Caller::current() else { return 0 };
    if is_exempt() {
        return 0;
    }
    match caller.check_lease().and_then(|()| decide(&caller)) {
        Ok(()) => 0,
        Err(errno) => errno as i32,
    }
}

/// What a hook returns when an argument that it needs is null.
#[inline(always)]
pub fn unresolved() -> i32 {
    in_session(|caller| caller.known(None, Subject::File, Operation::Read))
}

impl Caller {
    /// The session of the calling process.
    #[inline(always)]
    pub fn current() -> Option<Self> {
        // SAFETY: the helper has no preconditions.
        Self::of(unsafe { bpf_get_current_cgroup_id() })
    }

    #[inline(always)]
    pub fn of(cgroup: u64) -> Option<Self> {
        let key = if cgroup == PROBE_CGROUP.load() { PROBE_KEY } else { cgroup };
        // SAFETY: the entry is not replaced or removed while its cgroup holds a process. A packet
        // can come later, and is then at worst judged by another session's lease.
        Some(Self { cgroup, session: unsafe { SESSIONS.get(key) }? })
    }

    /// Checks revocation and expiry.
    #[inline(always)]
    pub fn lease_refusal(&self) -> Option<Refusal> {
        let now = now();
        match LEASES.get(self.session.slot) {
            Some(&Lease { state: Lease::ACTIVE, deadline }) if now < deadline => {
                match HORIZONS.get(self.session.slot) {
                    Some(&horizon) if horizon == 0 || now < horizon => None,
                    _ => Some(Refusal::Unconfirmed),
                }
            }
            Some(Lease { state: Lease::ACTIVE, .. }) => Some(Refusal::Expired),
            Some(Lease { state: Lease::REVOKED, .. }) => Some(Refusal::Revoked),
            _ => Some(Refusal::Stopped),
        }
    }

    #[inline(always)]
    fn check_lease(&self) -> Decision {
        let Some(refusal) = self.lease_refusal() else { return Ok(()) };
        Err(self.refuse(Subject::Session, Operation::Run, refusal))
    }

    #[inline(always)]
    pub fn rehearses(&self) -> bool {
        Scope(self.session.policy.first_page).has(Feature::Rehearsal)
    }

    /// Counts a call on the daemon or its relay, and says whether it is within the session's share.
    #[inline(always)]
    pub fn may_knock(&self) -> bool {
        let Some(share) = SHARES.get_ptr_mut(self.session.slot) else { return false };
        // SAFETY: the pointer is to a map value.
        unsafe { count(&raw mut (*share).window, &raw mut (*share).knocks, 1) <= KNOCKS }
    }

    /// A buffer for the name of what the caller is acting on.
    #[inline(always)]
    pub fn claim_name(&self, subject: Subject, operation: Operation) -> Result<Name, Errno> {
        Name::claim(self).ok_or_else(|| self.refuse(subject, operation, Refusal::Busy))
    }

    /// Unwraps what was read from the kernel. A failed read is a denial.
    #[inline(always)]
    pub fn known<T>(
        &self,
        value: Option<T>,
        subject: Subject,
        operation: Operation,
    ) -> Result<T, Errno> {
        value.ok_or_else(|| self.refuse(subject, operation, Refusal::Unresolved))
    }

    /// Checks the scope and boundaries on a name that has been matched.
    /// A permit passes here even if it is spent, so
    /// [`Self::allow`] must follow, in this hook or a later one, before anything takes effect.
    #[inline(always)]
    pub fn require(&self, subject: Subject, operation: Operation, name: &Buffer) -> Decision {
        match name.outcome().and_then(|verdict| verdict.decide(operation)) {
            // One permit cannot both grant and lift.
            Err(Refusal::NotInScope | Refusal::Boundary)
                if name.verdict.grants(operation) == name.verdict.denies(operation)
                    && self.has_permit(operation, name) =>
            {
                Ok(())
            }
            decision => {
                decision.map_err(|refusal| self.refuse_name(subject, operation, refusal, name))
            }
        }
    }

    /// The same after [`Buffer::match_every_name`]. A yes is reported too.
    #[inline(always)]
    pub fn require_any(
        &self,
        subject: Subject,
        operation: Operation,
        name: &mut Buffer,
    ) -> Decision {
        name.recall_deciding_name();
        self.require(subject, operation, name)?;
        self.allow(subject, operation, name)
    }
}

/// Adds to a count that starts again about each second, and returns it. A race only
/// misjudges a budget.
///
/// # Safety
///
/// Both pointers must be valid.
#[inline(always)]
pub unsafe fn count(window: *mut u64, count: *mut u64, amount: u64) -> u64 {
    let current = now() >> 30;
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        if *window != current {
            (*window, *count) = (current, 0);
        }
        *count += amount;
        *count
    }
}

/// The boot clock, which counts through suspend and cannot be set.
#[inline(always)]
pub fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_boot_ns() }
}
