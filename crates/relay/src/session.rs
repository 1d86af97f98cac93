//! A session as the relay knows it: its rules, its share, and the addresses it has been told.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use dns_lookup::{AddrInfoHints, LookupErrorKind, SockType};
use drp_common::peer::Transport;
use drp_common::relay::ADDRESSES_PER_SESSION;
use drp_protocol::attempt::Attempt;
use drp_protocol::hosts::{Hosts, Question, is_public};
use drp_protocol::reason::Reason;
use drp_protocol::scope::Endpoint;
use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::Instant;

use crate::fake_addresses::FakeAddresses;
use crate::messages::Report;
use crate::sockets::Source;
use drp_enforcer::{SandboxId, Steering, boot_clock};
use drp_privsep::lock;

/// How many connections a session may have open, and how many questions unanswered.
const AT_ONCE: usize = 512;
/// How many of its decisions may wait for a daemon. Past that, it gets no new connection or answer.
const MAX_UNREPORTED: usize = 10_000;
/// How many of its names are looked up at a time.
const LOOKUPS: usize = 8;
/// How many addresses of each family a name may have. That many fit the smallest DNS message.
const ADDRESSES: usize = 8;
/// How long an answer is good for.
pub const TIME_TO_LIVE: Duration = Duration::from_secs(5);

/// Why a name has no addresses.
#[derive(Clone, Copy)]
pub enum Unresolved {
    NoSuchName,
    TryAgain,
}

type Addresses = Result<Vec<IpAddr>, Unresolved>;

/// When a name was asked for, and the answer that all who ask meanwhile share.
type Lookup = (Instant, Arc<OnceCell<Addresses>>);

/// A steered address, and the name that it was told for unless an earlier relay told it.
pub type Told = (IpAddr, Option<String>);

/// A report on its way to the core, which counts against its session until it is dropped.
pub type Queued = (Report, Arc<()>);

pub struct RelaySession {
    pub hosts: Hosts,
    /// Only a rehearsal has one.
    pub stand_in: Option<FakeAddresses>,
    pub sockets: Arc<Source>,
    /// The connections that micro-receipts and approvals allow, until each is made or lapses.
    permits: Mutex<Vec<(Endpoint, Duration)>>,
    sandbox: SandboxId,
    steering: Arc<dyn Steering>,
    reports: mpsc::UnboundedSender<Queued>,
    /// Each queued report holds a clone.
    unreported: Arc<()>,
    connections: Arc<Semaphore>,
    questions: Arc<Semaphore>,
    lookups: Semaphore,
    looked_up: Mutex<HashMap<String, Lookup>>,
    /// The latest first. `None` once the session is closed.
    told: Mutex<Option<VecDeque<Told>>>,
    is_gone: watch::Sender<bool>,
}

impl RelaySession {
    pub fn new(
        sandbox: SandboxId,
        hosts: Hosts,
        steering: &Arc<dyn Steering>,
        reports: &mpsc::UnboundedSender<Queued>,
    ) -> Self {
        Self {
            hosts,
            stand_in: None,
            sockets: Arc::new(Source::Own),
            permits: Mutex::default(),
            sandbox,
            steering: Arc::clone(steering),
            reports: reports.clone(),
            unreported: Arc::default(),
            connections: Arc::new(Semaphore::new(AT_ONCE)),
            questions: Arc::new(Semaphore::new(AT_ONCE)),
            lookups: Semaphore::new(LOOKUPS),
            looked_up: Mutex::default(),
            told: Mutex::new(Some(VecDeque::new())),
            is_gone: watch::Sender::new(false),
        }
    }

    /// Takes over the addresses that an earlier relay told the session, and steers those that it
    /// will find in `/etc/hosts` without asking.
    pub fn inherit(&self, told: Vec<Told>) {
        *lock(&self.told) = Some(told.into());
        if self.hosts.has_names() {
            self.tell_listed();
        }
    }

