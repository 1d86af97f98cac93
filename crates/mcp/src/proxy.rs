//! Configuring a proxy, and starting it on a transport.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use drp_client::Daemon;
use drp_protocol::api::Behalf;

use crate::agent::Agent;
use crate::authorizer::Authorizer;
use crate::diagnostics::Diagnostics;
use crate::link::{Shared, StartServer};
use crate::remote::Remote;
use crate::{gateway, http, process, stdio};

/// The server behind the proxy.
pub enum Upstream {
    /// A command that speaks MCP on its standard streams. It is started once for each client.
    Process(Vec<OsString>),
    /// A Streamable HTTP server.
    Remote(Arc<Remote>),
}

/// The settings of a [`Proxy`].
pub struct Config {
    /// The `NAME` in `mcp://NAME/TOOL:call`.
    pub name: String,
    /// The server.
    pub upstream: Upstream,
    /// The host of a remote server, which is logged as a destination of every call.
    pub host: Option<String>,
    /// The identity for clients that present none of their own.
    pub agent: Option<Arc<Agent>>,
    /// Whether calls that the receipt refuses are only logged, and let through.
    pub is_shadow: bool,
    /// Where warnings go.
    pub diagnostics: Diagnostics,
}

/// A proxy for one MCP server.
pub struct Proxy {
    daemon: Daemon,
    shared: Arc<Shared>,
}

impl Proxy {
    /// Nothing is started or connected until a client is served.
    pub fn new(daemon: &Daemon, config: Config) -> Self {
        let Config { name, upstream, host, agent, is_shadow, diagnostics } = config;
        let start_server: StartServer = match upstream {
            Upstream::Process(command) => Box::new(move |link| process::start(&command, link)),
            Upstream::Remote(remote) => Box::new(move |_| Ok(remote.open())),
        };
        let authorizer = Authorizer::new(daemon, name, host, agent, is_shadow);
        Self {
            daemon: daemon.clone(),
            shared: Arc::new(Shared { authorizer, start_server, diagnostics }),
        }
    }

    /// Serves one client on standard input and output, and returns the server's exit status. This
    /// process must be in a session.
    pub fn serve_stdio(&self) -> Result<u8> {
        stdio::serve(&self.shared, Behalf::default(), io::stdin(), io::stdout())
    }

    /// Serves Streamable HTTP until it fails. `public_url` is where clients reach it through another
    /// proxy. This process must be in a session.
    pub fn serve_http(&self, address: SocketAddr, public_url: Option<&str>) -> Result<()> {
        http::serve(Arc::clone(&self.shared), address, public_url)
    }

    /// Serves sessions at a Unix socket, from outside them, until it fails.
    pub fn serve_gateway(&self, path: &Path) -> Result<()> {
        gateway::serve(&self.shared, &self.daemon, path)
    }
}
