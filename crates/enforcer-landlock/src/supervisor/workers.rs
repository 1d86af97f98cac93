//! Receiving calls and answering them.

use std::os::fd::AsFd as _;
use std::sync::atomic::{AtomicUsize, Ordering};

use drp_common::event::Subject;
use drp_common::verdict::{Operation, Refusal};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, later};
use super::routes::{self, Handler};
use super::sandbox::Name;
use super::state::Supervisor;
use crate::orders;
use crate::sys::notify::Listener;

/// A worker that has given out a descriptor sleeps until the caller has taken it, and waking it again costs
/// more than the call. So others wait for the next call meanwhile. Each call wakes all that wait.
const WORKERS: usize = 3;
/// How many calls may block at once. Another fails with `EAGAIN`.
const MAX_BLOCKED: usize = 2048;
const STACK: usize = 256 << 10;

/// Waits for the command's listener, and serves it.
pub fn start(supervisor: &'static Supervisor) {
    let Ok(((), Some(listener))) = orders::receive(&supervisor.to_command) else { return };
    let listener: &'static Listener = Box::leak(Box::new(listener.into()));
    listener.stay_on_one_processor();
    for _ in 1..WORKERS {
        drop(std::thread::Builder::new().spawn(move || serve(supervisor, listener)));
    }
    serve(supervisor, listener);
}

fn serve(supervisor: &'static Supervisor, listener: &'static Listener) {
    loop {
        let Ok(notification) = listener.receive() else {
            let mut events = [PollFd::new(listener, PollFlags::IN)];
            let _ = poll(&mut events, Some(&Timespec::default()));
            if events[0].revents().contains(PollFlags::HUP) {
                return;
            }
            continue;
        };
        let handler = routes::handler(notification.number);
        match Call::new(supervisor, listener, notification).zip(handler) {
            Some((call, handler)) => {
                let answer = handle(&call, handler);
                respond(call, answer);
            }
            None => listener.answer(notification.id, -i64::from(libc::EACCES)),
        }
    }
}

fn handle(call: &Call, handler: Handler) -> Answer {
    let lease = &call.sandbox.lease;
    if let Some(refusal) = lease.refusal() {
        Err(call.refuse(Operation::Run, &Name::of(Subject::Session), refusal))
    } else if lease.is_frozen() {
        later(move |call| {
            call.sandbox.lease.await_thaw();
            handle(call, handler)
        })
    } else {
        match call.supervisor.unchecked.check_caller(call.tid) {
            Err(Errno::PERM) => Err(call.never(Subject::TracedExec, Operation::Run)),
            checked => checked.and_then(|()| handler(call)),
        }
    }
}

fn respond(call: Call, answer: Answer) {
    let (listener, id) = (call.listener, call.id);
    let fail = |error: Errno| listener.answer(id, -i64::from(error.raw_os_error()));
    match answer {
        Ok(Reply::Value(value)) => listener.answer(id, value),
        Ok(Reply::Continue) => listener.let_continue(id),
        Ok(Reply::Descriptor { file, closes_on_exec }) => {
            if let Err(error) = listener.add_descriptor(id, file.as_fd(), closes_on_exec, true) {
                fail(error);
            }
        }
        Ok(Reply::Later(rest)) => {
            static BLOCKED: AtomicUsize = AtomicUsize::new(0);
            let own = call.clone();
            let finish = move || {
                let answer = rest(&own);
                respond(own, answer);
                BLOCKED.fetch_sub(1, Ordering::Relaxed);
            };
            if BLOCKED.fetch_add(1, Ordering::Relaxed) >= MAX_BLOCKED
                || std::thread::Builder::new().stack_size(STACK).spawn(finish).is_err()
            {
                BLOCKED.fetch_sub(1, Ordering::Relaxed);
                call.refuse(Operation::Run, &Name::of(Subject::Session), Refusal::Busy);
                fail(Errno::AGAIN);
            }
        }
        Ok(Reply::Done) => {}
        Err(error) => fail(error),
    }
}
