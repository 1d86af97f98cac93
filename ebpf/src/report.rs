//! Telling the daemon what was denied and what was allowed.

use core::intrinsics::{AtomicOrdering, atomic_xadd};

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_RB_AVAIL_DATA;
use aya_ebpf::helpers::bpf_get_current_pid_tgid;
use aya_ebpf::helpers::generated::bpf_probe_read_kernel;
use aya_ebpf::maps::RingBuf;
use drp_common::PATH_MAX;
use drp_common::event::{self, Header, Subject};
use drp_common::maps::{Meter, Tally};
use drp_common::verdict::{Operation, Refusal};

use crate::caller::{Caller, Decision, Errno, count, now};
use crate::maps::{ALLOWED, ALLOWED_RING_BYTES, DENIALS, LATEST_SET, METERS, RING_BYTES, TALLIES};
use crate::name::Buffer;
use crate::permit::Spent;

/// A record has room for a name of one of these sizes, or of `PATH_MAX`.
const SHORT_NAME: usize = 208;
const LONG_NAME: usize = 480;

/// When this set of programs was loaded, on the boot clock. The daemon sets it.
#[unsafe(no_mangle)]
static THIS_SET: Global<u64> = Global::new(0);

/// What was decided, how, and for which process, in one register.
#[derive(Clone, Copy)]
#[repr(C, align(8))]
struct Decided(Subject, Operation, u8, u32);

#[repr(C)]
struct Record<const N: usize> {
    header: Header,
    name: [u8; N],
}

impl Caller {
    /// Reports the denial of something that has no name.
    #[inline(always)]
    pub fn refuse(&self, subject: Subject, operation: Operation, refusal: Refusal) -> Errno {
        self.report_denial(Decided(subject, operation, refusal as u8, pid()), None);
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
        self.report_denial(Decided(subject, operation, refusal as u8, pid()), Some(name));
        Errno::Access
    }

    /// Reports a packet that is dropped.
    #[inline(always)]
    pub fn refuse_packet(&self, subject: Subject, refusal: Refusal) {
        self.report_denial(Decided(subject, Operation::Connect, refusal as u8, 0), None);
    }

    /// Reports an action that has passed every check, and spends its permit if it needs one. It is
    /// refused after all if that is gone or, in a strict session, if it cannot be reported.
    #[inline(always)]
    pub fn allow(&self, subject: Subject, operation: Operation, name: &Buffer) -> Decision {
        match self.report_allowed(Decided(subject, operation, event::ALLOWED, 0), name) {
            None => Ok(()),
            Some(refusal) => Err(self.refuse_name(subject, operation, refusal, name)),
        }
    }

