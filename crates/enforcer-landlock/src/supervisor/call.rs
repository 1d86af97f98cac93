//! One system call of a session: reading its arguments, deciding, and the ways to answer it.

use std::cell::OnceCell;
use std::ffi::CString;
use std::io::{IoSlice, IoSliceMut};
use std::os::fd::{AsFd as _, OwnedFd};
use std::sync::Arc;

use drp_common::PATH_MAX;
use drp_common::event::Subject;
use drp_common::verdict::{Operation, Refusal};
use drp_privsep::lock;
use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;
use rustix::fs::Mode;
use rustix::io::{Errno, Result};

use super::sandbox::{Name, Sandbox};
use super::state::Supervisor;
use crate::sys::notify::{Listener, Notification};
use crate::sys::process::signal_thread;
use crate::{proc, tag};

/// No page is smaller, and most paths fit in much less.
const PAGE: u64 = 4096;
const FIRST_READ: u64 = 256;

pub enum Reply {
    Value(i64),
    /// The kernel carries the call out, and reads its arguments again. Each use says why that is safe.
    Continue,
    Descriptor {
        file: OwnedFd,
        closes_on_exec: bool,
    },
    /// The rest may block, so it runs on a thread of its own.
    Later(Box<dyn FnOnce(&Call) -> Answer + Send>),
    /// It has been answered, or will be.
    Done,
}

pub type Answer = Result<Reply>;

pub const SUCCESS: Answer = Ok(Reply::Value(0));

pub fn later(rest: impl FnOnce(&Call) -> Answer + Send + 'static) -> Answer {
    Ok(Reply::Later(Box::new(rest)))
}

#[derive(Clone)]
pub struct Call {
    pub supervisor: &'static Supervisor,
    pub listener: &'static Listener,
    pub sandbox: Arc<Sandbox>,
    pub id: u64,
    pub tid: i32,
    pub arguments: [u64; 6],
    status: OnceCell<String>,
    is_traced: bool,
}

/// The caller and its arguments.
impl Call {
    pub fn new(
        supervisor: &'static Supervisor,
        listener: &'static Listener,
        Notification { id, tid, arguments, .. }: Notification,
    ) -> Option<Self> {
        let sandbox = supervisor.sandbox(tag::of(tid).ok()??)?;
        let status = OnceCell::new();
        Some(Self { supervisor, listener, sandbox, id, tid, arguments, status, is_traced: false })
    }

    /// The same call, once the caller has become the process `pid` and is stopped for its tracer.
    pub fn after_exec(self, pid: i32) -> Self {
        Self { tid: pid, status: OnceCell::new(), is_traced: true, ..self }
    }

    /// An argument of type `int`, of which the kernel ignores the high half too.
    pub fn int(&self, index: usize) -> i32 {
        self.arguments[index] as i32
    }

    /// A line of `/proc/TID/status`.
    pub fn status(&self, name: &str) -> &str {
        let read = || proc::read(self.tid, "status").unwrap_or_default();
        proc::field(self.status.get_or_init(read), name)
    }

    pub fn pid(&self) -> i32 {
        let is_first_thread =
            self.status.get().is_none() && signal_thread(self.tid, self.tid, 0).is_ok();
        if is_first_thread { self.tid } else { self.status("Tgid").parse().unwrap_or(self.tid) }
    }

    /// Whether a process or thread is in the caller's own sandbox.
    pub fn is_member(&self, pid: i32) -> bool {
        tag::of(pid) == Ok(Some(self.sandbox.id))
    }

    /// Fails if the caller has been killed. All that was read by its number before this was its own.
    pub fn check_waiting(&self) -> Result<()> {
        // A tracee keeps its number until it is reaped.
        if self.is_traced { Ok(()) } else { self.listener.check_waiting(self.id) }
    }

    pub fn read_into(&self, address: u64, buffer: &mut [u8]) -> Result<()> {
        let remote = RemoteIoVec { base: address as usize, len: buffer.len() };
        let read =
            process_vm_readv(Pid::from_raw(self.tid), &mut [IoSliceMut::new(buffer)], &[remote]);
        self.check_transfer(read, remote.len)
    }

