//! The short tasks: the demo, a guest to work in, small benchmarks, the package and the lints.

use std::process::Command;

use anyhow::Result;

use crate::build::{self, Programs, find};
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cargo, say, words};
use crate::stages::Stages;
use crate::{agents, cycles, ebpf, installing, package, suite};

/// The guest runs these from the host's `/usr`.
pub const FOR_DEMO: &[Package] =
    &[("git", "/usr/bin/git"), ("python3", "/usr/bin/python3"), ("util-linux", "/usr/bin/setpriv")];
pub const POSTGRESQL: Package = ("postgresql", "/usr/lib/postgresql/15/bin/postgres");

/// The series on which the figures in the manual are measured.
const BENCHMARK_KERNEL: &str = "6.12";

pub fn demo(kernel: &str) -> Result<()> {
    packages::ensure_installed(FOR_DEMO)?;
    let (kernel, programs) = (Kernel::named(kernel)?, build::for_tests()?);
    say(format_args!("booting Linux {kernel}"));
    demo_on(kernel, &programs)
}

pub fn demo_on(kernel: Kernel, programs: &Programs) -> Result<()> {
    let command = &words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/demo"]);
    Guest { kernel, programs, command, mode: Mode::Batch }.succeed()
}

pub fn vm(kernel: &str, command: &[String]) -> Result<u8> {
    let (kernel, programs) = (Kernel::named(kernel)?, &build::for_tests()?);
    let command = &[&words(&["/src/xtask/guest/with-drpd"]), command].concat();
    Guest { kernel, programs, command, mode: Mode::Interactive }.run()
}

pub fn agents(names: &[String]) -> Result<()> {
    suite::install()?;
    agents::run(names, &build::for_tests()?)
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

pub fn deny() -> Result<()> {
    packages::cargo_tool("deny", "0.22.2")?
        .args(["--locked", "check", "--hide-inclusion-graph", "licenses", "sources"])
        .run()
}

pub fn lint() -> Result<()> {
    // `--test guest` is named because `--all-targets` leaves out what `cargo test` does not run.
    let clippy = |targets: &str| {
        cargo()
            .args(["clippy", "--locked", "--workspace", "--features", "drp-fuzz/targets", targets])
            .args(["--", "--deny", "warnings"])
            .run()
    };
    Stages::report(|stages| {
        stages.run("rustfmt", || cargo().args(["fmt", "--all", "--check"]).run());
        stages.run("import cycles", cycles::check);
        stages.run("clippy", || clippy("--all-targets").and_then(|()| clippy("--test=guest")));
        stages.run("clippy on the kernel programs", || ebpf::check_stamp().and(ebpf::clippy()))
    })
}
