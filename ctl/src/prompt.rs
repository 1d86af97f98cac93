//! Asking the user on the terminal.

use std::io::{self, Write as _};

use anyhow::{Result, ensure};

/// Asks whether to go on, on the terminal.
pub fn confirm(question: &str) -> Result<()> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    ensure!(
        io::stdin().read_line(&mut answer)? > 0,
        "no answer, so nothing was signed; in a script, pass --yes"
    );
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "nothing was signed");
    Ok(())
}
