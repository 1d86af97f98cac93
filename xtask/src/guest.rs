//! A throwaway QEMU guest. It has no network, a root in memory, and the host's `/usr` read-only.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};

use crate::interop;
use crate::kernels::Kernel;
use crate::machine::{Machine, Processors};
use crate::shell::{Run as _, cache, prints_to_terminal, project};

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
        let kept = cache().join("evidence").join(name);
        if kept.exists() {
            fs::remove_dir_all(&kept)?;
        }
        fs::create_dir_all(cache().join("evidence"))?;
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
                self.fill_exchange(exchange)?;
                share(qemu, "usr", Path::new("/usr"), ",readonly=on");
                share(qemu, "src", &project(), ",readonly=on");
                share(qemu, "opt", &interop::directory(), ",readonly=on");
                share(qemu, "kernel", &self.kernel.root()?, ",readonly=on");
                share(qemu, "exchange", exchange, "");
                Ok(())
            },
            |exchange| match evidence {
                Some(kept) if exchange.join("evidence").exists() => {
                    Ok(fs::rename(exchange.join("evidence"), kept)?)
                }
                _ => Ok(()),
            },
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

    fn fill_exchange(&self, exchange: &Path) -> Result<()> {
        fs::create_dir_all(exchange.join("bin"))?;
        for (name, path) in self.programs {
            fs::copy(path, exchange.join("bin").join(name))?;
        }
        // The host's `/usr` needs these from the host's `/etc`.
        fs::create_dir(exchange.join("etc"))?;
        let from_etc = ["/etc/ld.so.cache", "/etc/alternatives", "/etc/os-release"];
        Command::new("cp")
            .arg("-a")
            .args(from_etc.iter().filter(|path| Path::new(path).exists()))
            .arg(exchange.join("etc"))
            .run()?;

        let quoted = self.command.iter().map(|word| format!("'{}'", word.replace('\'', r"'\''")));
        let line_discipline = if prints_to_terminal() { "" } else { "stty -onlcr\n" };
        fs::write(
            exchange.join("command"),
            format!("{line_discipline}{}\n", quoted.collect::<Vec<_>>().join(" ")),
        )?;
        if self.mode == Mode::Systemd {
            File::create(exchange.join("systemd"))?;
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
