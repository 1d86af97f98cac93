//! System V message queues, semaphores and shared memory.

use rustix::io::{Errno, Result};

use super::checked;

/// Each kind has keys and ids of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Queue,
    Semaphores,
    Memory,
}

/// More than any of `msqid64_ds`, `semid64_ds` and `shmid64_ds` needs.
type Status = [u64; 32];
/// Where `shmid64_ds` has `shm_cpid`, as the low half of a word.
const CREATOR: usize = 10;

impl Kind {
    /// `msgget`, `semget` or `shmget`. A queue has no size.
    pub fn get(self, key: i32, size: u64, flags: i32) -> Result<i32> {
        // SAFETY: these calls take no pointers.
        let id = unsafe {
            match self {
                Self::Queue => libc::syscall(libc::SYS_msgget, key, flags),
                Self::Semaphores => libc::syscall(libc::SYS_semget, key, size, flags),
                Self::Memory => libc::syscall(libc::SYS_shmget, key, size, flags),
            }
        };
        Ok(checked(id)? as i32)
    }

    pub fn remove(self, id: i32) -> Result<()> {
        self.control(id, libc::IPC_RMID).map(drop)
    }

    /// `MSG_STAT`, `SEM_STAT` or `SHM_STAT`, and the same with `_ANY`. Both take a position in the
    /// kernel's table in place of an id.
    pub fn commands_by_index(self) -> [i32; 2] {
        match self {
            Self::Queue => [11, 13],
            Self::Semaphores => [18, 20],
            Self::Memory => [13, 15],
        }
    }

    /// `MSG_INFO`, `SEM_INFO` or `SHM_INFO`.
    pub fn usage_command(self) -> i32 {
        self.commands_by_index()[0] + 1
    }

    /// Fails with `EINVAL` if no object has this id, whatever its permissions. Returns the process that
    /// made it, which the kernel keeps only for shared memory.
    pub fn find(self, id: i32) -> Result<Option<u32>> {
        // The kernel takes the position from the id's low bits, and returns the id of what is there.
        match self.control(id, self.commands_by_index()[1]) {
            Ok((found, status)) if found == id => {
                Ok((self == Self::Memory).then_some(status[CREATOR] as u32))
            }
            Ok(_) | Err(Errno::IDRM) => Err(Errno::INVAL),
            Err(error) => Err(error),
        }
    }

    fn control(self, id: i32, command: i32) -> Result<(i32, Status)> {
        let mut status = Status::default();
        let to = status.as_mut_ptr();
        // SAFETY: the commands that this file uses write at most one status.
        let result = unsafe {
            match self {
                Self::Queue => libc::syscall(libc::SYS_msgctl, id, command, to),
                Self::Semaphores => libc::syscall(libc::SYS_semctl, id, 0, command, to),
                Self::Memory => libc::syscall(libc::SYS_shmctl, id, command, to),
            }
        };
        Ok((checked(result)? as i32, status))
    }
}
