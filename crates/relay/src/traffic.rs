//! Taking the connections and datagrams that are steered to the relay, and finding whose they are.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use drp_common::peer::Transport;
use drp_common::relay::DNS_PORT;
use drp_enforcer::{Listeners, SandboxId, Steering};
use drp_privsep::lock;
use tokio::net::{TcpListener, UdpSocket};

use crate::session::RelaySession;
use crate::{connection, dns, stand_in};

pub struct Traffic {
    pub steering: Arc<dyn Steering>,
    pub sessions: Mutex<HashMap<SandboxId, Arc<RelaySession>>>,
    /// Each connection and question that is being served holds a clone.
    busy: Arc<()>,
}

impl Traffic {
    pub fn new(steering: Arc<dyn Steering>) -> Arc<Self> {
        Arc::new(Self { steering, sessions: Mutex::default(), busy: Arc::default() })
    }

    pub fn is_idle(&self) -> bool {
        Arc::strong_count(&self.busy) == 1
    }

    pub fn serve(self: &Arc<Self>, listeners: Listeners) -> io::Result<()> {
        for listener in listeners.streams {
            tokio::spawn(Arc::clone(self).accept(TcpListener::from_std(listener)?));
        }
        for socket in listeners.datagrams {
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
            let busy = Arc::clone(&self.busy);
            tokio::spawn(async move {
                match wanted.port() {
                    DNS_PORT => {
                        drop(session.while_open(dns::converse(&session, stream, wanted)).await)
                    }
                    _ if stand_in::takes(&session, wanted) => {
                        drop(session.while_open(stand_in::serve(&session, stream, wanted)).await)
                    }
                    _ => connection::carry(&session, stream, wanted).await,
                }
                drop((place, busy));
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
            let busy = Arc::clone(&self.busy);
            tokio::spawn(async move {
                let reply = dns::reply(&session, &message, Transport::Udp, wanted);
                if let Some(Some(reply)) = session.while_open(reply).await {
                    drop(socket.send_to(&reply, source).await);
                }
                drop((place, busy));
            });
        }
    }

    /// The session that is calling from `source`, and whom it believes it is reaching.
    fn caller(
        &self,
        source: SocketAddr,
        datagram: Option<&[u8]>,
    ) -> Option<(Arc<RelaySession>, SocketAddr)> {
        let (sandbox, wanted) = self.steering.caller(source, datagram)?;
        Some((Arc::clone(lock(&self.sessions).get(&sandbox)?), wanted))
    }
}
