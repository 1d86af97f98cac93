//! The thread that passes datagrams on, and sweeps the tables of sockets. It starts with the first socket.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use drp_privsep::lock;
use rustix::buffer::spare_capacity;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::io::{Errno, Result};

use crate::supervisor::datagrams::MAX_DATAGRAM;
use crate::supervisor::sandbox::Sandbox;
use crate::supervisor::socket_table::Socket;
use crate::supervisor::state::Supervisor;

/// How long a port may stay taken, for those outside the session, after its socket was closed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

pub fn watch(supervisor: &'static Supervisor, inode: u64, socket: &Socket) -> Result<()> {
    static EVENTS: Mutex<Option<Arc<OwnedFd>>> = Mutex::new(None);
    let mut started = lock(&EVENTS);
    let events = match &*started {
        Some(events) => events,
        None => {
            let events = Arc::new(epoll::create(CreateFlags::CLOEXEC)?);
            let own = Arc::clone(&events);
            std::thread::Builder::new()
                .spawn(move || run(supervisor, &own))
                .map_err(|_| Errno::NOMEM)?;
            started.insert(events)
        }
    };
    if let Socket::Datagrams(datagrams) = socket {
        for end in [&datagrams.real, &datagrams.outer] {
            epoll::add(events, end, EventData::new_u64(inode), EventFlags::IN | EventFlags::ET)?;
        }
    }
    Ok(())
}

fn run(supervisor: &Supervisor, events: &OwnedFd) {
    let (mut ready, mut buffer) = (Vec::with_capacity(64), vec![0; MAX_DATAGRAM]);
    let mut swept = Instant::now();
    loop {
        let _ = epoll::wait(
            events,
            spare_capacity(&mut ready),
            SWEEP_INTERVAL.try_into().ok().as_ref(),
        );
        let sandboxes = Vec::from_iter(lock(&supervisor.sandboxes).values().cloned());
        for inode in ready.drain(..).map(|event| event.data.u64()) {
            sandboxes.iter().for_each(|sandbox| forward(sandbox, inode, &mut buffer));
        }
        if swept.elapsed() >= SWEEP_INTERVAL {
            let holds_a_port =
                |socket: &Socket| matches!(socket, Socket::Unused(_) | Socket::Datagrams(_));
            let holders =
                sandboxes.iter().filter(|one| one.sockets.lock().values().any(holds_a_port));
            holders.for_each(|sandbox| sandbox.sockets.sweep());
            swept = Instant::now();
        }
    }
}

fn forward(sandbox: &Sandbox, inode: u64, buffer: &mut [u8]) {
    let found = sandbox.sockets.lock().get(&inode).cloned();
    if let Some(Socket::Datagrams(datagrams)) = found {
        datagrams
            .send_written(buffer, sandbox.lease.refusal().is_none() && !sandbox.lease.is_frozen());
        datagrams.deliver(buffer);
    }
}
