//! A throwaway QEMU guest. It has no network, a root in memory, and the host's `/usr` read-only.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::kernels::Kernel;
use crate::machine::{Machine, Processors};
use crate::shell::{Run as _, prints_to_terminal, project};
use crate::{exchange, interop};

pub struct Guest<'a> {
    pub kernel: Kernel,
    /// Copied to `/usr/local/bin`, under these names.
    pub programs: &'a [(String, PathBuf)],
    pub command: &'a [String],
    pub mode: Mode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Batch,
    /// As `Batch`, with more on the kernel's command line.
    BootedWith(&'static str),
    /// The console has the user's keyboard.
    Interactive,
    /// systemd is the guest's init, and runs the command as a service.
    Systemd,
    /// One processor, on which a nanosecond is an instruction.
    Counted,
}

impl Guest<'_> {
    /// Boots the guest, and returns the command's exit status.
    pub fn run(&self) -> Result<u8> {
        self.boot(None)
    }

    /// The same, but fails unless the status is 0.
    pub fn succeed(&self) -> Result<()> {
        self.check(self.run()?)
    }

    /// The same, and returns where the guest's `/exchange/evidence` has been put, which is
    /// `evidence/NAME` in the cache.
    pub fn collect(&self, name: &str) -> Result<PathBuf> {
        let kept = exchange::place_for_evidence(name)?;
        self.check(self.boot(Some(&kept))?).map(|()| kept)
    }

    fn check(&self, status: u8) -> Result<()> {
        ensure!(status == 0, "the guest's command failed on Linux {}, with {status}", self.kernel);
        Ok(())
    }

    fn boot(&self, evidence: Option<&Path>) -> Result<u8> {
        fs::create_dir_all(interop::directory())?;
        let machine = Machine {
            kernel: self.kernel,
            init: "xtask/guest/init",
            parameters: if let Mode::BootedWith(parameters) = self.mode { parameters } else { "" },
            processors: if self.mode == Mode::Counted {
                Processors::Counted
            } else {
                Processors::Two
            },
            is_interactive: self.mode == Mode::Interactive,
        };
        machine.run(
            |root, exchange, qemu| {
                self.add_boot_modules(root)?;
                fs::copy("xtask/guest/layout", root.join("layout"))?;
                let setup = if prints_to_terminal() { "" } else { "stty -onlcr" };
                exchange::fill(exchange, self.programs, setup, self.command)?;
                if self.mode == Mode::Systemd {
                    File::create(exchange.join("systemd"))?;
                }
                share(qemu, "usr", Path::new("/usr"), ",readonly=on");
                share(qemu, "src", &project(), ",readonly=on");
                share(qemu, "opt", &interop::directory(), ",readonly=on");
                share(qemu, "kernel", &self.kernel.root()?, ",readonly=on");
                share(qemu, "exchange", exchange, "");
                Ok(())
            },
            |exchange| exchange::keep_evidence(exchange, evidence),
        )
    }

    fn add_boot_modules(&self, root: &Path) -> Result<()> {
        fs::create_dir(root.join("modules"))?;
        for (index, module) in self.kernel.boot_modules()?.iter().enumerate() {
            // With these flags `xz` copies a file that is not compressed.
            Command::new("xz")
                .args(["--decompress", "--force", "--stdout"])
                .arg(module)
                .stdin(Stdio::null())
                .stdout(File::create(root.join(format!("modules/{index:02}.ko")))?)
                .read()?;
        }
        Ok(())
    }
}

fn share(qemu: &mut Command, tag: &str, path: &Path, access: &str) {
    let path = path.display().to_string().replace(',', ",,");
    qemu.arg("-virtfs").arg(format!(
        "local,path={path},mount_tag={tag},security_model=none,multidevs=remap{access}"
    ));
}
