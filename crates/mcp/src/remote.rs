//! A server that is reached by Streamable HTTP. A stream that breaks is not resumed.

use std::io::{BufRead, BufReader, Read as _};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};
use drp_web::http::{HeaderMap, HeaderName, HeaderValue, Request};
use serde_json::Value;

use crate::agent::Agent;
use crate::headers::{DPOP, MANIFESTS, SESSION};
use crate::lines;
use crate::link::{Link, SHUTDOWN_TIMEOUT, Server};
use crate::message::{MAX_FROM_SERVER, Message};
use crate::sync::lock;

/// An MCP server that is reached by Streamable HTTP.
pub struct Remote {
    url: String,
    client: drp_web::Agent,
    headers: HeaderMap,
    agent: Option<Arc<Agent>>,
}

/// How many requests may be open. One that is cancelled stays so until the server closes it.
const MAX_OPEN: usize = 512;

const UNANSWERED: &str = "the server closed the stream without an answer";

#[derive(Debug)]
struct Status(u16);

impl std::fmt::Display for Status {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "the server answered with the HTTP status {}", self.0)
    }
}

impl std::error::Error for Status {}

/// One MCP session with a remote server.
#[derive(Clone)]
struct Session {
    remote: Arc<Remote>,
    /// The session id and protocol version, which are sent with each request.
    agreed: Arc<Mutex<HeaderMap>>,
}

impl Remote {
    /// `headers` has one `Name: value` on each line, to be sent with every request. With an
    /// `agent`, each request carries a DPoP proof.
    pub fn new(url: &str, headers: &str, agent: Option<Arc<Agent>>) -> Result<Self> {
        ensure!(drp_web::is_url(url), "--url must be an http:// or https:// address");
        let lines = headers
            .split(['\r', '\n'])
            .filter(|line| !line.trim().is_empty())
            .zip(1..)
            .map(|(line, number)| {
                let header = line.split_once(':').and_then(|(name, value)| {
                    HeaderName::try_from(name.trim())
                        .ok()
                        .zip(HeaderValue::try_from(value.trim()).ok())
                });
                // It may hold a secret, so it is not shown.
                header.with_context(|| format!("header {number} of --headers is not `Name: value`"))
            });
        Ok(Self {
            url: url.to_owned(),
            client: drp_web::streaming_client(url),
            headers: lines.collect::<Result<_>>()?,
            agent,
        })
    }

    pub(crate) fn open(self: &Arc<Self>) -> Box<dyn Server> {
        Box::new(Session { remote: Arc::clone(self), agreed: Arc::default() })
    }
}

impl Session {
    /// Makes a request, and hands each message of the response to `deliver`.
    fn exchange(
        &self,
        link: &Link,
        method: &str,
        body: &[u8],
        mut deliver: impl FnMut(Vec<u8>),
    ) -> Result<()> {
        let (remote, agreed) = (&self.remote, lock(&self.agreed).clone());
        let mut request = Request::builder()
            .method(method)
            .uri(&remote.url)
            .header("accept", "application/json, text/event-stream");
        if let Some(agent) = &remote.agent {
            request = request.header(DPOP, agent.prove(method, &remote.url)?.jwt);
            request = if agreed.contains_key(SESSION) {
                request
            } else {
                request.header(MANIFESTS, agent.credentials.to_header())
            };
        }
        request.headers_mut().into_iter().for_each(|headers| {
            headers.extend([remote.headers.clone(), agreed.clone()].into_iter().flatten())
        });
        let response = match body {
            [] => remote.client.run(request.body(())?),
            _ => remote.client.run(request.header("content-type", "application/json").body(body)?),
        };
        let (head, body) = response.context("the server cannot be reached")?.into_parts();
        let mut body = BufReader::new(body.into_reader());
        if !head.status.is_success() {
            let mut start = Vec::new();
            drop(body.take(300).read_to_end(&mut start));
            // It may quote a header, which is not for the agent to know.
            if method == "POST" {
                link.diagnostics()
                    .note(format_args!("the server said: {}", String::from_utf8_lossy(&start)));
            }
            return Err(Status(head.status.as_u16()).into());
        }
        lock(&self.agreed).extend(
            head.headers.get(SESSION).map(|id| (HeaderName::from_static(SESSION), id.clone())),
        );
        if head
            .headers
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
        {
            return events(&mut body, deliver);
        }
        let mut whole = Vec::new();
        ensure!(
            body.take(MAX_FROM_SERVER as u64 + 1).read_to_end(&mut whole)? <= MAX_FROM_SERVER,
            too_long()
        );
        if head.status != 202 && !whole.is_empty() {
            deliver(whole);
        }
        Ok(())
    }

    fn post(&self, link: &Link, message: &Message) -> Result<()> {
        let posted = self.exchange(link, "POST", &message.bytes, |bytes| {
            if message.method() == Some("initialize")
                && let Ok(answer) = serde_json::from_slice::<Value>(&bytes)
                && let Some(Ok(version)) =
                    answer["result"]["protocolVersion"].as_str().map(HeaderValue::try_from)
            {
                lock(&self.agreed).insert("mcp-protocol-version", version);
            }
            link.on_server_message(bytes);
        });
        // The client can begin again only once it knows that the session is over.
        if let Err(error) = &posted
            && let Some(Status(404)) = error.downcast_ref()
            && lock(&self.agreed).remove(SESSION).is_some()
        {
            link.end(1);
        }
        posted
    }
}