    /// The addresses that it has been told, with their names, the latest first.
    pub fn told(&self) -> Vec<(IpAddr, String)> {
        let told = lock(&self.told);
        told.iter()
            .flatten()
            .filter_map(|(address, name)| Some((*address, name.clone()?)))
            .collect()
    }

    fn tell_listed(&self) {
        for (address, name) in hosts_file() {
            if is_public(address) && self.question(&name) == Question::Granted {
                self.tell(&name, address);
            }
        }
    }

    pub fn permit(&self, name: &str, port: u16, lifetime: Duration) {
        let deadline = boot_clock().saturating_add(lifetime);
        self.live_permits().push((Endpoint::named(Transport::Tcp, name, port), deadline));
        self.tell_listed();
    }

    /// Says whether there was a permit for `peer`. There is one fewer afterwards.
    pub fn spend_permit(&self, peer: &Endpoint) -> bool {
        self.live_permits().extract_if(.., |(permitted, _)| permitted == peer).next().is_some()
    }

    fn live_permits(&self) -> MutexGuard<'_, Vec<(Endpoint, Duration)>> {
        let mut permits = lock(&self.permits);
        permits.retain(|(_, deadline)| boot_clock() < *deadline);
        permits
    }

    /// Decides a question by the scope, or else by a permit.
    pub fn question(&self, name: &str) -> Question {
        match self.live_permits().iter().any(|(peer, _)| peer.name() == Some(name)) {
            true => Question::Granted,
            false => self.hosts.question(name),
        }
    }

    /// Steers nothing more, and ends all work for the session after `linger`.
    pub fn close(self: Arc<Self>, linger: Duration) {
        for (address, _) in lock(&self.told).take().unwrap_or_default() {
            self.steering.release(self.sandbox, address);
        }
        if linger.is_zero() {
            self.is_gone.send_replace(true);
        } else {
            tokio::spawn(async move {
                tokio::time::sleep(linger).await;
                self.is_gone.send_replace(true);
            });
        }
    }

    /// Does `work`, unless the session is closed first.
    pub async fn while_open<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut is_gone = self.is_gone.subscribe();
        tokio::select! {
            biased;
            _ = is_gone.wait_for(|&is_gone| is_gone) => None,
            outcome = work => Some(outcome),
        }
    }

    /// A place for one more connection or question, if the session has one left.
    pub fn admit(&self, transport: Transport, wanted: SocketAddr) -> Option<OwnedSemaphorePermit> {
        let unreported = Arc::strong_count(&self.unreported);
        if unreported > MAX_UNREPORTED {
            return None;
        }
        let places = if transport == Transport::Tcp { &self.connections } else { &self.questions };
        let place =
            Arc::clone(places).try_acquire_owned().ok().filter(|_| unreported < MAX_UNREPORTED);
        if place.is_none() {
            self.deny_peer(&Endpoint::at(transport, wanted), Reason::ResourcesExhausted);
        }
        place
    }

    pub fn allow(&self, action: impl Display) {
        self.report(action, None);
    }

    pub fn allow_peer(&self, peer: &Endpoint) {
        self.allow(format_args!("{peer}:connect"));
    }

    pub fn deny(&self, action: impl Display, reason: Reason) {
        self.report(action, Some(reason));
    }

    fn report(&self, action: impl Display, reason: Option<Reason>) {
        let action = action.to_string();
        let report = Report::Decided { sandbox: self.sandbox, action, reason, time: boot_clock() };
        // It fails only while the relay is ending.
        drop(self.reports.send((report, Arc::clone(&self.unreported))));
    }

    pub fn deny_peer(&self, peer: &Endpoint, reason: Reason) {
        self.deny(format_args!("{peer}:connect"), reason);
    }

    /// The addresses of a name, as the host's resolver gives them.
    pub async fn look_up(&self, name: &str) -> Addresses {
        let shared = {
            let mut looked_up = lock(&self.looked_up);
            looked_up.retain(|_, (asked, _)| asked.elapsed() < TIME_TO_LIVE);
            let fresh = || (Instant::now(), Arc::default());
            Arc::clone(&looked_up.entry(name.to_owned()).or_insert_with(fresh).1)
        };
        let ask = async || {
            let (_turn, name) = (self.lookups.acquire().await, name.to_owned());
            if !self.sockets.may_resolve().await
                && !hosts_file().iter().any(|(_, listed)| *listed == name)
            {
                return Err(Unresolved::TryAgain);
            }
            tokio::task::spawn_blocking(move || resolve(&name))
                .await
                .unwrap_or(Err(Unresolved::TryAgain))
        };
        shared.get_or_init(ask).await.clone()
    }

    /// Steers a public address of a granted name, and says whether that worked.
    pub fn tell(&self, name: &str, address: IpAddr) -> bool {
        let Some(told) = &mut *lock(&self.told) else { return false };
        if self.steering.steer(self.sandbox, address).is_err() {
            self.deny(Attempt::Resolve(name.to_owned()), Reason::ResourcesExhausted);
            return false;
        }
        told.retain(|known| {
            known.0 != address || known.1.as_deref().is_some_and(|known| known != name)
        });
        told.push_front((address, Some(name.to_owned())));
        if told.len() > ADDRESSES_PER_SESSION as usize
            && let Some((oldest, _)) = told.pop_back()
            && told.iter().all(|&(address, _)| address != oldest)
        {
            self.steering.release(self.sandbox, oldest);
        }
        true
    }

    /// The names that the session was told `address` for, the latest first.
    pub fn names_at(&self, address: IpAddr) -> Vec<String> {
        let told = lock(&self.told);
        told.iter()
            .flatten()
            .filter(|known| known.0 == address)
            .filter_map(|known| known.1.clone())
            .collect()
    }

    /// The addresses that it was told for `name`.
    pub fn addresses_of(&self, name: &str) -> Vec<IpAddr> {
        let told = lock(&self.told);
        told.iter()
            .flatten()
            .filter(|known| known.1.as_deref() == Some(name))
            .map(|known| known.0)
            .collect()
    }
}

