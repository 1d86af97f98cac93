//! Answering a session's DNS questions.
//!
//! Of a question, only its name leaves the host, in lower case, and only if the name is in scope.
//! So its spelling, type, number and options carry nothing out.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::LazyLock;
use std::time::Duration;

use drp_common::peer::Transport;
use drp_common::relay::DNS_PORT;
use drp_common::verdict::Refusal;
use drp_protocol::attempt::Attempt;
use drp_protocol::hosts::{Answer, Question};
use drp_protocol::reason::Reason;
use drp_protocol::scope::{Endpoint, is_host_name};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Packet, PacketFlag, QTYPE, RCODE, ResourceRecord, TYPE};
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use crate::question;
use crate::session::{RelaySession, TIME_TO_LIVE, Unresolved};

const IO_TIMEOUT: Duration = Duration::from_secs(10);

/// The most questions on one connection. The kernel counts connections against a session's share.
const QUESTIONS: usize = 8;

/// DNS over TCP.
pub async fn converse(
    session: &RelaySession,
    mut stream: TcpStream,
    server: SocketAddr,
) -> io::Result<()> {
    for _ in 0..QUESTIONS {
        let message = timeout(IO_TIMEOUT, read_framed(&mut stream)).await??;
        let Some(reply) = reply(session, &message, Transport::Tcp, server).await else { break };
        timeout(IO_TIMEOUT, write_framed(&mut stream, &reply)).await??;
    }
    Ok(())
}

/// The reply to what a session sent to `server`.
pub async fn reply(
    session: &RelaySession,
    message: &[u8],
    transport: Transport,
    server: SocketAddr,
) -> Option<Vec<u8>> {
    let peer = Endpoint::at(transport, server);
    if server.port() != DNS_PORT {
        // A datagram for the address of a granted name. Names are granted for TCP alone.
        session.deny_peer(&peer, Reason::ActionNotInScope);
        return None;
    }
    let asked = question::parse(message);
    let verdict = asked.as_ref().map(|(_, name)| match is_host_name(name) {
        true => session.question(name),
        false => Question::Refused(Refusal::NotInScope),
    });
    let server_verdict = session.hosts.decide(&peer);
    if server_verdict.is_ok() && verdict != Some(Question::Granted) {
        session.allow_peer(&peer);
        return timeout(IO_TIMEOUT, forward(message, transport, server)).await.ok()?.ok();
    }
    let Some(((packet, name), verdict)) = asked.zip(verdict) else {
        session.deny_peer(&peer, server_verdict.err()?.into());
        return None;
    };

    let question = packet.questions.first()?;
    let mut reply = Packet::new_reply(packet.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    reply.questions.push(question.clone());
    match addresses(session, &name, verdict, question.qtype).await {
        Ok(addresses) => reply.answers.extend(addresses.into_iter().map(|address| {
            let data = match address {
                IpAddr::V4(address) => RData::A(address.into()),
                IpAddr::V6(address) => RData::AAAA(address.into()),
            };
            ResourceRecord::new(
                question.qname.clone(),
                CLASS::IN,
                TIME_TO_LIVE.as_secs() as u32,
                data,
            )
        })),
        Err(Unresolved::NoSuchName) => *reply.rcode_mut() = RCODE::NameError,
        Err(Unresolved::TryAgain) => *reply.rcode_mut() = RCODE::ServerFailure,
    }
    reply.build_bytes_vec_compressed().ok()
}

async fn addresses(
    session: &RelaySession,
    name: &str,
    verdict: Question,
    kind: QTYPE,
) -> Result<Vec<IpAddr>, Unresolved> {
    if let (Some(stand_in), Question::Refused(Refusal::NotInScope)) = (&session.stand_in, verdict)
        && is_host_name(name)
        && !is_search_attempt(name, &SEARCH_DOMAINS)
    {
        let address = stand_in.address_for(name).ok_or(Unresolved::TryAgain)?;
        return Ok(Vec::from_iter((kind == QTYPE::TYPE(TYPE::A)).then_some(address)));
    }
    if let Question::Refused(refusal) = verdict {
        if !is_search_attempt(name, &SEARCH_DOMAINS) {
            session.deny(Attempt::Resolve(name.to_owned()), refusal.into());
        }
        return Err(Unresolved::NoSuchName);
    }
    let wants_v4 = match kind {
        QTYPE::TYPE(TYPE::A) => true,
        QTYPE::TYPE(TYPE::AAAA) => false,
        _ => return Ok(Vec::new()),
    };
    session.allow(Attempt::Resolve(name.to_owned()));
    let mut addresses = session.look_up(name).await?;
    addresses.retain(|address| address.is_ipv4() == wants_v4);
    if verdict == Question::Granted {
        addresses.retain(|&address| match session.hosts.answer(name, address) {
            Answer::Public => session.tell(name, address),
            Answer::Granted => true,
            Answer::Private(peer) => {
                session
                    .deny(format_args!("resolve {name} to {peer}:connect"), Reason::PrivateAddress);
                false
            }
        });
    }
    Ok(addresses)
}

static SEARCH_DOMAINS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let settings = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default().to_lowercase();
    let lists = settings
        .lines()
        .filter_map(|line| line.strip_prefix("search").or(line.strip_prefix("domain")));
    lists
        .flat_map(str::split_whitespace)
        .map(|domain| format!(".{}", domain.trim_end_matches('.')))
        .collect()
});

/// Whether libc made this name by adding a search domain to a whole one, which it asks about too.
fn is_search_attempt(name: &str, domains: &[String]) -> bool {
    domains.iter().any(|domain| name.strip_suffix(domain).is_some_and(|stem| stem.contains('.')))
}

/// Passes a message on as it is, to a server that the scope grants.
async fn forward(message: &[u8], transport: Transport, server: SocketAddr) -> io::Result<Vec<u8>> {
    if transport == Transport::Tcp {
        let mut stream = TcpStream::connect(server).await?;
        write_framed(&mut stream, message).await?;
        return read_framed(&mut stream).await;
    }
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0)).await?;
    socket.connect(server).await?;
    socket.send(message).await?;
    let mut reply = Vec::with_capacity(4096);
    socket.recv_buf(&mut reply).await?;
    Ok(reply)
}

async fn read_framed(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await?;
    Ok(message)
}

async fn write_framed(stream: &mut TcpStream, message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), message].concat()).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_name_with_a_search_domain_is_a_search_attempt() {
        let domains = [".lan".to_owned()];
        assert!(is_search_attempt("api.test.lan", &domains));
        assert!(!is_search_attempt("printer.lan", &domains));
        assert!(!is_search_attempt("api.test.plan", &domains));
    }
}
