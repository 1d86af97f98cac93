//! A proxy that has `drpd` decide each call to an MCP server. `drpctl mcp` is its command line.
//!
//! A [`Proxy`] pairs each client with a server of its own. Clients come by standard input, a Unix
//! socket or Streamable HTTP. The [`Upstream`] server is a child process or is [`Remote`].

#![cfg(target_os = "linux")]
#![forbid(unsafe_code)]

mod agent;
mod authorizer;
mod diagnostics;
mod gateway;
mod headers;
mod http;
mod lines;
mod link;
mod message;
mod mock;
mod process;
mod proxy;
mod remote;
mod stdio;
mod sync;

pub use self::agent::Agent;
pub use self::diagnostics::Diagnostics;
pub use self::gateway::bridge;
pub use self::proxy::{Config, Proxy, Upstream};
pub use self::remote::Remote;
