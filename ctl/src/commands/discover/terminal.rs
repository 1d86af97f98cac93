//! The terminal that a rehearsal shares with the review after it.

use std::fs::{self, File};
use std::io::{self, IsTerminal as _, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;

use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{Pid, dup2_stderr, dup2_stdin, dup2_stdout, tcgetpgrp, tcsetpgrp};

/// Ends any sequence that was begun, and resets modes, attributes, character set and colours.
const RESET: &str = "\x18\x1b[!p\x1b[?7h\x1b[0m\x1b(B\x1b]104\x07\x1b]110\x07\x1b]111\x07";

/// The terminal as it was.
pub struct Saved(Option<(File, Termios, Pid)>);

impl Saved {
    pub fn now() -> Self {
        let save = |terminal: File| {
            let (modes, foreground) = (tcgetattr(&terminal).ok()?, tcgetpgrp(&terminal).ok()?);
            Some((terminal, modes, foreground)).filter(|_| foreground == nix::unistd::getpgrp())
        };
        Self(File::open("/dev/tty").ok().and_then(save))
    }

    /// An agent that is killed leaves its modes behind, and a hostile one could hide the draft with
    /// them. `SIGTTOU` must be blocked.
    pub fn restore(self) {
        if let Some((terminal, modes, foreground)) = self.0 {
            let _ =
                (tcsetpgrp(&terminal, foreground), tcsetattr(&terminal, SetArg::TCSAFLUSH, &modes));
        }
        if io::stderr().is_terminal() {
            drop(io::stderr().write_all(RESET.as_bytes()));
        }
    }
}

/// Gives the standard descriptors that are terminals a name under the new root, so that a script
/// can open `/dev/stderr`.
pub fn reopen() {
    let reopened = |number: u8, is_terminal: bool| {
        let name = fs::read_link(format!("/proc/self/fd/{number}")).ok().filter(|_| is_terminal)?;
        File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(name).ok()
    };
    let _ = (
        reopened(0, io::stdin().is_terminal()).map(dup2_stdin),
        reopened(1, io::stdout().is_terminal()).map(dup2_stdout),
        reopened(2, io::stderr().is_terminal()).map(dup2_stderr),
    );
}
