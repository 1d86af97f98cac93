//! The short tasks: a guest to work in, small benchmarks and the package.

use std::process::Command;

use anyhow::Result;

use crate::build::{self, Programs, find};
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::marks::Enforcer;
use crate::namespaces::Namespaces;
use crate::packages::{self, FOR_DEMO, POSTGRESQL};
use crate::shell::{Run as _, words};
use crate::{agents, installing, package, suite};

/// The series on which the figures in the manual are measured.
const BENCHMARK_KERNEL: &str = "6.12";

pub fn vm(kernel: &str, command: &[String]) -> Result<u8> {
    let (kernel, programs) = (Kernel::named(kernel)?, &build::for_tests()?);
    let command = &[&words(&["/src/xtask/guest/with-drpd"]), command].concat();
    Guest { kernel, programs, command, mode: Mode::Interactive }.run()
}

pub fn namespaces(command: &[String]) -> Result<u8> {
    Namespaces { programs: &build::for_tests()?, command, is_interactive: true }.run()
}

pub fn agents(names: &[String], enforcer: Enforcer) -> Result<()> {
    if enforcer == Enforcer::Bpf {
        suite::install()?;
    }
    agents::run(names, enforcer, &build::for_tests()?)
}

pub fn bench_mcp() -> Result<()> {
    packages::ensure_installed(FOR_DEMO)?;
    count("bench_mcp.py", &[], &build::for_benchmarks()?)
}

pub fn bench_fleet() -> Result<()> {
    packages::ensure_installed(
        &[FOR_DEMO, &[POSTGRESQL, ("openssl", "/usr/bin/openssl")]].concat(),
    )?;
    let programs = build::for_benchmarks()?;
    // The database must be on a real disk, which /tmp may not be.
    Command::new(find(&programs, "fleet_load")?)
        .arg(find(&programs, "drpd")?)
        .env("TMPDIR", "/var/tmp")
        .run()?;
    count("bench_fleet.py", &[], &programs)
}

/// Runs one of the guest's scripts where a nanosecond is an instruction.
pub fn count(script: &str, arguments: &[String], programs: &Programs) -> Result<()> {
    let command =
        &[&words(&["python3", &format!("/src/xtask/guest/{script}")]), arguments].concat();
    Guest { kernel: Kernel::named(BENCHMARK_KERNEL)?, programs, command, mode: Mode::Counted }
        .succeed()
}

pub fn package(is_tested: bool) -> Result<()> {
    let programs = build::for_release()?;
    let package = package::build(&programs)?;
    if is_tested {
        suite::install()?;
        installing::by_package(Kernel::newest()?, package)?;
        installing::by_cargo(Kernel::oldest()?, &programs)?;
    }
    Ok(())
}