impl Server for Session {
    fn send(&self, link: &Arc<Link>, message: Message) -> Result<()> {
        ensure!(
            Arc::strong_count(&self.agreed) <= MAX_OPEN,
            "{MAX_OPEN} requests to the server are open; start the proxy again"
        );
        let (session, link) = (self.clone(), Arc::clone(link));
        match (message.request_id().cloned(), message.method()) {
            // What follows `initialize` needs its session, so that one is waited for.
            (Some(id), method) if method != Some("initialize") => {
                thread::Builder::new().spawn(move || match session.post(&link, &message) {
                    Ok(()) => link.fail(&id, UNANSWERED),
                    Err(error) => link.fail(&id, format_args!("{error:#}")),
                })?;
            }
            (_, method) => {
                self.post(&link, &message)
                    .inspect_err(|error| link.diagnostics().note(format_args!("{error:#}")))?;
                if let Some(id) = message.request_id() {
                    link.fail(id, UNANSWERED);
                } else if method == Some("notifications/initialized") {
                    // A server need not offer this stream.
                    thread::Builder::new().spawn(move || {
                        drop(
                            session
                                .exchange(&link, "GET", &[], |bytes| link.on_server_message(bytes)),
                        )
                    })?;
                }
            }
        }
        Ok(())
    }

    fn close(&self, link: &Arc<Link>) {
        let start = Instant::now();
        while link.is_busy() && start.elapsed() < SHUTDOWN_TIMEOUT {
            thread::sleep(Duration::from_millis(20));
        }
        if lock(&self.agreed).contains_key(SESSION) {
            drop(self.exchange(link, "DELETE", &[], drop));
        }
        link.end(0);
    }
}

/// Reads server-sent events, of which only the data counts.
fn events(stream: &mut impl BufRead, mut deliver: impl FnMut(Vec<u8>)) -> Result<()> {
    let mut data = Vec::new();
    while let Some(line) = lines::next_or_blank(stream, MAX_FROM_SERVER) {
        let line = line
            .ok()
            .filter(|line| data.len() + line.len() <= MAX_FROM_SERVER)
            .with_context(too_long)?;
        match line.strip_prefix(b"data:") {
            Some(more) => data.extend(more),
            None if !line.trim_ascii().is_empty() => {}
            None if data.trim_ascii().is_empty() => data.clear(),
            None => deliver(std::mem::take(&mut data).trim_ascii().to_vec()),
        }
    }
    Ok(())
}

fn too_long() -> String {
    format!("the server's message is larger than the limit of {} MiB", MAX_FROM_SERVER >> 20)
}

#[cfg(test)]
mod tests {
    use std::io::Write as _;
    use std::net::TcpListener;
    use std::sync::mpsc;

    use drp_client::Daemon;
    use drp_protocol::api::Behalf;
    use serde_json::json;

    use super::*;
    use crate::authorizer::Authorizer;
    use crate::diagnostics::Diagnostics;
    use crate::link::{Outgoing, Shared};

    /// Sends `method` to a server that writes `response` and hangs up. Returns what the client is
    /// told, and how often the server was asked.
    fn ask(method: &str, response: String) -> (Value, usize) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/mcp", listener.local_addr().unwrap());
        let (asked, requests) = mpsc::channel();
        thread::spawn(move || {
            for stream in listener.incoming() {
                let mut stream = BufReader::new(stream.unwrap());
                stream.skip_until(b'}').unwrap();
                asked.send(()).unwrap();
                stream.get_mut().write_all(response.as_bytes()).unwrap();
            }
        });
        let remote = Arc::new(Remote::new(&url, "", None).unwrap());
        let shared = Arc::new(Shared {
            authorizer: Authorizer::new(&Daemon::at(""), "test".into(), None, None, false),
            start_server: Box::new(move |_| Ok(remote.open())),
            diagnostics: Diagnostics { notice: |_| (), server_stderr: |_| () },
        });
        let (client, told) = mpsc::channel();
        let link = Link::open(&shared, move |outgoing| drop(client.send(outgoing))).unwrap();
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method}).to_string();
        link.on_client_message(Message::parse(request.into()).ok().unwrap(), &Behalf::default());
        let Ok(Outgoing::Message(_, answer)) = told.recv_timeout(Duration::from_secs(30)) else {
            panic!("the client got no answer");
        };
        assert!(told.try_recv().is_err(), "the client got two answers");
        (serde_json::from_slice(&answer).unwrap(), requests.try_iter().count())
    }

    #[test]
    fn a_response_that_is_cut_short_is_an_error_and_the_request_is_not_repeated() {
        let answer = r#"{"jsonrpc":"2.0","id":1,"result":7}"#;
        let events = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n";
        for method in ["initialize", "ping"] {
            let (whole, times) = ask(method, format!("{events}data: {answer}\n\n"));
            assert_eq!((&whole["result"], times), (&json!(7), 1));
            for cut in [
                String::new(),
                format!("{events}data: {answer}"),
                format!("HTTP/1.1 200 OK\r\ncontent-length: 99\r\n\r\n{answer}"),
                format!("HTTP/1.1 200 OK\r\n\r\n{}", &answer[..20]),
            ] {
                let (told, times) = ask(method, cut.clone());
                assert!(told["error"].is_object() && times == 1, "{method} {cut:?}: {told}");
            }
        }
    }
}
