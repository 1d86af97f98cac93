//! `drpctl mcp`: runs a proxy that has each call to an MCP server decided.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_client::Daemon;
use drp_client::membership::is_inside_session;
use drp_mcp::{Agent, Config, Diagnostics, Proxy, Remote, Upstream};
use drp_protocol::tool_calls::scan;

use crate::flags::receipt::ReceiptFlag;
use crate::{input, output};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("upstream").required(true))]
pub struct Arguments {
    /// The NAME in mcp://NAME/TOOL:call [default: the server's program or host]
    #[arg(long, value_parser = name)]
    name: Option<String>,
    #[command(flatten)]
    receipt: ReceiptFlag,
    /// Log what would be refused, and let it through all the same
    #[arg(long)]
    shadow: bool,
    /// Serve sessions at this Unix socket, from outside them; or Streamable HTTP at ADDRESS:PORT
    #[arg(long, value_name = "PATH or ADDRESS:PORT")]
    listen: Option<PathBuf>,
    /// Where HTTP clients reach it, if that is through another proxy
    #[arg(long, value_name = "URL", requires = "listen")]
    public_url: Option<String>,
    /// Run the server in a session of its own, under this receipt
    #[arg(long, value_name = "FILE", requires = "server")]
    server_receipt: Option<PathBuf>,
    /// The agent's manifests, and receipts that speak for its conduct
    #[arg(long, value_name = "FILE", requires = "dpop_key")]
    credentials: Vec<PathBuf>,
    /// Be the agent's end of a proxy that listens at this Unix socket
    #[arg(long, value_name = "PATH", group = "upstream", conflicts_with_all = ["name", "shadow", "listen", "credentials"])]
    connect: Option<PathBuf>,
    /// A Streamable HTTP server
    #[arg(long, group = "upstream")]
    url: Option<String>,
    /// Headers for it, such as Authorization, one `Name: value` on a line
    #[arg(long, value_name = "FILE", requires = "url")]
    headers: Option<PathBuf>,
    /// The key that those manifests bind. It proves each request, to the daemon and to a remote server
    #[arg(long, value_name = "KEY", requires = "credentials")]
    dpop_key: Option<PathBuf>,
    /// The server's command and its arguments
    #[arg(trailing_var_arg = true, value_name = "SERVER", group = "upstream")]
    server: Vec<OsString>,
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte);
    (text.len() <= 64 && text.starts_with(char::is_alphanumeric) && text.bytes().all(is_plain))
        .then(|| text.to_owned())
        .ok_or("a name has up to 64 letters, digits, dots, dashes and underscores")
}

pub fn run(daemon: &Daemon, arguments: &Arguments, socket: &Path) -> Result<ExitCode> {
    if let Some(gateway) = &arguments.connect {
        return drp_mcp::bridge(gateway).map(|()| ExitCode::SUCCESS);
    }
    let address = arguments.listen.as_ref().and_then(|given| {
        given.to_str()?.replacen("localhost:", "127.0.0.1:", 1).parse::<SocketAddr>().ok()
    });
    let gateway = arguments.listen.as_deref().filter(|_| address.is_none());
    ensure!(
        gateway.is_none_or(|path| path.to_string_lossy().contains('/')),
        "--listen takes ADDRESS:PORT, such as 127.0.0.1:8931, or a path with a slash in it"
    );
    if let (Some(receipt), None) = (&arguments.server_receipt, gateway) {
        ensure!(
            files::receipt(receipt)?.parent().is_some(),
            "this proxy runs in a session, which can launch only what is delegated under it; run it as a gateway, with --listen PATH"
        );
    }
    if gateway.is_none() && !is_inside_session() {
        let again = [std::env::current_exe()?.into_os_string()]
            .into_iter()
            .chain(std::env::args_os().skip(1));
        let launch = launch_command(&arguments.receipt.receipt, socket, again)?;
        return Err(Command::new(&launch[0]).args(&launch[1..]).exec())
            .context("cannot launch the proxy");
    }

    let proxy = arguments.proxy(daemon, socket)?;
    if arguments.shadow {
        output::note(
            "SHADOW MODE: every call is logged, and none is refused for what the receipt says",
        );
    }
    match (address, gateway) {
        (Some(address), _) => {
            proxy.serve_http(address, arguments.public_url.as_deref()).map(|()| ExitCode::SUCCESS)
        }
        (_, Some(path)) => proxy.serve_gateway(path).map(|()| ExitCode::SUCCESS),
        _ => proxy.serve_stdio().map(ExitCode::from),
    }
}

impl Arguments {
    fn proxy(&self, daemon: &Daemon, socket: &Path) -> Result<Proxy> {
        let agent = self
            .dpop_key
            .as_deref()
            .map(|key| load_agent(&self.credentials, key).map(Arc::new))
            .transpose()?;
        let host = self.url.as_deref().and_then(scan::domain_of);
        let program = self.server.first().and_then(|first| Path::new(first).file_name()?.to_str());
        let name = self.name.clone().or_else(|| name(host.as_deref().or(program)?).ok());
        let upstream = match (&self.url, &self.server_receipt) {
            (Some(url), _) => Upstream::Remote(Arc::new(Remote::new(
                url,
                &self.headers.as_deref().map(input::headers).transpose()?.unwrap_or_default(),
                agent.clone(),
            )?)),
            (None, Some(receipt)) => {
                Upstream::Process(launch_command(receipt, socket, self.server.iter().cloned())?)
            }
            (None, None) => Upstream::Process(self.server.clone()),
        };
        let name = name.context("name the server with --name")?;
        let diagnostics = Diagnostics {
            notice: |text| output::note(text),
            server_stderr: |line| output::aside(line),
        };
        Ok(Proxy::new(
            daemon,
            Config { name, upstream, host, agent, is_shadow: self.shadow, diagnostics },
        ))
    }
}

/// The words that launch a command under a receipt.
fn launch_command(
    receipt: &Path,
    socket: &Path,
    command: impl Iterator<Item = OsString>,
) -> Result<Vec<OsString>> {
    let own = std::env::current_exe()?;
    let words: [&Path; 7] = [
        &own,
        "--socket".as_ref(),
        socket,
        "launch".as_ref(),
        "--receipt".as_ref(),
        receipt,
        "--".as_ref(),
    ];
    Ok(words.into_iter().map(OsString::from).chain(command).collect())
}

fn load_agent(credentials: &[PathBuf], key: &Path) -> Result<Agent> {
    let shown = credentials
        .iter()
        .map(|path| input::acta::credentials(path))
        .collect::<Result<Vec<_>>>()?;
    Agent::new(shown.concat(), files::signing_key(key)?)
}
