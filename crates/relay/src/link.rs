//! The core's side: keeping a relay running and informed, and hearing what it and retired relays decide.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use drp_enforcer::{Descriptor, Enforcer, Sandbox, SandboxId, boot_clock};
use drp_privsep::lock;
use drp_protocol::hosts::Hosts;
use drp_protocol::reason::Reason;
use drp_protocol::scope::Endpoint;
use tokio::net::UnixStream;
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};

use crate::messages::{self, Opening, Order, Receiver, Report};

/// How long an order may take before the relay is taken to be stuck.
const ORDER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long an earlier relay may hold up the start or the stop of the daemon.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPORT: usize = 8192;

/// Something that a relay allowed or denied.
pub struct Decided {
    /// To whom.
    pub sandbox: SandboxId,
    /// What, as a scope entry or in words.
    pub action: String,
    /// `None` if it was allowed.
    pub reason: Option<Reason>,
    /// When, on the boot clock.
    pub time: Duration,
}

/// The core's connections to relays.
///
/// Each method that returns a future gives its order at once. The future says whether that was
/// carried out, and may be dropped.
pub struct Link {
    enforcer: Arc<dyn Enforcer>,
    state: Mutex<State>,
    decided: Notify,
    /// Whether the relays of earlier daemons have reported what they decided while no daemon ran.
    has_started: watch::Sender<bool>,
}

#[derive(Default)]
struct State {
    /// What a new relay must be told.
    sessions: BTreeMap<SandboxId, Opening>,
    /// The relay that takes new traffic.
    current: Option<Arc<Connection>>,
    retired: Vec<Arc<Connection>>,
    decisions: Vec<Decided>,
}

/// The orders to one relay.
struct Connection {
    socket: UnixStream,
    orders: mpsc::UnboundedSender<Order>,
    /// One for each order that has not been answered. `None` once the relay has gone.
    waiting: Mutex<Option<VecDeque<oneshot::Sender<()>>>>,
    /// Notified when one of those has waited too long.
    stuck: Notify,
}

impl Connection {
    fn order(self: &Arc<Self>, order: Order) -> impl Future<Output = bool> + use<> {
        let (done, answer) = oneshot::channel();
        if let Some(waiting) = &mut *lock(&self.waiting)
            && self.orders.send(order).is_ok()
        {
            waiting.push_back(done);
        }
        let connection = Arc::clone(self);
        async move {
            let answer = timeout(ORDER_TIMEOUT, answer).await;
            matches!(answer.inspect_err(|_| connection.stuck.notify_one()), Ok(Ok(())))
        }
    }

    fn is_open(&self) -> bool {
        lock(&self.waiting).is_some()
    }
}

impl State {
    fn order(&self, order: Order) -> impl Future<Output = bool> + use<> {
        let answer = self.current.as_ref().map(|relay| relay.order(order));
        async move {
            match answer {
                Some(answer) => answer.await,
                None => false,
            }
        }
    }
}

impl Link {
    /// No relay runs until [`Self::start`].
    pub fn new(enforcer: Arc<dyn Enforcer>) -> Arc<Self> {
        Arc::new(Self {
            enforcer,
            state: Mutex::default(),
            decided: Notify::new(),
            has_started: watch::Sender::new(false),
        })
    }

    /// Has a session served. For a rehearsal, a stand-in takes the connections that are not granted.
    pub fn open(
        &self,
        sandbox: &Sandbox,
        hosts: Hosts,
        is_rehearsal: bool,
    ) -> impl Future<Output = bool> + use<> {
        let Sandbox { id, path, filters_sockets } = sandbox.clone();
        let opening = Opening {
            sandbox: id,
            path,
            hosts,
            is_rehearsal,
            filters_sockets,
            has_maker: false,
            told: Vec::new(),
        };
        let mut state = lock(&self.state);
        state.sessions.insert(id, opening.clone());
        state.order(Order::Open(opening))
    }

    /// Allows one connection to `peer`. A later relay is not told of this, since it may have been used.
    pub fn permit(
        &self,
        sandbox: SandboxId,
        peer: &Endpoint,
        lifetime: Duration,
    ) -> impl Future<Output = bool> + use<> {
        let (name, port) = (peer.name().unwrap_or_default().to_owned(), *peer.ports.start());
        lock(&self.state).order(Order::Permit { sandbox, name, port, lifetime })
    }

    /// Waits until all earlier orders have been carried out.
    pub fn ping(&self) -> impl Future<Output = bool> + use<> {
        lock(&self.state).order(Order::Ping)
    }

    /// Ends a session's connections in every relay. When this is done, all its decisions have been heard.
    pub fn close(&self, sandbox: SandboxId, gently: bool) -> impl Future<Output = ()> + use<> {
        let mut state = lock(&self.state);
        state.sessions.remove(&sandbox);
        state.retired.retain(|relay| relay.is_open());
        let relays = state.current.iter().chain(&state.retired);
        let answers =
            Vec::from_iter(relays.map(|relay| relay.order(Order::Close { sandbox, gently })));
        let mut has_started = self.has_started.subscribe();
        async move {
            drop(has_started.wait_for(|&has_started| has_started).await);
            for answer in answers {
                answer.await;
            }
        }
    }

    /// Whether a relay takes new traffic.
    pub fn is_running(&self) -> bool {
        lock(&self.state).current.as_ref().is_some_and(|relay| relay.is_open())
    }

    /// Waits until there may be decisions to take.
    pub async fn decided(&self) {
        self.decided.notified().await;
    }

    /// Those that have been heard since the last call.
    pub fn take_decisions(&self) -> Vec<Decided> {
        std::mem::take(&mut lock(&self.state).decisions)
    }