    /// Tells the daemon of a denial, or counts it as lost. The denial stands either way.
    #[inline(never)]
    fn report_denial(&self, denial: Decided, name: Option<&Buffer>) {
        let slot = self.session.slot;
        let (Some(meter), Some(tally)) = (METERS.get_ptr_mut(slot), TALLIES.get_ptr_mut(slot))
        else {
            return;
        };
        let is_crowded = DENIALS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 2);
        let budget = if is_crowded { Meter::BUDGET_WHEN_CROWDED } else { Meter::BUDGET };
        // SAFETY: the pointers are to map values.
        unsafe {
            let reported = count(&raw mut (*meter).window, &raw mut (*meter).reported, 1);
            if reported > budget || !self.send(&DENIALS, denial, name) {
                increment(&raw mut (*meter).lost);
            } else if denial.3 != 0 {
                increment(&raw mut (*tally).denials);
            }
        }
    }

    /// Says why the action may not go ahead, if it may not.
    #[inline(never)]
    fn report_allowed(
        &self,
        Decided(subject, operation, outcome, _): Decided,
        name: &Buffer,
    ) -> Option<Refusal> {
        // During an upgrade two sets of programs are attached, and only one may report and spend.
        if LATEST_SET.get(0).is_some_and(|&latest| latest != THIS_SET.load()) {
            return None;
        }
        let spent = if name.verdict.permits(operation) {
            Spent::NoPermit
        } else {
            self.spend_permit(operation, name)
        };
        if spent == Spent::Before {
            return Some(if name.verdict.denies(operation) {
                Refusal::Boundary
            } else {
                Refusal::NotInScope
            });
        }
        let Some(tally) = TALLIES.get_ptr_mut(self.session.slot) else {
            return Some(Refusal::Unrecorded);
        };
        // SAFETY: the pointer is to a map value.
        unsafe {
            if operation != Operation::Read || (*tally).reports_reads != 0 || spent == Spent::Now {
                let quarters =
                    ALLOWED.query(BPF_RB_AVAIL_DATA.into()) / u64::from(ALLOWED_RING_BYTES / 4);
                let has_room = quarters == 0
                    || count(
                        &raw mut (*tally).window,
                        &raw mut (*tally).bytes_when_crowded,
                        room_for(name) as u64,
                    ) <= Tally::budget(quarters);
                let allowed = Decided(subject, operation, outcome, pid());
                if !(has_room && self.send(&ALLOWED, allowed, Some(name)))
                    && (*tally).is_strict != 0
                {
                    return Some(Refusal::Unrecorded);
                }
                increment(&raw mut (*tally).allowed);
            }
            if operation == Operation::Read {
                increment(&raw mut (*tally).reads);
            }
        }
        None
    }

    #[inline(always)]
    fn send(&self, ring: &RingBuf, decided: Decided, name: Option<&Buffer>) -> bool {
        match name.map_or(SHORT_NAME, room_for) {
            SHORT_NAME => self.send_sized::<SHORT_NAME>(ring, decided, name),
            LONG_NAME => self.send_sized::<LONG_NAME>(ring, decided, name),
            _ => self.send_sized::<PATH_MAX>(ring, decided, name),
        }
    }

    /// Sends a record with room for `N` bytes of name.
    #[inline(always)]
    fn send_sized<const N: usize>(
        &self,
        ring: &RingBuf,
        decided: Decided,
        name: Option<&Buffer>,
    ) -> bool {
        let Some(mut entry) = ring.reserve::<Record<N>>(0) else { return false };
        let record = entry.as_mut_ptr();
        let mut length = 0;
        if let Some(name) = name {
            let from = name.bytes[name.start as usize % PATH_MAX..].as_ptr();
            length = u64::from(name.end).wrapping_sub(name.start.into()).min(N as u64) as u32;
            // SAFETY: at most `N` bytes go into the record, and the helper checks the source.
            unsafe { bpf_probe_read_kernel((&raw mut (*record).name).cast(), length, from.cast()) };
        }
        let Decided(subject, operation, outcome, pid) = decided;
        let header = Header {
            cgroup: self.cgroup,
            time: now(),
            pid,
            length,
            subject,
            operation,
            outcome,
            is_bounded: name.is_some_and(|name| name.verdict.denies(operation)).into(),
            reserved: [0; 4],
        };
        // SAFETY: the record is reserved for this call.
        unsafe { (&raw mut (*record).header).write(header) };
        entry.submit(0);
        true
    }
}

#[inline(always)]
fn room_for(name: &Buffer) -> usize {
    match name.end.wrapping_sub(name.start) as usize {
        length if length <= SHORT_NAME => SHORT_NAME,
        length if length <= LONG_NAME => LONG_NAME,
        _ => PATH_MAX,
    }
}

/// # Safety
///
/// The pointer must be valid.
#[inline(always)]
unsafe fn increment(counter: *mut u64) {
    // SAFETY: the caller vouches for the pointer.
    unsafe { atomic_xadd::<u64, u64, { AtomicOrdering::Relaxed }>(counter, 1) };
}

#[inline(always)]
fn pid() -> u32 {
    (bpf_get_current_pid_tgid() >> 32) as u32
}
