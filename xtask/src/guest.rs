//! A throwaway QEMU guest. It has no network, a root in memory, and the host's `/usr` read-only.

use std::fs::{self, File};
use std::io::IsTerminal as _;
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context as _, Result};

use crate::interop;
use crate::kernels::{Kernel, Series};
use crate::packages::{self, Package};
use crate::shell::{Run as _, cache, project, say};

const TOOLS: &[Package] = &[
    ("qemu-system-x86", "/usr/bin/qemu-system-x86_64"),
    ("busybox-static", "/bin/busybox"),
    ("kmod", "/sbin/modprobe"),
    ("xz-utils", "/usr/bin/xz"),
];

/// Without a user at the console, a guest that runs longer than this has hung.
const TIME_LIMIT: &str = "40m";

/// Defences that have no bearing on drp, and are dear on an emulated processor.
const QUICKER: &str = "mitigations=off norandmaps init_on_alloc=0";

pub struct Guest<'a> {
    pub kernel: Series,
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
        match self.boot() {
            // With two emulated processors, one can run into a breakpoint that the other has already
            // taken out while the kernel patches its own code.
            Err(error) if error.to_string().contains("int3: 0000") => {
                say("the emulator crashed the guest's kernel; booting it once more");
                self.boot()
            }
            outcome => outcome,
        }
    }

    fn boot(&self) -> Result<u8> {
        packages::ensure_installed(TOOLS)?;
        let kernel = Kernel::fetch(self.kernel)?;
        fs::create_dir_all(interop::directory())?;
        let scratch = tempfile::tempdir_in(cache())?;
        let (exchange, initramfs) =
            (scratch.path().join("exchange"), scratch.path().join("initramfs"));
        self.fill_exchange(&exchange)?;
        pack_initramfs(&kernel, &scratch.path().join("root"), &initramfs)?;

        let interactive = self.mode == Mode::Interactive;
        let further = if let Mode::BootedWith(further) = self.mode { further } else { "" };
        let kernel_log = scratch.path().join("kernel.log");
        let share = |tag: &str, path: &Path, access: &str| {
            let path = path.display().to_string().replace(',', ",,");
            [
                "-virtfs".to_owned(),
                format!(
                    "local,path={path},mount_tag={tag},security_model=none,multidevs=remap{access}"
                ),
            ]
        };
        let outcome = Command::new("timeout")
            .args([
                "--foreground",
                if interactive { "0" } else { TIME_LIMIT },
                "qemu-system-x86_64",
            ])
            .args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none", "-m", "3G"])
            .args(self.processors().split(' '))
            .arg("-kernel")
            .arg(&kernel.image)
            .arg("-initrd")
            .arg(initramfs)
            // Full preemption is the harder case for the hooks.
            .args([
                "-append",
                &format!("console=ttyS1 quiet panic=-1 preempt=full {QUICKER} drp.guest {further}"),
            ])
            .args([
                "-chardev",
                &format!("stdio,id=console,signal={}", if interactive { "off" } else { "on" }),
            ])
            .args(["-serial", "chardev:console", "-serial"])
            .arg(format!("file:{}", kernel_log.display()))
            .args(share("usr", Path::new("/usr"), ",readonly=on"))
            .args(share("src", &project(), ",readonly=on"))
            .args(share("opt", &interop::directory(), ",readonly=on"))
            .args(share("exchange", &exchange, ""))
            .stdin(if interactive { Stdio::inherit() } else { Stdio::null() })
            .run();

        if exchange.join("evidence").exists() {
            fs::rename(exchange.join("evidence"), interop::evidence_of(self.kernel))?;
        }
        let status = outcome
            .and_then(|()| Ok(fs::read_to_string(exchange.join("status"))?.trim().parse()?));
        status.with_context(|| {
            format!(
                "the guest did not finish; its console said:\n{}",
                fs::read_to_string(kernel_log).unwrap_or_default()
            )
        })
    }

    fn processors(&self) -> &'static str {
        match self.mode {
            Mode::Counted => "-accel tcg -cpu max -smp 1 -icount shift=0,sleep=off",
            _ if has_kvm() => "-accel kvm -cpu host -smp 2",
            _ => "-accel tcg -cpu max -smp 2",
        }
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
        let line_discipline = if std::io::stdout().is_terminal() { "" } else { "stty -onlcr\n" };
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

fn pack_initramfs(kernel: &Kernel, root: &Path, archive: &Path) -> Result<()> {
    fs::create_dir_all(root.join("modules"))?;
    fs::copy("/bin/busybox", root.join("busybox"))?;
    fs::copy("xtask/guest/init", root.join("init"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    for (index, module) in kernel.modules.iter().enumerate() {
        // With these flags `xz` copies a file that is not compressed.
        let unpacked = File::create(root.join(format!("modules/{index:02}.ko")))?;
        Command::new("xz")
            .args(["--decompress", "--force", "--stdout"])
            .arg(module)
            .stdout(unpacked)
            .read()?;
    }
    let pack = "/bin/busybox find . | /bin/busybox cpio -o -H newc -R 0:0 2>/dev/null";
    Command::new("sh")
        .args(["-c", pack])
        .current_dir(root)
        .stdout(File::create(archive)?)
        .read()
        .map(drop)
}

fn has_kvm() -> bool {
    let is_virtualizing =
        |cpu: String| cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    fs::read_to_string("/proc/cpuinfo").is_ok_and(is_virtualizing)
        && File::options().write(true).open("/dev/kvm").is_ok()
}
