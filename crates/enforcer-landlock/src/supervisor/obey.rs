//! Carrying out the daemon's orders. None of them waits for a session, or for a disk.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context as _, Result, ensure};
use drp_enforcer::{LeaseEnd, Permit, SandboxId};
use drp_privsep::lock;

use super::sandbox::Sandbox;
use super::state::Supervisor;
use super::streams::Streams;
use super::tracer::Tracer;
use super::workers;
use crate::counters::Counters;
use crate::orders::{self, Answer, Order};
use crate::tag;

/// When the daemon has gone, nothing could revoke or log a session, so all of them end.
pub fn run(supervisor: &'static Supervisor) {
    while let Ok(((id, order), descriptor)) = orders::receive(&supervisor.daemon) {
        let answer: Answer =
            carry_out(supervisor, id, order, descriptor).map_err(|error| format!("{error:#}"));
        drop(orders::send(&supervisor.daemon, &answer, None));
    }
    lock(&supervisor.sandboxes).values().for_each(|one| one.lease.end(LeaseEnd::Stopped));
    supervisor.has_lost_daemon.store(true, Ordering::Relaxed);
    supervisor.wake_main_thread();
}

fn carry_out(
    supervisor: &'static Supervisor,
    id: SandboxId,
    order: Order,
    descriptor: Option<OwnedFd>,
) -> Result<Option<Permit>> {
    let sandbox = || supervisor.sandbox(id).context("there is no such sandbox");
    match order {
        Order::Create { grant, parent } => {
            let counters = Counters::map(&descriptor.context("its counters did not arrive")?)?;
            let reports = Arc::clone(&supervisor.reports);
            let sandbox = Sandbox::new(id, *grant, parent, counters, reports)?;
            lock(&supervisor.tags).push(id);
            lock(&supervisor.sandboxes).insert(id, Arc::new(sandbox));
        }
        Order::Enrol { pid } => enrol(supervisor, &*sandbox()?, pid)?,
        Order::SetSyncDeadline(deadline) => sandbox()?.lease.set_sync_deadline(deadline),
        Order::Permit(permit) => *lock(&sandbox()?.permit) = Some(permit),
        Order::UnspentPermit => return Ok(sandbox()?.unspent_permit()),
        Order::Freeze(is_frozen) => {
            sandbox()?.lease.freeze(is_frozen);
            let change = if is_frozen { Tracer::pause } else { Tracer::resume };
            supervisor.on_main_thread(Box::new(move |tracer| change(tracer, id)));
        }
        Order::EndLease(why) => sandbox()?.lease.end(why),
        Order::Remove => {
            // The supervisor may exit as soon as it has no sandbox left.
            if let Ok(sandbox) = sandbox() {
                sandbox.lease.end(LeaseEnd::Stopped);
                lock(&sandbox.ipc).close();
            }
            lock(&supervisor.sandboxes).remove(&id);
            supervisor.on_main_thread(Box::new(move |tracer| tracer.resume(id)));
        }
    }
    Ok(None)
}

fn enrol(supervisor: &'static Supervisor, sandbox: &Sandbox, pid: i32) -> Result<()> {
    if let Some(parent) = sandbox.parent {
        ensure!(tag::of(pid)? == Some(parent), "the process is not in the parent session");
        if let Some(inherited) = supervisor.sandbox(parent).as_ref().and_then(|it| it.streams.get())
        {
            sandbox.streams.get_or_init(|| Streams::of(pid, Some(inherited)));
        }
        sandbox.entering.store(pid, Ordering::Relaxed);
        return Ok(tag::set(pid, sandbox.id)?);
    }
    let command = &supervisor.command;
    ensure!(
        pid == command.pid && command.inspect(tag::of)?.is_none(),
        "the process is not the one that this supervisor started"
    );
    sandbox.streams.get_or_init(|| Streams::of(pid, None));
    tag::set(pid, sandbox.id)?;
    std::thread::Builder::new().spawn(move || workers::start(supervisor))?;
    Ok(orders::send(&supervisor.to_command, &(), None)?)
}