    pub fn read<const N: usize>(&self, address: u64) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_into(address, &mut bytes).map(|()| bytes)
    }

    /// The caller of this must have limited `length`.
    pub fn bytes(&self, address: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.read_into(address, &mut bytes).map(|()| bytes)
    }

    /// `N` values of 64 bits, as the fields of a `timespec` or `iovec` are.
    pub fn words<const N: usize>(&self, address: u64) -> Result<[u64; N]> {
        let mut words = [[0; 8]; N];
        self.read_into(address, words.as_flattened_mut()).map(|()| words.map(u64::from_ne_bytes))
    }

    /// A string of less than `PATH_MAX` bytes.
    pub fn string(&self, address: u64) -> Result<CString> {
        let mut bytes = Vec::new();
        while bytes.len() < PATH_MAX {
            let (start, next) = (bytes.len(), address.wrapping_add(bytes.len() as u64));
            let most = if start == 0 { FIRST_READ } else { (PATH_MAX - start) as u64 };
            bytes.resize(start + most.min(PAGE - next % PAGE) as usize, 0);
            self.read_into(next, &mut bytes[start..])?;
            if let Some(end) = bytes.iter().position(|&byte| byte == 0) {
                bytes.truncate(end);
                return CString::new(bytes).map_err(|_| Errno::INVAL);
            }
        }
        Err(Errno::NAMETOOLONG)
    }

    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<()> {
        self.check_waiting()?;
        let remote = RemoteIoVec { base: address as usize, len: bytes.len() };
        let written = process_vm_writev(Pid::from_raw(self.tid), &[IoSlice::new(bytes)], &[remote]);
        self.check_transfer(written, bytes.len())
    }

    fn check_transfer(&self, outcome: nix::Result<usize>, wanted: usize) -> Result<()> {
        match outcome {
            Ok(length) if length == wanted => Ok(()),
            Ok(_) | Err(nix::errno::Errno::EFAULT | nix::errno::Errno::ESRCH) => Err(Errno::FAULT),
            Err(_) => {
                Err(self.refuse(Operation::Read, &Name::of(Subject::File), Refusal::Unresolved))
            }
        }
    }

    /// Runs `create` with the caller's umask. The kernel applies that, since a default access list
    /// overrides it.
    pub fn creating<T>(&self, create: impl FnOnce() -> Result<T>) -> Result<T> {
        let mask = u32::from_str_radix(self.status("Umask"), 8).map_err(|_| Errno::SRCH)?;
        let _turn = lock(&self.supervisor.creating);
        rustix::process::umask(Mode::from(mask));
        create()
    }

    /// Gives the caller a descriptor, and returns its number there.
    pub fn give(&self, file: &OwnedFd, closes_on_exec: bool) -> Result<i32> {
        self.listener.add_descriptor(self.id, file.as_fd(), closes_on_exec, false)
    }
}

/// Deciding.
impl Call {
    /// Reports a denial, and returns the error for it.
    pub fn refuse(&self, operation: Operation, name: &Name, refusal: Refusal) -> Errno {
        // What cannot be read of a process that has just been killed is no denial.
        if self.check_waiting().is_ok() {
            self.sandbox.report_denial(self.pid(), operation, name, refusal);
        }
        Errno::ACCESS
    }

    /// The same for something with no name, which no receipt can grant.
    pub fn never(&self, subject: Subject, operation: Operation) -> Errno {
        self.refuse(operation, &Name::of(subject), Refusal::NeverGranted);
        Errno::PERM
    }

    /// Checks the scope and the boundaries. A permit passes too, so [`Self::allow`] must follow before
    /// anything takes effect.
    pub fn require(&self, operation: Operation, name: &Name) -> Result<()> {
        // One permit cannot both grant and lift.
        let could_be_permitted = name.verdict.grants(operation) == name.verdict.denies(operation);
        match name.verdict.decide(operation) {
            Err(_) if could_be_permitted && self.sandbox.has_permit(operation, name) => Ok(()),
            decision => decision.map_err(|refusal| self.refuse(operation, name, refusal)),
        }
    }

    /// Reports an action that has passed every check, and spends the permit if it needs one.
    pub fn allow(&self, operation: Operation, name: &Name) -> Result<()> {
        self.check_waiting()?;
        let report = |is_by_permit: bool| {
            self.sandbox.report_allowed(|| self.pid(), operation, name, is_by_permit)
        };
        let outcome = match (self.sandbox.lease.refusal(), name.verdict.decide(operation)) {
            (Some(refusal), _) => Err(refusal),
            (None, Ok(())) => report(false),
            (None, Err(_)) if self.sandbox.spend_permit(operation, name) => report(true),
            (None, Err(refusal)) => Err(refusal),
        };
        outcome.map_err(|refusal| self.refuse(operation, name, refusal))
    }

    /// Both steps, for actions that happen together or not at all.
    pub fn authorize(&self, actions: &[(Operation, &Name)]) -> Result<()> {
        actions.iter().try_for_each(|&(operation, name)| self.require(operation, name))?;
        actions.iter().try_for_each(|&(operation, name)| self.allow(operation, name))
    }
}
