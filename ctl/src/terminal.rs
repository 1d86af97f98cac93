//! Putting the terminal back as it was before a session, which cannot do so itself once it is killed.

use std::fs::{self, File};
use std::io::{self, IsTerminal as _, Write as _};
use std::os::unix::fs::OpenOptionsExt as _;

use nix::sys::signal::killpg;
use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{Pid, dup2_stderr, dup2_stdin, dup2_stdout, tcgetpgrp, tcsetpgrp};

/// Ends any sequence that was begun, and undoes what full-screen programs turn on: the alternate screen,
/// mouse and focus reports, bracketed paste, synchronized output, other encodings of keys, a hidden cursor
/// and text attributes. The cursor is saved first, or leaving the alternate screen could move it.
const LEAVE_MODES: &str = "\x18\x1b7\x1b[?1049l\x1b8\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1004l\x1b[?1006l\
    \x1b[?2004l\x1b[?2026l\x1b[<u\x1b[>4m\x1b[?1l\x1b>\x1b[?25h\x1b[0m";
/// Resets all modes, the character set and the colours.
const RESET: &str = "\x18\x1b[!p\x1b[?7h\x1b[0m\x1b(B\x1b]104\x07\x1b]110\x07\x1b]111\x07";

/// The terminal as it was.
pub struct Saved(Option<(File, Termios, Pid)>);

impl Saved {
    pub fn now() -> Self {
        let save = |terminal: File| {
            let (modes, foreground) = (tcgetattr(&terminal).ok()?, tcgetpgrp(&terminal).ok()?);
            Some((terminal, modes, foreground)).filter(|_| foreground == nix::unistd::getpgrp())
        };
        Self(File::options().read(true).write(true).open("/dev/tty").ok().and_then(save))
    }

    /// Does nothing if the terminal has passed to another job, as after Ctrl-Z and `bg`. `SIGTTOU` must be
    /// blocked.
    pub fn restore(self) {
        let Some((mut terminal, modes, foreground)) = self.0 else { return };
        let is_others = |group: Pid| group != foreground && killpg(group, None).is_ok();
        if !tcgetpgrp(&terminal).is_ok_and(is_others) {
            let _ = (tcsetpgrp(&terminal, foreground), terminal.write_all(LEAVE_MODES.as_bytes()));
            let _ = tcsetattr(&terminal, SetArg::TCSAFLUSH, &modes);
        }
    }
}

/// A hostile agent could otherwise hide the draft that is shown after its rehearsal.
pub fn reset_display() {
    if io::stderr().is_terminal() {
        drop(io::stderr().write_all(RESET.as_bytes()));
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
