//! System V message queues, semaphores and shared memory. A sandbox may use only
//! [those that were made for it](super::ipc_table). Every id and command is in a register, so the kernel
//! can carry out a call that passes.

use drp_common::event::Subject;
use drp_common::verdict::Operation::Write;
use drp_common::verdict::Refusal;
use drp_privsep::lock;
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, SUCCESS};
use super::sandbox::Name;
use crate::sys::ipc::Kind;

/// `msgget`, `semget` and `shmget`.
pub fn get(call: &Call, kind: Kind) -> Answer {
    let (size, flags) = match kind {
        Kind::Queue => (0, call.int(1)),
        Kind::Semaphores => (call.int(1).try_into().map_err(|_| Errno::INVAL)?, call.int(2)),
        Kind::Memory => (call.arguments[1], call.int(2)),
    };
    let found = lock(&call.sandbox.ipc).get(kind, call.int(0), size, flags);
    match found {
        // With no flags this only looks the key up, to tell the session why it is out of reach.
        Err(Errno::NOENT) if kind.get(call.int(0), 0, 0).is_ok() => Err(refuse(call)),
        found => Ok(Reply::Value(found?.into())),
    }
}

/// For a call whose first argument is an id.
pub fn use_object(call: &Call, kind: Kind) -> Answer {
    let is_own = lock(&call.sandbox.ipc).owns(kind, call.int(0));
    if is_own { Ok(Reply::Continue) } else { Err(not_own(call, kind)) }
}

/// `msgctl`, `semctl` and `shmctl`.
pub fn control(call: &Call, kind: Kind, command: i32) -> Answer {
    // These ignore the id, or take it for a position among all of the host's objects.
    if [libc::IPC_INFO, kind.usage_command()].contains(&command)
        || kind.commands_by_index().contains(&command)
    {
        return Err(refuse(call));
    } else if command != libc::IPC_RMID {
        return use_object(call, kind);
    }
    let mut table = lock(&call.sandbox.ipc);
    if table.owns(kind, call.int(0)) {
        return table.remove(kind, call.int(0)).and(SUCCESS);
    }
    drop(table);
    Err(not_own(call, kind))
}

/// An id that names nothing is no denial.
fn not_own(call: &Call, kind: Kind) -> Errno {
    if kind.find(call.int(0)) == Err(Errno::INVAL) { Errno::INVAL } else { refuse(call) }
}

fn refuse(call: &Call) -> Errno {
    call.refuse(Write, &Name::of(Subject::SystemV), Refusal::NeverGranted)
}
