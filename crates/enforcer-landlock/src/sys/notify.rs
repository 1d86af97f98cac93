//! Seccomp user notification.

use std::os::fd::{AsRawFd as _, BorrowedFd, FromRawFd as _, OwnedFd};

use rustix::io::Result;

use super::checked;

const SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP: libc::c_ulong = 1;

/// A system call that waits for an answer.
#[derive(Clone, Copy)]
pub struct Notification {
    pub id: u64,
    /// The calling thread.
    pub tid: i32,
    pub number: libc::c_long,
    pub arguments: [u64; 6],
}

pub struct Listener(OwnedFd);

impl Listener {
    /// Installs a filter on the calling thread. Once a call has been received, only a fatal signal
    /// interrupts it, so what the supervisor has carried out is not repeated. Before Linux 6.17 and its
    /// backports, a signal that comes in the same instant as the answer still restarts the call.
    pub fn install(filter: &[libc::sock_filter]) -> Result<Self> {
        let program =
            libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
        let flags =
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
        // SAFETY: the kernel only reads the program, and returns a new descriptor.
        unsafe {
            let mode = libc::SECCOMP_SET_MODE_FILTER;
            let listener = libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program);
            Ok(Self(OwnedFd::from_raw_fd(checked(listener)? as i32)))
        }
    }

    /// Has the caller and the supervisor wake each other on the same processor. It needs Linux 6.6.
    pub fn stay_on_one_processor(&self) -> bool {
        let (request, flag) =
            (libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SECCOMP_USER_NOTIF_FD_SYNC_WAKE_UP);
        // SAFETY: the argument is an integer.
        unsafe { libc::ioctl(self.0.as_raw_fd(), request, flag) == 0 }
    }

    /// Waits for a call. Fails with `ENOENT` if one was interrupted, or no process is left.
    pub fn receive(&self) -> Result<Notification> {
        // SAFETY: the structure holds only integers, and is the one that the request fills in.
        let call = unsafe {
            let mut call: libc::seccomp_notif = std::mem::zeroed();
            self.request(libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call)?;
            call
        };
        let (tid, number) = (call.pid.cast_signed(), call.data.nr.into());
        Ok(Notification { id: call.id, tid, number, arguments: call.data.args })
    }

    /// Fails if the caller has been killed, after which its number may mean another thread.
    pub fn check_waiting(&self, mut id: u64) -> Result<()> {
        // SAFETY: the request reads one integer.
        unsafe { self.request(libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }.map(drop)
    }

    /// Makes the call return `value`, which is a negative `errno` for a failure.
    pub fn answer(&self, id: u64, value: i64) {
        let (val, error) = if value < 0 { (0, value as i32) } else { (value, 0) };
        self.send(libc::seccomp_notif_resp { id, val, error, flags: 0 });
    }

    /// Lets the kernel carry the call out, with whatever its pointers and descriptors lead to by then.
    pub fn let_continue(&self, id: u64) {
        let flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32;
        self.send(libc::seccomp_notif_resp { id, val: 0, error: 0, flags });
    }

    fn send(&self, mut response: libc::seccomp_notif_resp) {
        // SAFETY: this is the structure that the request reads. It fails only if the caller has gone.
        let _ = unsafe { self.request(libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) };
    }

    /// Gives the caller a copy of `file`, and returns its number there. With `is_answer`, the call
    /// returns that number too.
    pub fn add_descriptor(
        &self,
        id: u64,
        file: BorrowedFd<'_>,
        closes_on_exec: bool,
        is_answer: bool,
    ) -> Result<i32> {
        let mut addition = libc::seccomp_notif_addfd {
            id,
            flags: if is_answer { libc::SECCOMP_ADDFD_FLAG_SEND as u32 } else { 0 },
            srcfd: file.as_raw_fd().cast_unsigned(),
            newfd: 0,
            newfd_flags: if closes_on_exec { libc::O_CLOEXEC.cast_unsigned() } else { 0 },
        };
        // SAFETY: this is the structure that the request reads.
        Ok(unsafe { self.request(libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut addition) }? as i32)
    }

    /// # Safety
    ///
    /// `T` must be the type that `request` takes.
    unsafe fn request<T>(&self, request: libc::Ioctl, argument: &mut T) -> Result<i64> {
        // SAFETY: the caller vouches for the type.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), request, std::ptr::from_mut(argument)) })
    }
}

impl std::os::fd::AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Listener {
    fn from(listener: OwnedFd) -> Self {
        Self(listener)
    }
}

impl From<Listener> for OwnedFd {
    fn from(listener: Listener) -> Self {
        listener.0
    }
}
