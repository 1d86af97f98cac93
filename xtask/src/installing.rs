//! Both ways of installing, each under systemd in a guest.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use crate::build::Programs;
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::shell::{Run as _, words};

pub fn by_package(kernel: Kernel, package: PathBuf) -> Result<()> {
    // A guest has no other packages on record, so what this one depends on is checked here.
    Command::new("apt-get").args(["install", "--simulate"]).arg(&package).read()?;
    under_systemd(kernel, "package", &vec![("drp.deb".to_owned(), package)])
}

pub fn by_cargo(kernel: Kernel, programs: &Programs) -> Result<()> {
    under_systemd(kernel, "cargo", programs)
}

fn under_systemd(kernel: Kernel, way: &str, programs: &Programs) -> Result<()> {
    let command = &words(&["/src/xtask/guest/under-systemd", way]);
    Guest { kernel, programs, command, mode: Mode::Systemd }.succeed()
}