fn resolve(name: &str) -> Addresses {
    let hints = AddrInfoHints { socktype: SockType::Stream.into(), ..AddrInfoHints::default() };
    let found =
        dns_lookup::getaddrinfo(Some(name), None, Some(hints)).map_err(|error| {
            match error.kind() {
                LookupErrorKind::NoName | LookupErrorKind::NoData => Unresolved::NoSuchName,
                _ => Unresolved::TryAgain,
            }
        })?;
    let mut addresses: Vec<IpAddr> = Vec::new();
    for address in found.flatten().map(|found| found.sockaddr.ip().to_canonical()) {
        let same_family = addresses.iter().filter(|known| known.is_ipv4() == address.is_ipv4());
        if same_family.count() < ADDRESSES && !addresses.contains(&address) {
            addresses.push(address);
        }
    }
    Ok(addresses)
}

pub fn hosts_file() -> Vec<(IpAddr, String)> {
    hosts_in(&String::from_utf8_lossy(&std::fs::read("/etc/hosts").unwrap_or_default())).collect()
}

fn hosts_in(text: &str) -> impl Iterator<Item = (IpAddr, String)> {
    let lines = text.lines().filter_map(|line| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address = words.next()?.parse::<IpAddr>().ok()?.to_canonical();
        Some(words.map(move |name| (address, name.to_ascii_lowercase())))
    });
    lines.flatten()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hosts_file_gives_every_name_of_a_line() {
        let text = "# 192.0.2.9 no.test\n192.0.2.1\tA.test b # c\r\nnonsense d\n\n2001:db8::1 e";
        let found: Vec<String> =
            hosts_in(text).map(|(address, name)| format!("{address} {name}")).collect();
        assert_eq!(found, ["192.0.2.1 a.test", "192.0.2.1 b", "2001:db8::1 e"]);
    }
}
