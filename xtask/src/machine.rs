//! Booting a kernel and an initramfs in QEMU, with no network and no disk.
//!
//! The machine has three serial ports: the command's terminal, the kernel's console, and one on
//! which the guest writes the command's exit status.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context as _, Result};

use crate::archive;
use crate::kernels::Kernel;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cache, say};

const TOOLS: &[Package] = &[
    ("qemu-system-x86", "/usr/bin/qemu-system-x86_64"),
    ("busybox-static", "/bin/busybox"),
    ("kmod", "/sbin/modprobe"),
    ("xz-utils", "/usr/bin/xz"),
];

/// Before this, one emulated processor could keep running code that the other had patched, which
/// crashes or hangs a kernel now and then.
const OLDEST_QEMU: [u32; 2] = [8, 1];

/// Without a user at the console, a guest that runs longer than this has hung.
pub const TIME_LIMIT: &str = "40m";

/// Full preemption is the harder case for the hooks. The rest turns off defences that have no
/// bearing on drp and are slow on an emulated processor.
const PARAMETERS: &str = "console=ttyS1 quiet panic=-1 drp.guest preempt=full mitigations=off norandmaps init_on_alloc=0";

pub fn install() -> Result<()> {
    packages::ensure_installed(TOOLS)?;
    let banner = Command::new("qemu-system-x86_64").arg("--version").read()?;
    let numbers = banner
        .split(|letter: char| !letter.is_ascii_digit())
        .filter_map(|word| word.parse::<u32>().ok());
    if numbers.take(2).lt(OLDEST_QEMU) {
        archive::install_backport("qemu-system-x86")?;
    }
    Ok(())
}

pub struct Machine<'a> {
    pub kernel: Kernel,
    /// The script that is the first process. It has `/busybox`.
    pub init: &'a str,
    /// Added to the kernel's command line.
    pub parameters: &'a str,
    pub processors: Processors,
    /// Whether the terminal has the user's keyboard.
    pub is_interactive: bool,
}

#[derive(Clone, Copy)]
pub enum Processors {
    Two,
    /// One, on which a nanosecond is an instruction.
    Counted,
}

impl Machine<'_> {
    /// Boots the machine, and returns the status that it reports. `prepare` is given the root of the
    /// initramfs, an empty directory and QEMU's command. `finish` is given that directory afterwards.
    pub fn run(
        &self,
        prepare: impl Fn(&Path, &Path, &mut Command) -> Result<()>,
        finish: impl Fn(&Path) -> Result<()>,
    ) -> Result<u8> {
        install()?;
        match self.boot(&prepare, &finish) {
            // QEMU 10.0 now and then fails an assertion of its own while a guest boots.
            Err(error) if format!("{error:#}").contains("SIGABRT") => {
                say("the emulator crashed; booting the guest once more");
                self.boot(&prepare, &finish)
            }
            outcome => outcome,
        }
    }

    fn boot(
        &self,
        prepare: impl Fn(&Path, &Path, &mut Command) -> Result<()>,
        finish: impl Fn(&Path) -> Result<()>,
    ) -> Result<u8> {
        let image = self.kernel.image()?;
        let scratch = tempfile::tempdir_in(cache())?;
        let [root, exchange, initramfs, console, status] =
            ["root", "exchange", "initramfs", "console", "status"]
                .map(|name| scratch.path().join(name));
        let (time_limit, signals, input) = match self.is_interactive {
            true => ("0", "off", Stdio::inherit()),
            false => (TIME_LIMIT, "on", Stdio::null()),
        };
        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", time_limit, "qemu-system-x86_64"])
            .args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none", "-m", "3G"])
            .args(self.processors.flags().split(' '))
            .args([Path::new("-kernel"), &image, Path::new("-initrd"), &initramfs])
            .args(["-append", &format!("{PARAMETERS} {}", self.parameters)])
            .args(["-chardev", &format!("stdio,id=terminal,signal={signals}")])
            .args(["-serial", "chardev:terminal"])
            .args(["-serial", &format!("file:{}", console.display())])
            .args(["-serial", &format!("file:{}", status.display())])
            .stdin(input);

        fs::create_dir(&root)?;
        fs::copy("/bin/busybox", root.join("busybox"))?;
        fs::copy(self.init, root.join("init"))?;
        fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
        prepare(&root, &exchange, &mut qemu)?;
        Command::new("sh")
            .args(["-c", "/bin/busybox find . | /bin/busybox cpio -o -H newc -R 0:0 2>/dev/null"])
            .current_dir(root)
            .stdout(File::create(&initramfs)?)
            .read()?;

        let outcome = qemu.run().and_then(|()| Ok(fs::read_to_string(status)?.trim().parse()?));
        finish(&exchange)?;
        outcome.with_context(|| {
            let said = fs::read_to_string(console).unwrap_or_default();
            format!("the guest did not finish; its console said:\n{said}")
        })
    }
}

impl Processors {
    fn flags(self) -> &'static str {
        match self {
            Self::Counted => "-accel tcg -cpu max -smp 1 -icount shift=0,sleep=off",
            Self::Two if has_kvm() => "-accel kvm -cpu host -smp 2",
            // A fifth level of page tables would slow every miss in the emulator's TLB.
            Self::Two => "-accel tcg -cpu max,la57=off -smp 2",
        }
    }
}

fn has_kvm() -> bool {
    let is_virtualizing =
        |cpu: String| cpu.split_whitespace().any(|flag| flag == "vmx" || flag == "svm");
    fs::read_to_string("/proc/cpuinfo").is_ok_and(is_virtualizing)
        && File::options().write(true).open("/dev/kvm").is_ok()
}
