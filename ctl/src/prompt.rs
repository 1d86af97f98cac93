//! Asking the user on the terminal.

use std::fs::File;
use std::io::{self, IsTerminal as _, Read as _, Write as _};
use std::os::fd::AsFd as _;

use anyhow::{Result, ensure};

use crate::output;

const MAX_ANSWER: u64 = 256;

/// Where the answer is read.
#[derive(Clone, Copy)]
pub enum Source {
    StandardInput,
    /// The controlling terminal if there is one, since standard input may be meant for a command.
    Terminal,
}

/// Asks whether to go on.
pub fn confirm(question: &str) -> Result<()> {
    require_yes(&ask(&format!("{question} [y/N]"), Source::StandardInput)?)
}

/// The same, where the user may first ask to see `details`.
pub fn review(question: &str, details: &[String], source: Source) -> Result<()> {
    loop {
        match ask(&format!("{question} d shows every rule. [y/N/d]"), source)?.as_str() {
            "d" | "details" | "?" => details.iter().for_each(output::aside),
            answer => return require_yes(answer),
        }
    }
}

fn require_yes(answer: &str) -> Result<()> {
    ensure!(matches!(answer, "y" | "yes"), "nothing was signed");
    Ok(())
}

/// Reads no further than the end of the line.
fn ask(question: &str, source: Source) -> Result<String> {
    write!(io::stderr(), "{question} ")?;
    let is_redirected = matches!(source, Source::Terminal) && !io::stdin().is_terminal();
    let terminal =
        (is_redirected && io::stderr().is_terminal()).then(|| File::open("/dev/tty").ok());
    let input = match (terminal.flatten(), source) {
        (Some(terminal), _) => terminal,
        (None, Source::Terminal) => File::from(io::stdin().as_fd().try_clone_to_owned()?),
        // Earlier questions may have been read through its buffer.
        (None, Source::StandardInput) => return read_answer(io::stdin()),
    };
    read_answer(input)
}

fn read_answer(input: impl io::Read) -> Result<String> {
    let (mut input, mut line, mut byte) = (input.take(MAX_ANSWER), Vec::new(), [0]);
    while line.last() != Some(&b'\n') && input.read(&mut byte)? == 1 {
        line.extend(byte);
    }
    if line.is_empty() {
        output::aside("");
    }
    ensure!(!line.is_empty(), "no answer, so nothing was signed; in a script, pass --yes");
    Ok(String::from_utf8_lossy(&line).trim().to_lowercase())
}
