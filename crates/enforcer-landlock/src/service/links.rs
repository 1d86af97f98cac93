//! The daemon's connections to supervisors: orders to each, and the decisions that come back.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, ensure};
use drp_common::event;
use drp_enforcer::{Decisions, Permit, Report, SandboxId};
use drp_privsep::{Channel, lock};
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::net::sockopt::socket_peercred;
use rustix::process::Signal;

use crate::orders::{self, Answer, Order};
use crate::proc::Process;
use crate::runtime_dir::RuntimeDir;

/// A supervisor that takes longer has been stopped or is stuck, and is killed.
const ORDER_TIMEOUT: Duration = Duration::from_secs(5);

/// One supervisor.
pub struct Link {
    pub process: Process,
    channel: Mutex<Channel>,
}

impl Link {
    pub fn order(
        &self,
        id: SandboxId,
        order: Order,
        descriptor: Option<OwnedFd>,
    ) -> Result<Option<Permit>> {
        self.try_order(id, order, descriptor).context("the supervisor has ended")?
    }

    /// `None` if the supervisor has gone, after which its sessions are refused everything.
    pub fn try_order(
        &self,
        id: SandboxId,
        order: Order,
        descriptor: Option<OwnedFd>,
    ) -> Option<Result<Option<Permit>>> {
        let channel = lock(&self.channel);
        let exchange = orders::send(&channel, &(id, order), descriptor)
            .and_then(|()| orders::receive::<Answer>(&channel));
        let (answer, _) = exchange.inspect_err(|_| _ = self.process.signal(Signal::KILL)).ok()?;
        Some(answer.map_err(|why| anyhow!(why)))
    }
}

/// The supervisors that have connected, and have no sandbox yet.
pub struct Arrivals {
    listener: UnixListener,
    waiting: Mutex<HashMap<i32, (Process, UnixStream)>>,
    reports: Reports,
}

impl Arrivals {
    pub fn listen(runtime: &RuntimeDir, reports: Reports) -> Result<Self> {
        let path = runtime.supervisors_socket();
        let listener = UnixListener::bind(&path)
            .with_context(|| format!("cannot listen at {}", path.display()))?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, waiting: Mutex::default(), reports })
    }

    /// A supervisor connects before it forks the command, so it is here by the time that the command calls.
    pub fn take(&self, pid: i32) -> Result<Link> {
        let mut waiting = lock(&self.waiting);
        while let Ok((stream, _)) = self.listener.accept() {
            if let Ok(process) =
                socket_peercred(&stream).and_then(|peer| Process::open(peer.pid.as_raw_pid()))
            {
                waiting.insert(process.pid, (process, stream));
            }
        }
        waiting.retain(|_, (process, _)| !process.has_ended());
        let arrived = waiting.remove(&pid);
        drop(waiting);
        let (process, stream) =
            arrived.context("its parent is no supervisor; use `drpctl launch`")?;
        stream.set_read_timeout(Some(ORDER_TIMEOUT))?;
        stream.set_write_timeout(Some(ORDER_TIMEOUT))?;
        let channel = Channel::from(OwnedFd::from(stream));
        let (version, pipe): (u32, _) = orders::receive(&channel)?;
        ensure!(
            version == orders::VERSION,
            "the user daemon is of another release; stop it, and it is started again when needed"
        );
        self.reports.add(pipe.context("the supervisor sent no pipe")?)?;
        Ok(Link { process, channel: Mutex::new(channel) })
    }
}

/// The decisions of all supervisors. Each writes a decision before it acts, so a drain finds all that
/// has happened.
#[derive(Clone)]
pub struct Reports(Arc<Pipes>);

struct Pipes {
    ready: OwnedFd,
    /// Each with the start of a record whose end has yet to come.
    open: Mutex<Vec<(OwnedFd, Vec<u8>)>>,
}

impl Reports {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self(Arc::new(Pipes {
            ready: epoll::create(CreateFlags::CLOEXEC)?,
            open: Mutex::default(),
        })))
    }

    fn add(&self, pipe: OwnedFd) -> io::Result<()> {
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let mut open = lock(&self.0.open);
        epoll::add(&self.0.ready, &pipe, EventData::new_u64(0), EventFlags::IN)?;
        open.push((pipe, Vec::new()));
        Ok(())
    }
}

impl Decisions for Reports {
    fn signals(&self) -> io::Result<[OwnedFd; 2]> {
        Ok([self.0.ready.try_clone()?, self.0.ready.try_clone()?])
    }

    /// A pipe holds fewer records than any limit that the core sets.
    fn drain(&mut self, _: usize, take: &mut dyn FnMut(Report<'_>)) {
        let mut bytes = Vec::with_capacity(orders::REPORTS_BYTES);
        lock(&self.0.open).retain_mut(|(pipe, unfinished)| {
            bytes.clear();
            bytes.append(unfinished);
            bytes.reserve(orders::REPORTS_BYTES);
            let is_closed = rustix::io::read(&*pipe, spare_capacity(&mut bytes)) == Ok(0);
            let mut rest = &bytes[..];
            while let Some((header, refusal, name)) = event::parse(rest) {
                take(Report { header, refusal, name });
                rest = &rest[size_of_val(&header) + name.len()..];
            }
            unfinished.extend(rest);
            !is_closed
        });
    }
}
