//! The daemon's side of the relay: starting it, keeping it informed, and hearing its decisions.

use std::collections::{BTreeMap, VecDeque};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt as _;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use drp_protocol::hosts::Hosts;
use drp_protocol::scope::Endpoint;
use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{Notify, mpsc, oneshot};

use super::messages::{self, Order, Report};
use super::sockets;
use crate::cgroup::Cgroup;
use crate::daemon::lock;
use crate::evidence::Decision;

/// How long an order may take before the relay is taken to be stuck.
const ORDER_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_REPORT: u64 = 8192;

#[derive(Default)]
pub struct Link {
    state: Mutex<State>,
    /// Rung when there are decisions to take.
    pub bell: Notify,
}

#[derive(Default)]
struct State {
    /// What a new relay must be told.
    sessions: BTreeMap<u64, (Cgroup, Order)>,
    /// `None` while no relay runs.
    orders: Option<mpsc::UnboundedSender<Order>>,
    /// One for each order that has not been answered.
    waiting: VecDeque<oneshot::Sender<()>>,
    /// Rung when one of those has waited too long.
    stuck: Arc<Notify>,
    decisions: Vec<Decision>,
}

impl State {
    /// Gives an order now. The future says whether it was carried out.
    fn order(&mut self, order: Order) -> impl Future<Output = bool> + use<> {
        let (done, answer) = oneshot::channel();
        if self.orders.as_ref().is_some_and(|orders| orders.send(order).is_ok()) {
            self.waiting.push_back(done);
        }
        let stuck = Arc::clone(&self.stuck);
        async move {
            let answer = tokio::time::timeout(ORDER_TIMEOUT, answer)
                .await
                .inspect_err(|_| stuck.notify_one());
            matches!(answer, Ok(Ok(())))
        }
    }
}

impl Link {
    pub fn open(&self, cgroup: &Cgroup, hosts: Hosts) -> impl Future<Output = bool> + use<> {
        self.remember(cgroup, hosts, false)
    }

    pub fn open_rehearsal(
        &self,
        cgroup: &Cgroup,
        hosts: Hosts,
    ) -> impl Future<Output = bool> + use<> {
        self.remember(cgroup, hosts, true)
    }

    fn remember(
        &self,
        cgroup: &Cgroup,
        hosts: Hosts,
        is_rehearsal: bool,
    ) -> impl Future<Output = bool> + use<> {
        let has_socket_maker = cgroup.filters_sockets();
        let order = Order::Open { cgroup: cgroup.id, hosts, is_rehearsal, has_socket_maker };
        let mut state = lock(&self.state);
        state.sessions.insert(cgroup.id, (cgroup.clone(), order.clone()));
        state.order(order)
    }

    /// A new relay is not told of this, since it may have been used.
    pub fn permit(
        &self,
        cgroup: u64,
        peer: &Endpoint,
        lifetime: Duration,
    ) -> impl Future<Output = bool> + use<> {
        let (name, port) = (peer.name().unwrap_or_default().to_owned(), *peer.ports.start());
        lock(&self.state).order(Order::Permit { cgroup, name, port, lifetime })
    }

    pub fn ping(&self) -> impl Future<Output = bool> + use<> {
        lock(&self.state).order(Order::Ping)
    }

    /// When this is done, the session's decisions have all been heard of.
    pub fn close(&self, cgroup: u64, gently: bool) -> impl Future<Output = bool> + use<> {
        let mut state = lock(&self.state);
        state.sessions.remove(&cgroup);
        state.order(Order::Close { cgroup, gently })
    }

    /// Fails the orders that have not been answered, and all until another relay runs.
    pub fn hang_up(&self) {
        let state = &mut *lock(&self.state);
        state.orders = None;
        state.waiting.clear();
    }

    pub fn is_running(&self) -> bool {
        lock(&self.state).orders.is_some()
    }

    pub fn take_decisions(&self) -> Vec<Decision> {
        std::mem::take(&mut lock(&self.state).decisions)
    }

    /// Keeps a relay running. `started` hears when the first one serves; if it never does, this
    /// returns why.
    pub async fn supervise(
        &self,
        user: Option<&str>,
        started: oneshot::Sender<()>,
    ) -> anyhow::Error {
        let mut started = Some(started);
        loop {
            let Err(error) = self.run_one(user, &mut started).await;
            if started.is_some() {
                return error.context("cannot start the relay");
            }
            tracing::error!("the relay failed, and is started again: {error:#}");
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn run_one(
        &self,
        user: Option<&str>,
        started: &mut Option<oneshot::Sender<()>>,
    ) -> Result<std::convert::Infallible> {
        let (ours, theirs) = std::os::unix::net::UnixStream::pair()?;
        ours.set_nonblocking(true)?;
        let (reports, to_relay) = UnixStream::from_std(ours)?.into_split();
        let (descriptors, their_descriptors) = std::os::unix::net::UnixStream::pair()?;
        descriptors.set_nonblocking(true)?;
        let descriptors = UnixStream::from_std(descriptors)?;
        let mut relay = Command::new("/proc/self/exe")
            .arg0("drpd")
            .arg("--relay")
            .args(user.iter().flat_map(|user| ["--relay-user", user]))
            .env_clear()
            .stdin(OwnedFd::from(theirs))
            .stdout(OwnedFd::from(their_descriptors))
            .spawn()?;

        let (orders, to_send) = mpsc::unbounded_channel();
        let stuck = Arc::new(Notify::new());
        let serving = {
            let state = &mut *lock(&self.state);
            (state.orders, state.stuck) = (Some(orders), Arc::clone(&stuck));
            for (_, order) in state.sessions.clone().into_values() {
                drop(state.order(order));
            }
            state.order(Order::Serve)
        };
        let announce = async {
            if serving.await {
                started.take().map(|started| started.send(()));
            }
            std::future::pending().await
        };
        let failure = tokio::select! {
            biased;
            failure = self.hear(reports) => failure,
            failure = self.tell(to_send, to_relay, &descriptors, user) => failure.context("it does not listen"),
            () = stuck.notified() => Err(anyhow::anyhow!("it does not answer")),
            never = announce => never,
        };

        drop(relay.kill());
        let status = relay.wait()?;
        self.hang_up();
        failure?;
        bail!("it ended with {status}")
    }

    async fn tell(
        &self,
        mut orders: mpsc::UnboundedReceiver<Order>,
        mut relay: OwnedWriteHalf,
        descriptors: &UnixStream,
        user: Option<&str>,
    ) -> std::io::Result<()> {
        while let Some(order) = orders.recv().await {
            if let Order::Open { cgroup, has_socket_maker: true, .. } = &order {
                let cgroup =
                    lock(&self.state).sessions.get(cgroup).map(|(cgroup, _)| cgroup.clone());
                sockets::hand_over(cgroup.as_ref(), user, descriptors).await?;
            }
            messages::send(&order, &mut relay).await?;
        }
        Ok(())
    }

    async fn hear(&self, reports: OwnedReadHalf) -> Result<()> {
        let mut reports = BufReader::new(reports);
        while let Some(report) = messages::receive(&mut reports, MAX_REPORT).await? {
            let mut state = lock(&self.state);
            match report {
                Report::Done => drop(state.waiting.pop_front().map(|done| done.send(()))),
                Report::Decided { cgroup, action, reason } => {
                    state.decisions.push(Decision::just_now(cgroup, action, reason, 1));
                    self.bell.notify_one();
                }
            }
        }
        Ok(())
    }
}
