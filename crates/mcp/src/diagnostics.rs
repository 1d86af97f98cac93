//! Text for the person who runs the proxy.

use std::fmt::Display;

/// Where that text goes. It can quote an agent or a server, so escape it for a terminal.
#[derive(Clone, Copy)]
pub struct Diagnostics {
    /// The proxy's own warnings and notices.
    pub notice: fn(&str),
    /// A line from the standard error of a server that the proxy started.
    pub server_stderr: fn(&str),
}

impl Diagnostics {
    pub(crate) fn note(&self, text: impl Display) {
        (self.notice)(&text.to_string());
    }
}
