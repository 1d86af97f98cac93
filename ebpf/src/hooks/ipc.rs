//! System V message queues, semaphores and shared memory. A session may use only those that it made.

use aya_ebpf::macros::lsm;
use aya_ebpf::programs::LsmContext;
use drp_common::event::Subject::SystemV;
use drp_common::verdict::Operation::Write;
use drp_common::verdict::Refusal;

use crate::caller::in_session;
use crate::kernel::Address;
use crate::maps::IPC_MAKERS;

/// Programs for hooks whose first argument is a `struct kern_ipc_perm`.
macro_rules! programs {
    ($($name:ident($hook:literal) => $body:ident,)*) => {$(
        #[lsm(hook = $hook)]
        pub fn $name(context: LsmContext) -> i32 {
            $body(Address::argument(&context, 0).unwrap_or(Address::NULL))
        }
    )*};
}

programs! {
    msg_queue_alloc_security("msg_queue_alloc_security") => note_maker,
    sem_alloc_security("sem_alloc_security") => note_maker,
    shm_alloc_security("shm_alloc_security") => note_maker,
    msg_queue_free_security("msg_queue_free_security") => forget_maker,
    sem_free_security("sem_free_security") => forget_maker,
    shm_free_security("shm_free_security") => forget_maker,
    ipc_permission("ipc_permission") => require_own,
    // Removing an object or changing its owner does not pass `ipc_permission`.
    msg_queue_msgctl("msg_queue_msgctl") => require_own,
    sem_semctl("sem_semctl") => require_own,
    shm_shmctl("shm_shmctl") => require_own,
}

#[inline(always)]
fn note_maker(object: Address) -> i32 {
    // A record could be left from an earlier object at this address, whoever makes the new one.
    forget_maker(object);
    in_session(|caller| {
        let object = caller.known((object != Address::NULL).then_some(object), SystemV, Write)?;
        let noted = IPC_MAKERS.insert(object.0, caller.cgroup, 0);
        noted.map_err(|_| caller.refuse(SystemV, Write, Refusal::Busy))
    })
}

#[inline(always)]
fn forget_maker(object: Address) -> i32 {
    if let Some(maker) = IPC_MAKERS.get_ptr_mut(object.0) {
        // SAFETY: the pointer is to a map value. No cgroup has this id, in case the removal fails.
        unsafe { *maker = 0 };
        let _ = IPC_MAKERS.remove(object.0);
    }
    0
}

/// The object is null for a command such as `SHM_INFO`, which is about the whole host.
#[inline(always)]
fn require_own(object: Address) -> i32 {
    // SAFETY: the record is not removed while the kernel holds the object.
    in_session(|caller| match unsafe { IPC_MAKERS.get(object.0) } {
        Some(&maker) if maker == caller.cgroup => Ok(()),
        _ => Err(caller.refuse(SystemV, Write, Refusal::NeverGranted)),
    })
}