    /// Starts a relay, and retires those of earlier daemons. The future that it returns starts
    /// another whenever the relay fails.
    pub async fn start(self: &Arc<Self>) -> Result<impl Future<Output = Infallible> + use<>> {
        let running = self.start_one(self.enforcer.earlier_relays()?).await?;
        self.has_started.send_replace(true);
        let link = Arc::clone(self);
        Ok(async move {
            let mut failure = running.await.unwrap_or_else(Into::into);
            loop {
                tracing::error!("the relay failed, and is started again: {failure:#}");
                sleep(Duration::from_secs(1)).await;
                failure = match link.start_one(Vec::new()).await {
                    Ok(running) => running.await.unwrap_or_else(Into::into),
                    Err(error) => error,
                };
            }
        })
    }

    /// Leaves the relays to the next daemon, once all that they have sent has been heard. They keep
    /// their later decisions for that daemon.
    pub async fn hand_over(&self) {
        let relays = {
            let state = &mut *lock(&self.state);
            Vec::from_iter(state.current.take().into_iter().chain(state.retired.drain(..)))
        };
        for relay in relays {
            let _ = rustix::net::shutdown(&relay.socket, rustix::net::Shutdown::Write);
            drop(timeout(HANDOVER_TIMEOUT, relay.orders.closed()).await);
            lock(&relay.waiting).take();
        }
    }

    /// Returns once the relay serves, with a task that ends when it fails.
    async fn start_one(self: &Arc<Self>, earlier: Vec<u64>) -> Result<JoinHandle<anyhow::Error>> {
        let enforcer = Arc::clone(&self.enforcer);
        let (relay, running) =
            self.attach(spawn_blocking(move || enforcer.start_relay()).await??)?;
        // Once it answers, new traffic is steered to it, and waits there until it serves.
        ensure!(relay.order(Order::Ping).await, "it ended at once");
        for socket in earlier.into_iter().filter_map(|one| self.enforcer.connect_to_relay(one).ok())
        {
            let (retired, _) = self.attach(socket)?;
            let answer = {
                let state = &mut *lock(&self.state);
                state.retired.push(Arc::clone(&retired));
                retired.order(Order::Retire { running: state.sessions.keys().copied().collect() })
            };
            drop(timeout(HANDOVER_TIMEOUT, answer).await);
        }
        let is_serving = {
            let state = &mut *lock(&self.state);
            for opening in state.sessions.values_mut() {
                drop(relay.order(Order::Open(opening.clone())));
                opening.told.clear();
            }
            state.current.insert(relay).order(Order::Serve)
        };
        ensure!(is_serving.await, "it did not begin to serve");
        Ok(running)
    }

    fn attach(
        self: &Arc<Self>,
        Descriptor(socket): Descriptor,
    ) -> io::Result<(Arc<Connection>, JoinHandle<anyhow::Error>)> {
        let socket = std::os::unix::net::UnixStream::from(socket);
        socket.set_nonblocking(true)?;
        let (orders, to_send) = mpsc::unbounded_channel();
        let relay = Arc::new(Connection {
            socket: UnixStream::from_std(socket)?,
            orders,
            waiting: Mutex::new(Some(VecDeque::new())),
            stuck: Notify::new(),
        });
        let (link, connection) = (Arc::clone(self), Arc::clone(&relay));
        let converse = async move {
            let Err(failure) = tokio::select! {
                failure = link.hear(&connection) => failure,
                never = link.tell(&connection, to_send) => match never {},
                () = connection.stuck.notified() => Err(anyhow!("it does not answer")),
            };
            lock(&connection.waiting).take();
            let _ = rustix::net::shutdown(&connection.socket, rustix::net::Shutdown::Both);
            failure
        };
        Ok((relay, tokio::spawn(converse)))
    }

    /// If the relay has gone, [`Self::hear`] finds that out, after it has read all that was sent.
    async fn tell(
        &self,
        relay: &Connection,
        mut orders: mpsc::UnboundedReceiver<Order>,
    ) -> Infallible {
        while let Some(mut order) = orders.recv().await {
            let mut maker = None;
            if let Order::Open(Opening {
                sandbox, filters_sockets: true, ref mut has_maker, ..
            }) = order
            {
                let enforcer = Arc::clone(&self.enforcer);
                match spawn_blocking(move || enforcer.start_socket_maker(sandbox)).await {
                    Ok(Ok(Descriptor(connection))) => maker = Some(connection),
                    Ok(Err(error)) => tracing::error!(
                        "a session cannot connect by name: no socket maker: {error}"
                    ),
                    Err(_) => {}
                }
                *has_maker = maker.is_some();
            }
            drop(messages::send(&relay.socket, &order, maker.as_slice()).await);
        }
        std::future::pending().await
    }

    async fn hear(&self, relay: &Connection) -> Result<Infallible> {
        let mut reports = Receiver::new(&relay.socket, MAX_REPORT);
        while let Some(report) = reports.next().await.context("it cannot be understood")? {
            reports.descriptors.clear();
            match report {
                Report::Done => {
                    let done = lock(&relay.waiting).as_mut().and_then(VecDeque::pop_front);
                    done.map(|done| done.send(()));
                }
                Report::Decided { sandbox, action, reason, time } => {
                    let time = time.min(boot_clock());
                    lock(&self.state).decisions.push(Decided { sandbox, action, reason, time });
                    self.decided.notify_one();
                }
                Report::Told { sandbox, address, name } => {
                    if let Some(opening) = lock(&self.state).sessions.get_mut(&sandbox)
                        && opening.told.len() < drp_common::relay::ADDRESSES_PER_SESSION as usize
                    {
                        opening.told.push((address, name));
                    }
                }
            }
        }
        bail!("it has ended")
    }
}
