//! The server's limits hold for a router on a socket that the caller has bound, and for a `Service`.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::io::{Read as _, Write as _};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use axum::Router;
use axum::routing::any;
use drp_logd::http::{Reply, Request, Server, Service};
use drp_logd::metrics::Metrics;
use tokio::runtime::Runtime;

fn listen(runtime: &Runtime) -> (Server, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, _context) = (listener.local_addr().unwrap(), runtime.enter());
    (Server::from_listener(listener).unwrap(), address)
}

fn post(address: SocketAddr, target: &str, length: usize) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    let head = format!("POST {target} HTTP/1.1\r\nconnection: close\r\ncontent-length: {length}");
    stream.write_all(format!("{head}\r\n\r\n{}", "x".repeat(length)).as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[test]
fn a_router_gets_small_bodies_only_and_its_responses_are_counted() {
    let (runtime, metrics) = (Runtime::new().unwrap(), Arc::<Metrics>::default());
    let (server, address) = listen(&runtime);
    let router = Router::new().route("/healthz", any(async || Reply::text(200, "ok\n")));
    runtime.spawn(server.serve(router, Arc::clone(&metrics)));
    assert!(post(address, "/healthz", 16 << 10).ends_with("\r\n\r\nok\n"));
    assert!(post(address, "/healthz", (16 << 10) + 1).contains("this request may have 16 KiB"));
    let page = metrics.render();
    assert!(
        page.contains("{status=\"200\"} 1\n") && page.contains("{status=\"400\"} 1\n"),
        "{page}"
    );
}

struct Echo(Metrics);

impl Service for Echo {
    fn max_body(&self, _: &str) -> usize {
        3 << 20
    }

    fn metrics(&self) -> &Metrics {
        &self.0
    }

    async fn respond(self: Arc<Self>, request: Request) -> Reply {
        let Request { method, path, query, body, .. } = request;
        Reply::text(200, format!("{method} {path} {query} {}", body.len()))
    }
}

#[test]
fn a_service_gets_whole_requests_up_to_its_own_limit() {
    let (runtime, echo) = (Runtime::new().unwrap(), Arc::new(Echo(Metrics::default())));
    let (server, address) = listen(&runtime);
    runtime.spawn(server.run(Arc::clone(&echo)));
    assert!(post(address, "/a/b?c=d", 3 << 20).ends_with("POST /a/b c=d 3145728"));
    assert!(post(address, "/", (3 << 20) + 1).contains("this request may have 3072 KiB"));
    assert!(echo.0.render().contains("{status=\"200\"} 1\n"));
}
