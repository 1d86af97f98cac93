//! Waiting on a caller's behalf, as for the other end of a FIFO.
//!
//! The caller sleeps until it is answered, whatever signal it is sent, unless that is fatal. So a timer
//! interrupts the wait here, to see whether the caller's own call would have been interrupted.

use std::time::{Duration, Instant};

use nix::sys::signal::{SigEvent, SigSet, SigevNotify, Signal};
use nix::sys::timer::{Expiration, Timer, TimerSetTimeFlags};
use nix::time::ClockId;
use rustix::io::{Errno, Result};

use super::call::Call;
use crate::proc;

pub const TICK: Signal = Signal::SIGURG;
const INTERVAL: Duration = Duration::from_millis(25);
/// The kernel turns this into a restart or `EINTR`, as the signal's handler asks. It must be used only
/// for a thread that has a signal to take.
const ERESTARTSYS: i32 = 512;

impl Call {
    /// Repeats `attempt` while it fails with `EINTR`. Fails with `EAGAIN` after `timeout`.
    pub fn blocking<T>(
        &self,
        timeout: Option<Duration>,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let (began, mut was_pending) = (Instant::now(), false);
        let _ticks = Ticks::start().map_err(|_| Errno::NOMEM)?;
        loop {
            match attempt() {
                Err(Errno::INTR) => {}
                outcome => return outcome,
            }
            let status = proc::read(self.tid, "status")?;
            self.check_waiting()?;
            let set = |name: &str| u64::from_str_radix(proc::field(&status, name), 16).unwrap_or(0);
            let (own, shared) = (set("SigPnd") & !set("SigBlk"), set("ShdPnd") & !set("SigBlk"));
            if own != 0 || (shared != 0 && proc::field(&status, "Threads") == "1") {
                return Err(Errno::from_raw_os_error(ERESTARTSYS));
            } else if shared != 0 && was_pending {
                // No other thread has taken it, so it was probably meant for this one.
                return Err(Errno::INTR);
            } else if self.sandbox.lease.refusal().is_some() {
                return Err(Errno::ACCESS);
            } else if timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
                return Err(Errno::AGAIN);
            }
            was_pending = shared != 0;
        }
    }
}

/// Interrupts this thread's system calls until it is dropped.
struct Ticks(#[expect(dead_code, reason = "it is held")] Timer);

impl Ticks {
    fn start() -> nix::Result<Self> {
        let thread_id = nix::unistd::gettid().as_raw();
        let event =
            SigEvent::new(SigevNotify::SigevThreadId { signal: TICK, thread_id, si_value: 0 });
        let mut timer = Timer::new(ClockId::CLOCK_MONOTONIC, event)?;
        timer.set(Expiration::Interval(INTERVAL.into()), TimerSetTimeFlags::empty())?;
        SigSet::from(TICK).thread_unblock().map(|()| Self(timer))
    }
}

impl Drop for Ticks {
    fn drop(&mut self) {
        let _ = SigSet::from(TICK).thread_block();
    }
}
