//! Real coding agents in a guest, each with a stand-in for its model.

use anyhow::Result;

use crate::build::Programs;
use crate::guest::{Guest, Mode};
use crate::interop::{self, Source};
use crate::kernels::Kernel;
use crate::shell::words;

const RELEASES: [(&str, Source); 3] = [
    ("claude", Source::Npm("@anthropic-ai/claude-code@2.1.353")),
    ("codex", Source::Npm("@openai/codex@0.177.3")),
    ("aider", Source::Pip("aider-chat==0.86.2")),
];

pub fn names() -> [&'static str; 3] {
    RELEASES.map(|(name, _)| name)
}

pub fn run(names: &[String], programs: &Programs) -> Result<()> {
    for (name, source) in RELEASES {
        if names.iter().any(|wanted| wanted == name) {
            interop::install_apart(name, source)?;
        }
    }
    let command = [&words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/agents/run"]), names];
    let command = &command.concat();
    Guest { kernel: Kernel::newest()?, programs, command, mode: Mode::Batch }.succeed()
}
