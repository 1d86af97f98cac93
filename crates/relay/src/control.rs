//! The relay's main loop: obeying a core while there is one, and waiting for the next while there is not.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_enforcer::{Listeners, SandboxId, Steering};
use drp_privsep::lock;
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, sleep_until};

use crate::messages::{self, Opening, Order, Receiver, Report};
use crate::session::{Queued, RelaySession};
use crate::sockets::Source;
use crate::traffic::Traffic;

/// How long what a session sent just before it exited may take to be delivered.
const LINGER: Duration = Duration::from_secs(5);
/// How often a relay that is retired, or has no core, checks whether it is still needed.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

struct Relay {
    traffic: Arc<Traffic>,
    /// Until they are served.
    listeners: Option<Listeners>,
    /// What earlier relays had steered, until each session is opened.
    inherited: HashMap<SandboxId, Vec<IpAddr>>,
    /// See [`Opening::path`].
    paths: HashMap<SandboxId, String>,
    reports: mpsc::UnboundedSender<Queued>,
    unsent: mpsc::UnboundedReceiver<Queued>,
    /// Once it is retired, when it next checks whether it is idle.
    next_idle_check: Option<Instant>,
}

/// The relay's `main`. Only a core can connect to `control`.
pub fn run(steering: Arc<dyn Steering>, listeners: Listeners, control: OwnedFd) -> Result<()> {
    let mut inherited: HashMap<SandboxId, Vec<IpAddr>> = HashMap::new();
    for (sandbox, address) in steering.steered().context("cannot read the steered addresses")? {
        inherited.entry(sandbox).or_default().push(address);
    }
    let (reports, unsent) = mpsc::unbounded_channel();
    let mut relay = Relay {
        traffic: Traffic::new(steering),
        listeners: Some(listeners),
        inherited,
        paths: HashMap::new(),
        reports,
        unsent,
        next_idle_check: None,
    };
    let control = std::os::unix::net::UnixListener::from(control);
    control.set_nonblocking(true)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome =
        runtime.block_on(async { relay.serve_cores(&UnixListener::from_std(control)?).await });
    // A lookup cannot be interrupted, and is not waited for.
    runtime.shutdown_background();
    Ok(outcome?)
}

impl Relay {
    async fn serve_cores(&mut self, control: &UnixListener) -> io::Result<()> {
        let mut core = Some(control.accept().await?.0);
        while let Some(connection) = core {
            // An error means that this core has gone, or is of a release that cannot be understood.
            if self.obey(&connection).await.is_ok_and(|is_finished| is_finished) {
                break;
            }
            drop(connection);
            // Whoever reads the daemon's output must not be kept waiting for its end.
            rustix::stdio::dup2_stderr(File::options().write(true).open("/dev/null")?)?;
            core = self.await_core(control).await?;
        }
        Ok(())
    }

    /// `None` once there is no session left to serve.
    async fn await_core(&mut self, control: &UnixListener) -> io::Result<Option<UnixStream>> {
        // One that has yet to serve would only hold up the traffic that is steered to it.
        while self.listeners.is_none() && !self.paths.is_empty() {
            tokio::select! {
                accepted = control.accept() => return Ok(Some(accepted?.0)),
                () = sleep(CHECK_INTERVAL) => self.close_unless(|_, path| fs::exists(path).unwrap_or(true)),
            }
        }
        Ok(None)
    }

    /// Returns true if the relay is retired and idle, and false if the core has hung up.
    async fn obey(&mut self, core: &UnixStream) -> io::Result<bool> {
        let mut orders = Receiver::new(core, usize::MAX);
        loop {
            let idle_check = sleep_until(self.next_idle_check.unwrap_or_else(Instant::now));
            tokio::select! {
                order = orders.next() => {
                    let Some(order) = order? else { return Ok(false) };
                    let has_maker = matches!(order, Order::Open(Opening { has_maker: true, .. }));
                    let maker = has_maker.then(|| orders.descriptors.pop_front()).flatten();
                    self.carry_out(order, maker, core).await?;
                    while let Ok((report, _)) = self.unsent.try_recv() {
                        messages::send(core, &report, &[]).await?;
                    }
                    messages::send(core, &Report::Done, &[]).await?;
                }
                Some((report, _)) = self.unsent.recv() => messages::send(core, &report, &[]).await?,
                () = idle_check, if self.next_idle_check.is_some() => {
                    if self.traffic.is_idle() && self.unsent.is_empty() {
                        return Ok(true);
                    }
                    self.next_idle_check = Some(Instant::now() + CHECK_INTERVAL);
                }
            }
        }
    }

    async fn carry_out(
        &mut self,
        order: Order,
        maker: Option<OwnedFd>,
        core: &UnixStream,
    ) -> io::Result<()> {
        match order {
            Order::Open(opening) => self.open(opening, maker)?,
            Order::Permit { sandbox, name, port, lifetime } => {
                if let Some(session) = lock(&self.traffic.sessions).get(&sandbox) {
                    session.permit(&name, port, lifetime);
                }
            }
            Order::Close { sandbox, gently } => {
                self.close(sandbox, if gently { LINGER } else { Duration::ZERO });
                // Lets the session's connections end before the core hears that they have.
                tokio::task::yield_now().await;
            }
            Order::Serve => {
                for (sandbox, addresses) in self.inherited.drain() {
                    addresses
                        .into_iter()
                        .for_each(|address| self.traffic.steering.release(sandbox, address));
                }
                self.listeners.take().map(|listeners| self.traffic.serve(listeners)).transpose()?;
            }
            Order::Retire { running } => {
                self.close_unless(|sandbox, _| running.contains(&sandbox));
                // A connection that was steered here a moment ago may not have arrived yet.
                self.next_idle_check = Some(Instant::now() + LINGER);
                let sessions = lock(&self.traffic.sessions).clone();
                for (sandbox, session) in sessions {
                    for (address, name) in session.told() {
                        messages::send(core, &Report::Told { sandbox, address, name }, &[]).await?;
                    }
                }
            }
            Order::Ping => {}
        }
        Ok(())
    }

    fn open(&mut self, opening: Opening, maker: Option<OwnedFd>) -> io::Result<()> {
        let Opening { sandbox, path, hosts, is_rehearsal, filters_sockets, told, .. } = opening;
        let mut session = RelaySession::new(sandbox, hosts, &self.traffic.steering, &self.reports);
        session.stand_in = is_rehearsal.then(Default::default);
        if filters_sockets {
            session.sockets = Arc::new(Source::of_maker(maker)?);
        }
        let steered = self.inherited.remove(&sandbox).unwrap_or_default().into_iter();
        let nameless = steered.filter(|address| told.iter().all(|(named, _)| named != address));
        let named = told.iter().map(|(address, name)| (*address, Some(name.clone())));
        session.inherit(named.chain(nameless.map(|address| (address, None))).collect());
        lock(&self.traffic.sessions).insert(sandbox, Arc::new(session));
        self.paths.insert(sandbox, path);
        Ok(())
    }

    fn close(&mut self, sandbox: SandboxId, linger: Duration) {
        self.paths.remove(&sandbox);
        if let Some(session) = lock(&self.traffic.sessions).remove(&sandbox) {
            session.close(linger);
        }
    }

    fn close_unless(&mut self, is_running: impl Fn(SandboxId, &str) -> bool) {
        let ended = self.paths.iter().filter(|(sandbox, path)| !is_running(**sandbox, path));
        for sandbox in Vec::from_iter(ended.map(|(&sandbox, _)| sandbox)) {
            self.close(sandbox, Duration::ZERO);
        }
    }
}
