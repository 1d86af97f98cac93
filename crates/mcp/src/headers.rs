//! The HTTP headers that the proxy both reads and sends.

pub const SESSION: &str = "mcp-session-id";
pub const DPOP: &str = "dpop";
pub const MANIFESTS: &str = "agent-credentials";
