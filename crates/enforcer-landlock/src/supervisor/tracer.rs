//! The main thread's work as a tracer: holding a new program until it has been checked, and holding a
//! paused session. Unlike `SIGSTOP`, a tracer's stop cannot be ended by a signal, and no parent hears of it.

use std::collections::{HashMap, HashSet};

use drp_enforcer::SandboxId;

use crate::sys::process as sys;
use crate::{proc, tag};

/// Says whether the process with this id, stopped after an exec, may run.
pub type ExecCheck = Box<dyn FnOnce(i32) -> bool + Send>;

#[derive(Default)]
pub struct Tracer {
    /// By the thread that has called `execve`.
    checks: HashMap<i32, ExecCheck>,
    paused: HashSet<SandboxId>,
    /// The stopped threads of those, each with the signal that it was about to take, or 0.
    held: HashMap<i32, (SandboxId, i32)>,
    /// The threads that a debugger in the session traces, and that were sent `SIGSTOP` instead.
    signalled: HashMap<(i32, i32), SandboxId>,
}

/// Whether the supervisor traces this thread. `None` if it has gone.
pub fn is_traced_here(tid: i32) -> Option<bool> {
    Some(
        proc::field(&proc::read(tid, "status").ok()?, "TracerPid").parse()
            == Ok(std::process::id()),
    )
}

/// A thread whose exec has failed is traced still.
fn trace(tid: i32) -> bool {
    sys::trace_exec(tid).is_ok() || is_traced_here(tid) == Some(true)
}

impl Tracer {
    /// Returns false if another process traces the thread, so that there can be no check.
    pub fn check_next_exec(&mut self, tid: i32, check: ExecCheck) -> bool {
        let is_traced = trace(tid);
        self.checks.extend(is_traced.then_some((tid, check)));
        is_traced
    }

    /// Takes a status from `wait`. Returns false unless it was a tracee's stop.
    pub fn handle(&mut self, pid: i32, status: i32) -> bool {
        let check = self.checks.remove(&pid);
        self.held.remove(&pid);
        if !libc::WIFSTOPPED(status) {
            return false;
        }
        // Only a tracee answers. After an exec by another thread than the first, that has the first's id.
        let Ok(former) = sys::thread_before_exec(pid) else { return false };
        let event = status >> 16;
        if event == libc::PTRACE_EVENT_EXEC {
            let check = if former == pid { check } else { self.checks.remove(&former) };
            if !check.is_some_and(|may_run| may_run(pid)) {
                // It has not run an instruction, and keeps its number until it is reaped.
                let _ = sys::signal_thread(pid, pid, libc::SIGKILL);
                return true;
            }
        }
        let signal = if event == 0 { libc::WSTOPSIG(status) } else { 0 };
        match tag::of(pid).ok().flatten().filter(|id| self.paused.contains(id)) {
            Some(id) => _ = self.held.insert(pid, (id, signal)),
            None => _ = sys::detach(pid, signal),
        }
        true
    }

    pub fn pause(&mut self, id: SandboxId) {
        self.paused.insert(id);
    }

    /// Asks each thread of a paused session to stop. One may start another before it does, so this is
    /// called again after each stop.
    pub fn stop_paused(&mut self) {
        for &id in &self.paused {
            for pid in tag::member_pids(id).unwrap_or_default() {
                let threads = proc::numbers_in(&format!("/proc/{pid}/task")).unwrap_or_default();
                for tid in threads.into_iter().filter(|tid| !self.held.contains_key(tid)) {
                    // Its debugger is held, and so cannot let it go on from that signal.
                    if !(trace(tid) && sys::interrupt(tid).is_ok()) {
                        let _ = sys::signal_thread(pid, tid, libc::SIGSTOP);
                        self.signalled.insert((pid, tid), id);
                    }
                }
            }
        }
    }

    pub fn resume(&mut self, id: SandboxId) {
        self.paused.remove(&id);
        for (tid, (_, signal)) in self.held.extract_if(|_, (sandbox, _)| *sandbox == id) {
            let _ = sys::detach(tid, signal);
        }
        for ((pid, tid), _) in self.signalled.extract_if(|_, sandbox| *sandbox == id) {
            if tag::of(tid) == Ok(Some(id)) {
                let _ = sys::signal_thread(pid, tid, libc::SIGCONT);
            }
        }
    }

    pub fn is_paused(&self, id: SandboxId) -> bool {
        self.paused.contains(&id)
    }
}
