//! The relay: a process without privileges that answers sessions' DNS questions and carries their
//! connections to granted names. It is the only part of drp that parses an agent's traffic.
//!
//! The kernel steers traffic here and says whose it is ([`steering`]). The daemon says what each
//! session may reach, and logs what the relay decides ([`link`], [`messages`]).

mod connection;
mod dns;
mod inspector;
pub mod link;
mod messages;
mod pipe;
mod privileges;
mod question;
mod session;
pub mod sockets;
mod stand_in;
mod steering;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd as _;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_common::peer::Transport;
use drp_common::relay::DNS_PORT;
use tokio::io::BufReader;
use tokio::net::unix::OwnedReadHalf;
use tokio::net::{TcpListener, UdpSocket, UnixStream};
use tokio::sync::mpsc;

use self::messages::{Order, Report};
use self::session::RelaySession;
use self::steering::{Doors, Steering};
use crate::daemon::lock;

/// How long what a session sent just before it exited may take to be delivered.
const LINGER: Duration = Duration::from_secs(5);

struct Relay {
    steering: Arc<Steering>,
    /// By cgroup.
    sessions: Mutex<HashMap<u64, Arc<RelaySession>>>,
    reports: mpsc::UnboundedSender<Report>,
}

/// The relay's `main`. Its standard input is a socket to the daemon, and it ends with that. Its
/// standard output is another, on which the daemon sends descriptors.
pub fn run(user: Option<&str>) -> Result<()> {
    let (steering, doors) = Steering::open()?;
    privileges::give_up(user)?;
    let daemon = std::os::unix::net::UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    daemon.set_nonblocking(true)?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(async {
        let (orders, to_daemon) = UnixStream::from_std(daemon)?.into_split();
        let (reports, to_send) = mpsc::unbounded_channel();
        let relay = Relay { steering: Arc::new(steering), sessions: Mutex::default(), reports };
        tokio::select! {
            outcome = Arc::new(relay).obey(orders, doors) => outcome,
            outcome = messages::send_all(to_send, to_daemon) => Ok(outcome?),
        }
    });
    // A lookup cannot be interrupted, and is not waited for.
    runtime.shutdown_background();
    outcome
}

impl Relay {
    async fn obey(self: Arc<Self>, orders: OwnedReadHalf, doors: Doors) -> Result<()> {
        let (mut orders, mut doors) = (BufReader::new(orders), Some(doors));
        let mut inherited =
            self.steering.inherited().context("cannot read the steered addresses")?;
        while let Some(order) = messages::receive(&mut orders, u64::MAX).await? {
            match order {
                Order::Open { cgroup, hosts, is_rehearsal, has_socket_maker } => {
                    let mut session =
                        RelaySession::new(cgroup, hosts, &self.steering, &self.reports);
                    session.stand_in = is_rehearsal.then(Default::default);
                    if has_socket_maker {
                        session.sockets = Arc::new(sockets::Source::from_daemon()?);
                    }
                    session.settle_in(inherited.remove(&cgroup).unwrap_or_default());
                    lock(&self.sessions).insert(cgroup, Arc::new(session));
                }
                Order::Permit { cgroup, name, port, lifetime } => {
                    if let Some(session) = lock(&self.sessions).get(&cgroup) {
                        session.permit(&name, port, lifetime);
                    }
                }
                Order::Close { cgroup, gently } => {
                    if let Some(session) = lock(&self.sessions).remove(&cgroup) {
                        session.leave(if gently { LINGER } else { Duration::ZERO });
                    }
                    // Lets the session's connections end before the daemon hears that they have.
                    tokio::task::yield_now().await;
                }
                Order::Ping => {}
                Order::Serve => {
                    for (cgroup, addresses) in inherited.drain() {
                        addresses
                            .into_iter()
                            .for_each(|address| self.steering.release(cgroup, address));
                    }
                    doors.take().map(|doors| self.serve(doors)).transpose()?;
                }
            }
            self.reports.send(Report::Done)?;
        }
        Ok(())
    }

    fn serve(self: &Arc<Self>, doors: Doors) -> io::Result<()> {
        for listener in doors.streams {
            tokio::spawn(Arc::clone(self).accept(TcpListener::from_std(listener)?));
        }
        for socket in doors.datagrams {
            tokio::spawn(Arc::clone(self).receive(Arc::new(UdpSocket::from_std(socket)?)));
        }
        Ok(())
    }

    async fn accept(self: Arc<Self>, listener: TcpListener) {
        loop {
            let Ok((stream, source)) = listener.accept().await else {
                // Out of descriptors, or the client has gone.
                tokio::time::sleep(Duration::from_millis(10)).await;
                continue;
            };
            let Some((session, wanted)) = self.caller(source, None) else { continue };
            let Some(place) = session.admit(Transport::Tcp, wanted) else { continue };
            tokio::spawn(async move {
                match wanted.port() {
                    DNS_PORT => {
                        drop(session.while_present(dns::converse(&session, stream, wanted)).await)
                    }
                    _ if stand_in::takes(&session, wanted) => {
                        drop(session.while_present(stand_in::serve(&session, stream, wanted)).await)
                    }
                    _ => connection::carry(&session, stream, wanted).await,
                }
                drop(place);
            });
        }
    }

    async fn receive(self: Arc<Self>, socket: Arc<UdpSocket>) {
        let mut buffer = [0; 1500];
        loop {
            let Ok((length, source)) = socket.recv_from(&mut buffer).await else { continue };
            let Some((session, wanted)) = self.caller(source, Some(&buffer[..length])) else {
                continue;
            };
            let Some(place) = session.admit(Transport::Udp, wanted) else { continue };
            let (socket, message) = (Arc::clone(&socket), buffer[..length].to_vec());
            tokio::spawn(async move {
                let reply = dns::reply(&session, &message, Transport::Udp, wanted);
                if let Some(Some(reply)) = session.while_present(reply).await {
                    drop(socket.send_to(&reply, source).await);
                }
                drop(place);
            });
        }
    }

    /// The session that is calling from `source`, and whom it believes it is reaching.
    fn caller(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(Arc<RelaySession>, SocketAddr)> {
        let (cgroup, wanted) = self.steering.call_from(source, datagram)?;
        Some((Arc::clone(lock(&self.sessions).get(&cgroup)?), wanted))
    }
}
