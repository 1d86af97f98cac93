//! Real coding agents under `drpctl run`, each at a terminal and with a stand-in for its model.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::build::Programs;
use crate::guest::{Guest, Mode};
use crate::interop::{self, Source};
use crate::kernels::Kernel;
use crate::marks::Enforcer;
use crate::namespaces::Namespaces;
use crate::packages::{self, Package};
use crate::shell::words;

const TEST: &str = "/src/xtask/guest/agents/run";

const TOOLS: &[Package] = &[
    ("curl", "/usr/bin/curl"),
    ("git", "/usr/bin/git"),
    ("nodejs", "/usr/bin/node"),
    ("npm", "/usr/bin/npm"),
    ("openssl", "/usr/bin/openssl"),
    ("python3-pip", "/usr/bin/pip3"),
    ("tmux", "/usr/bin/tmux"),
];

struct Release {
    name: &'static str,
    source: Source,
    /// A native program and the placeholder that the package's install script would replace with
    /// it, both under `node_modules`. Install scripts are not run, since they may start the agent.
    native: Option<(&'static str, &'static str)>,
}

const RELEASES: [Release; 5] = [
    Release {
        name: "claude",
        source: Source::Npm("@anthropic-ai/claude-code@2.1.358"),
        native: Some((
            "@anthropic-ai/claude-code-linux-x64/claude",
            "@anthropic-ai/claude-code/bin/claude.exe",
        )),
    },
    Release { name: "codex", source: Source::Npm("@openai/codex@0.177.3"), native: None },
    Release { name: "gemini", source: Source::Npm("@google/gemini-cli@0.72.0"), native: None },
    Release {
        name: "opencode",
        source: Source::Npm("opencode-ai@1.19.5"),
        native: Some(("opencode-linux-x64-baseline/bin/opencode", "opencode-ai/bin/opencode.exe")),
    },
    Release { name: "aider", source: Source::Pip("aider-chat==0.86.2"), native: None },
];

impl Release {
    fn install(&self) -> Result<()> {
        interop::install_apart(self.name, self.source)?;
        if let Some((program, placeholder)) = self.native {
            let modules = interop::directory().join(self.name).join("node_modules");
            fs::remove_file(modules.join(placeholder))?;
            fs::hard_link(modules.join(program), modules.join(placeholder))?;
        }
        Ok(())
    }

    /// Each agent gets namespaces or a guest of its own, so that it meets a new user and daemon.
    fn test(&self, enforcer: Enforcer, programs: &Programs) -> Result<u8> {
        match enforcer {
            Enforcer::Landlock => {
                let command = &words(&[TEST, "landlock", self.name]);
                Namespaces { programs, command, is_interactive: false }.run()
            }
            Enforcer::Bpf => {
                let command = &words(&["/src/xtask/guest/with-drpd", TEST, "bpf", self.name]);
                Guest { kernel: Kernel::newest()?, programs, command, mode: Mode::Batch }.run()
            }
        }
    }
}

pub fn names() -> [&'static str; 5] {
    RELEASES.map(|release| release.name)
}

pub fn run(names: &[String], enforcer: Enforcer, programs: &Programs) -> Result<()> {
    // Node and npm often come from a package that conflicts with Debian's.
    let missing = TOOLS.iter().filter(|(_, file)| !Path::new(file).exists());
    packages::ensure_installed(&Vec::from_iter(missing.copied()))?;
    let mut failed = Vec::new();
    for release in RELEASES.iter().filter(|release| names.iter().any(|name| name == release.name)) {
        release.install()?;
        if release.test(enforcer, programs)? != 0 {
            failed.push(release.name);
        }
    }
    ensure!(failed.is_empty(), "these agents failed: {}", failed.join(", "));
    Ok(())
}

/// Every agent under landlock, and then under bpf.
pub fn run_all(programs: &Programs) -> Result<()> {
    let names = words(&names());
    run(&names, Enforcer::Landlock, programs)?;
    run(&names, Enforcer::Bpf, programs)
}
