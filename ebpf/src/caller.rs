//! The session of the calling process: finding it, checking its lease, and reporting denials.

use core::intrinsics::{AtomicOrdering, atomic_xadd};

use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::helpers::{
    bpf_get_current_cgroup_id, bpf_get_current_pid_tgid, bpf_ktime_get_boot_ns,
};
use drp_common::PATH_MAX;
use drp_common::event::{Header, Subject};
use drp_common::maps::{Lease, Meter, Session};
use drp_common::verdict::{Operation, Refusal};

use crate::maps::{DENIALS, LEASES, METERS, RING_BYTES, SESSIONS, SHARES};
use crate::name::{Buffer, Name};

/// The error that a refused system call returns.
#[derive(Clone, Copy)]
#[repr(i32)]
pub enum Errno {
    NotPermitted = -1,
    TryAgain = -11,
    Access = -13,
    CrossDevice = -18,
    NotSupported = -95,
    NobodyListens = -111,
}

pub type Decision = Result<(), Errno>;

/// How many calls a session may make on the daemon and its relay in a second.
const KNOCKS: u64 = 1000;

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

/// The same, unless the action turns out to be the kernel's own, done in the caller's context.
#[inline(always)]
pub fn in_session_unless(
    by_kernel: impl FnOnce() -> bool,
    decide: impl FnOnce(&Caller) -> Decision,
) -> i32 {
    let Some(caller) = Caller::current() else { return 0 };
    if by_kernel() {
        return 0;
    }
    match caller.check_lease().and_then(|()| decide(&caller)) {
        Ok(()) => 0,
        Err(errno) => errno as i32,
    }
}

/// What was refused, why, and to which process, in one register.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Denial(Subject, Operation, Refusal, u32);

#[repr(C)]
struct Record<const N: usize> {
    header: Header,
    name: [u8; N],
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
        // SAFETY: the entry is not replaced or removed while its cgroup holds a process. A packet
        // can come later, and is then at worst judged by another session's lease.
        Some(Self { cgroup, session: unsafe { SESSIONS.get(cgroup) }? })
    }

    /// Checks 1 and 3.
    #[inline(always)]
    pub fn lease_refusal(&self) -> Option<Refusal> {
        match LEASES.get(self.session.slot) {
            Some(&Lease { state: Lease::ACTIVE, deadline }) if now() < deadline => None,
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

    /// Counts a call on the daemon or its relay, and says whether it is within the session's share.
    #[inline(always)]
    pub fn may_knock(&self) -> bool {
        let Some(share) = SHARES.get_ptr_mut(self.session.slot) else { return false };
        // SAFETY: the pointer is to a map value.
        unsafe { count(&raw mut (*share).window, &raw mut (*share).knocks) <= KNOCKS }
    }

    /// A buffer for the name of what the caller is acting on.
    #[inline(always)]
    pub fn claim_name(&self, subject: Subject, operation: Operation) -> Result<Name, Errno> {
        Name::claim(self.session).ok_or_else(|| self.refuse(subject, operation, Refusal::Busy))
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

    /// Checks 4 and 5 on a name that has been matched.
    #[inline(always)]
    pub fn require(&self, subject: Subject, operation: Operation, name: &Buffer) -> Decision {
        name.outcome()
            .and_then(|verdict| verdict.decide(operation))
            .map_err(|refusal| self.refuse_name(subject, operation, refusal, name))
    }

    /// The same after [`Buffer::match_every_name`].
    #[inline(always)]
    pub fn require_any(
        &self,
        subject: Subject,
        operation: Operation,
        name: &mut Buffer,
    ) -> Decision {
        name.outcome().and_then(|verdict| verdict.decide(operation)).map_err(|refusal| {
            name.recall_deciding_name();
            self.refuse_name(subject, operation, refusal, name)
        })
    }

    /// Reports the denial of something that has no name.
    #[inline(always)]
    pub fn refuse(&self, subject: Subject, operation: Operation, refusal: Refusal) -> Errno {
        self.report(Denial(subject, operation, refusal, pid()), None);
        Errno::Access
    }

    /// Reports the denial of a name.
    #[inline(always)]
    pub fn refuse_name(
        &self,
        subject: Subject,
        operation: Operation,
        refusal: Refusal,
        name: &Buffer,
    ) -> Errno {
        self.report(Denial(subject, operation, refusal, pid()), Some(name));
        Errno::Access
    }

    /// Reports a packet that is dropped.
    #[inline(always)]
    pub fn refuse_packet(&self, subject: Subject, refusal: Refusal) {
        self.report(Denial(subject, Operation::Connect, refusal, 0), None);
    }

    /// Tells the daemon of a denial, or counts it as lost. The denial stands either way.
    #[inline(never)]
    fn report(&self, denial: Denial, name: Option<&Buffer>) {
        let Some(meter) = METERS.get_ptr_mut(self.session.slot) else { return };
        // SAFETY: the pointer is to a map value.
        let reported = unsafe { count(&raw mut (*meter).window, &raw mut (*meter).reported) };
        let is_crowded = DENIALS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 2);
        let within_budget =
            reported <= if is_crowded { Meter::BUDGET_WHEN_CROWDED } else { Meter::BUDGET };
        let sent = within_budget
            && match name {
                Some(name) if name.end.wrapping_sub(name.start) > 208 => {
                    self.send::<PATH_MAX>(denial, Some(name))
                }
                _ => self.send::<208>(denial, name),
            };
        if !sent {
            // SAFETY: as above.
            unsafe {
                atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(&raw mut (*meter).lost, 1)
            };
        }
    }

    /// Sends a record with room for `N` bytes of name.
    #[inline(always)]
    fn send<const N: usize>(&self, denial: Denial, name: Option<&Buffer>) -> bool {
        let Some(mut entry) = DENIALS.reserve::<Record<N>>(0) else { return false };
        let record = entry.as_mut_ptr();
        let mut length = 0;
        if let Some(name) = name {
            let from = name.bytes[name.start as usize % PATH_MAX..].as_ptr();
            length = u64::from(name.end).wrapping_sub(name.start.into()).min(N as u64) as u32;
            // SAFETY: at most `N` bytes go into the record, and the helper checks the source.
            unsafe { bpf_probe_read_kernel((&raw mut (*record).name).cast(), length, from.cast()) };
        }
        let Denial(subject, operation, refusal, pid) = denial;
        let header = Header {
            cgroup: self.cgroup,
            time: now(),
            pid,
            length,
            subject,
            operation,
            refusal,
            reserved: [0; 5],
        };
        // SAFETY: the record is reserved for this call.
        unsafe { (&raw mut (*record).header).write(header) };
        entry.submit(0);
        true
    }
}

/// Adds one to a count that starts again about each second, and returns it. A race only
/// misjudges a budget.
///
/// # Safety
///
/// Both pointers must be valid.
#[inline(always)]
unsafe fn count(window: *mut u64, count: *mut u64) -> u64 {
    let current = now() >> 30;
    // SAFETY: the caller vouches for the pointers.
    unsafe {
        if *window != current {
            (*window, *count) = (current, 0);
        }
        *count += 1;
        *count
    }
}

#[inline(always)]
fn pid() -> u32 {
    (bpf_get_current_pid_tgid() >> 32) as u32
}

/// The boot clock, which counts through suspend and cannot be set.
#[inline(always)]
fn now() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_boot_ns() }
}
