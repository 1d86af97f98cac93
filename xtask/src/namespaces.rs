//! A guest's layout with no guest: new namespaces on this machine's kernel, with no network and no
//! way to load BPF. It keeps tests from disturbing the machine, and is no boundary against root.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context as _, Result, ensure};

use crate::machine::TIME_LIMIT;
use crate::packages::{self, Package};
use crate::shell::{as_root, cache, output, project};
use crate::{exchange, interop};

const TOOLS: &[Package] = &[
    ("iproute2", "/bin/ip"),
    ("mount", "/bin/mount"),
    ("python3", "/usr/bin/python3"),
    ("util-linux", "/usr/bin/unshare"),
];

pub fn install() -> Result<()> {
    packages::ensure_installed(TOOLS)
}

pub struct Namespaces<'a> {
    /// Copied to `/usr/local/bin`, under these names.
    pub programs: &'a [(String, PathBuf)],
    pub command: &'a [String],
    /// Whether the command has the user's keyboard, and no time limit.
    pub is_interactive: bool,
}

impl Namespaces<'_> {
    /// Runs the command as root, and returns its exit status.
    pub fn run(&self) -> Result<u8> {
        self.enter(None)
    }

    /// The same, but fails unless the status is 0. Returns where `/exchange/evidence` has been put,
    /// which is `evidence/NAME` in the cache.
    pub fn collect(&self, name: &str) -> Result<PathBuf> {
        let kept = exchange::place_for_evidence(name)?;
        let status = self.enter(Some(&kept))?;
        ensure!(status == 0, "the command in the namespaces failed, with {status}");
        Ok(kept)
    }

    fn enter(&self, evidence: Option<&Path>) -> Result<u8> {
        install()?;
        fs::create_dir_all(interop::directory())?;
        let scratch = tempfile::tempdir_in(cache())?;
        let [root, exchange] = ["root", "exchange"].map(|name| scratch.path().join(name));
        fs::create_dir(&root)?;
        exchange::fill(&exchange, self.programs, "", self.command)?;
        let (time_limit, input) = match self.is_interactive {
            true => ("0", Stdio::inherit()),
            false => (TIME_LIMIT, Stdio::null()),
        };
        // When the first process of the pid namespace ends, the kernel kills all the others.
        let status = as_root()?
            .args(["env", "--ignore-environment", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"])
            .args(["timeout", "--foreground", "--signal=KILL", time_limit])
            .args(["unshare", "--mount", "--net", "--pid", "--ipc", "--uts", "--kill-child"])
            .arg(project().join("xtask/guest/namespaces"))
            .args([&root, &project(), &interop::directory(), &exchange])
            .stdin(input)
            .stdout(output())
            .stderr(output())
            .status()
            .context("cannot become root, which making the namespaces needs")?;
        exchange::keep_evidence(&exchange, evidence)?;
        let code = status.code().and_then(|code| u8::try_from(code).ok());
        code.with_context(|| format!("the command in the namespaces did not finish: {status}"))
    }
}
