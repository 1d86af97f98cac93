//! Starting the relay and file readers, as the daemon's own user.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::Child;
use std::sync::{Mutex, mpsc};

use anyhow::{Context as _, Result};
use drp_privsep::helper::{self, Role};
use drp_privsep::{Channel, Message, lock};
use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;

use crate::proc::Process;
use crate::runtime_dir::RuntimeDir;

type Request = (Role, Vec<OwnedFd>, mpsc::Sender<io::Result<(Child, Channel)>>);

pub struct Helpers {
    runtime: RuntimeDir,
    requests: mpsc::Sender<Request>,
    relay: Mutex<Option<Process>>,
}

impl Helpers {
    /// The kernel kills a helper when the thread that started it ends, so one thread starts them all.
    pub fn new(runtime: RuntimeDir) -> io::Result<Self> {
        let (requests, received) = mpsc::channel::<Request>();
        std::thread::Builder::new().spawn(move || {
            for (role, descriptors, reply) in received {
                drop(reply.send(helper::spawn(
                    role,
                    None,
                    Message { bytes: Vec::new(), descriptors },
                )));
            }
        })?;
        Ok(Self { runtime, requests, relay: Mutex::default() })
    }

    pub fn start_relay(&self) -> Result<OwnedFd> {
        let (private, mut relay) = (self.runtime.private(), lock(&self.relay));
        relay.take().map(|last| last.signal(Signal::KILL));
        let path = private.join("ctl");
        let listener = UnixListener::bind(&path)?;
        let connection = UnixStream::connect(&path);
        fs::remove_file(path)?;
        *relay =
            Some(self.start(Role::Relay, vec![listener.into(), File::open(private)?.into()])?.0);
        Ok(connection?.into())
    }

    /// The reader gets the caller's root directory.
    pub fn start_file_reader(&self, caller: &Process) -> Result<OwnedFd> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let root = caller
            .inspect(|pid| rustix::fs::open(format!("/proc/{pid}/root"), flags, Mode::empty()))?;
        Ok(self.start(Role::FileReader, vec![root])?.1.into())
    }

    fn start(&self, role: Role, descriptors: Vec<OwnedFd>) -> Result<(Process, Channel)> {
        let (reply, started) = mpsc::channel();
        self.requests.send((role, descriptors, reply)).ok().context("cannot start a process")?;
        let (mut child, channel) = started.recv()?.context("cannot start a process")?;
        let process = Process::open(child.id().cast_signed());
        std::thread::Builder::new().spawn(move || child.wait())?;
        Ok((process?, channel))
    }
}
