//! Man pages and shell completions, from the definition of a command.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use clap::Command;
use clap_complete::{Generator as _, Shell};

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions"),
    (Shell::Fish, "fish/vendor_completions.d"),
    (Shell::Zsh, "zsh/site-functions"),
];

/// The arguments of the `manual` command.
#[derive(clap::Args)]
pub struct Arguments {
    /// Where they go, such as ~/.local/share or /usr/local/share
    directory: PathBuf,
}

/// Writes a page for the command and for each below it, and what bash, fish and zsh need.
pub fn write(command: Command, Arguments { directory }: &Arguments) -> Result<()> {
    try_write(command, directory)
        .with_context(|| format!("cannot write in {}", directory.display()))
}

fn try_write(mut command: Command, share: &Path) -> io::Result<()> {
    let made = |name: &str| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(command.clone(), made("man/man1")?)?;
    let name = command.get_name().to_owned();
    for (shell, directory) in COMPLETIONS {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        let file = if shell == Shell::Bash { name.clone() } else { shell.file_name(&name) };
        fs::write(made(directory)?.join(file), script)?;
    }
    Ok(())
}
