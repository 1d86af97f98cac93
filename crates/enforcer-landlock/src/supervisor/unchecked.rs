//! Processes that have started a program under a debugger of the session.
//!
//! A process has one tracer, so the supervisor could not stop these to check what the kernel loaded. It
//! checks later instead: before it serves a call of the process, and before anyone looks inside it.
//! A child that the process forks before then inherits a [mark](tag::set_unchecked), and gets neither.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use drp_privsep::lock;
use rustix::io::{Errno, Result};
use rustix::process::Signal;

use super::tracer::ExecCheck;
use crate::proc::{self, Process};
use crate::tag;

struct Pending {
    process: Process,
    state: Mutex<State>,
}

enum State {
    Due(ExecCheck),
    Passed,
    /// The process has been sent `SIGKILL`.
    Failed,
}

#[derive(Default)]
pub struct Unchecked {
    pending: Mutex<HashMap<i32, Arc<Pending>>>,
    /// Until it is set, no call need look for a mark.
    has_marked: AtomicBool,
}

impl Unchecked {
    /// For a process with one thread, which waits in `execve`.
    pub fn insert(&self, process: Process, check: ExecCheck) -> Result<()> {
        let (pid, state) = (process.pid, Mutex::new(State::Due(check)));
        self.has_marked.store(true, Ordering::SeqCst);
        lock(&self.pending).insert(pid, Arc::new(Pending { process, state }));
        tag::set_unchecked(pid, true)
    }

    /// For a thread that has made a system call, and so has returned from its exec.
    /// Fails with `EPERM` in a child of an unchecked process.
    pub fn check_caller(&self, tid: i32) -> Result<()> {
        if !self.has_marked.load(Ordering::SeqCst) {
            return Ok(());
        }
        match self.pending_for(tid) {
            Some(pending) => self.settle(&pending),
            None if tag::is_unchecked(tid)? => Err(Errno::PERM),
            None => Ok(()),
        }
    }

    /// For a thread that another wants to look inside. Fails with `ESRCH` if its exec may not be over.
    pub fn check_target(&self, tid: i32) -> Result<()> {
        match self.pending_for(tid) {
            // In this order, so that the stop is not one from before the exec.
            Some(pending) if proc::is_in_tracing_stop(tid) => self.settle(&pending),
            Some(_) => Err(Errno::SRCH),
            None if tag::is_unchecked(tid)? => Err(Errno::ACCESS),
            None => Ok(()),
        }
    }

    fn pending_for(&self, tid: i32) -> Option<Arc<Pending>> {
        let mut all = lock(&self.pending);
        all.retain(|_, pending| !pending.process.has_ended());
        all.values().find(|pending| pending.process.has_thread(tid)).cloned()
    }

    fn settle(&self, pending: &Pending) -> Result<()> {
        let (mut state, pid) = (lock(&pending.state), pending.process.pid);
        match std::mem::replace(&mut *state, State::Failed) {
            State::Passed => {}
            State::Failed => return Err(Errno::ACCESS),
            State::Due(may_run) => {
                if !may_run(pid)
                    || pending.process.has_ended()
                    || tag::set_unchecked(pid, false).is_err()
                {
                    let _ = pending.process.signal(Signal::KILL);
                    return Err(Errno::ACCESS);
                }
                // Its next exec waits for `state`, so this entry has not been replaced.
                lock(&self.pending).remove(&pid);
            }
        }
        *state = State::Passed;
        Ok(())
    }
}
