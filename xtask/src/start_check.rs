//! Whether the daemon starts on a kernel, and a session is then denied a file.
//!
//! All that the guest runs is in its initramfs, so the kernel needs no modules.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::build::{Programs, find};
use crate::kernels::Kernel;
use crate::machine::{Machine, Processors};
use crate::shell::Run as _;

pub fn run(kernel: Kernel, programs: &Programs) -> Result<()> {
    let machine = Machine {
        kernel,
        init: "xtask/guest/start-and-deny",
        parameters: "",
        processors: Processors::Two,
        is_interactive: false,
    };
    let status = machine.run(|root, _, _| add_programs(root, programs), |_| Ok(()))?;
    ensure!(status == 0, "drpd does not start and deny on Linux {kernel}");
    Ok(())
}

fn add_programs(root: &Path, programs: &Programs) -> Result<()> {
    fs::create_dir(root.join("bin"))?;
    for name in ["drpd", "drpctl"] {
        let program = find(programs, name)?;
        fs::copy(program, root.join("bin").join(name))?;
        let libraries = Command::new("ldd").arg(program).read()?;
        Command::new("cp")
            .args(["--parents", "--dereference", "--target-directory"])
            .arg(root)
            .args(libraries.split_whitespace().filter(|word| word.starts_with('/')))
            .run()?;
    }
    Ok(())
}
