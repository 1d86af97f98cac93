//! The demo, the tests, the benchmark, and a guest to work in.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, ensure};
use serde_json::Value;

use crate::guest::{Guest, Mode};
use crate::kernels::Series;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cargo, say};
use crate::{agents, dead_code, ebpf, installing, interop, package};

/// The guest runs these from the host's `/usr`.
const FOR_DEMO: &[Package] =
    &[("git", "/usr/bin/git"), ("python3", "/usr/bin/python3"), ("util-linux", "/usr/bin/setpriv")];
const POSTGRESQL: Package = ("postgresql", "/usr/lib/postgresql/15/bin/postgres");
const FOR_TESTS: &[Package] = &[
    ("bsdutils", "/usr/bin/script"),
    ("btrfs-progs", "/sbin/mkfs.btrfs"),
    ("cargo-web", "/usr/bin/cargo"),
    ("chromium", "/usr/bin/chromium"),
    ("curl", "/usr/bin/curl"),
    ("dropbear-bin", "/usr/sbin/dropbear"),
    ("e2fsprogs", "/sbin/mkfs.ext4"),
    ("gcc", "/usr/bin/gcc"),
    ("libc6-dev", "/usr/include/stdio.h"),
    ("mount", "/bin/mount"),
    ("nodejs", "/usr/bin/node"),
    ("npm", "/usr/bin/npm"),
    ("openssh-client", "/usr/bin/ssh"),
    ("openssl", "/usr/bin/openssl"),
    POSTGRESQL,
    ("python3-cryptography", "/usr/lib/python3/dist-packages/cryptography"),
    ("python3-pip", "/usr/bin/pip3"),
    ("systemd", "/lib/systemd/systemd"),
];

/// Tests that need a boot of their own, with what they need on the kernel's command line.
const UNFIT_KERNELS: [(&str, &str); 2] = [
    ("lsm=capability", "unfit_kernels::without_the_bpf_module"),
    ("ima_hash=sha1", "unfit_kernels::without_sha256"),
];

/// Slow tests of what does not turn on the kernel's version. A full run has them on 6.12 alone.
const ON_ONE_KERNEL: &[&str] = &[
    "approvals::a_gated_host",
    "approvals::a_sub",
    "approvals::requests",
    "mcp::a_gateway",
    "fleet::",
    "passkeys::",
    "quorum::",
    "delegation::a_session",
    "delegation::a_sub_agent_is",
    "delegation::a_sub_agent_keeps",
    "delegation::children",
    "discovery::a_cargo",
    "discovery::a_git",
    "discovery::a_time",
    "gate::a",
    "gate::the",
    "mcp::messages",
    "mcp::shadow",
    "mcp::over",
    "mcp::the",
    "micro_receipts::no_",
    "attestation::a_",
    "attestation::hardware",
    "models::a_c",
    "models::a_l",
    "models::a_session",
    "models::an_update",
    "models::drift",
    "coding::cargo",
    "coding::npm",
    "coding::pip",
    "evidence::a_",
    "evidence::production_pauses",
    "evidence::without",
    "faults::an_edit",
    "faults::the_production",
    "faults::with_the_log",
    "load::five_hundred",
    "refusals::",
    "why::",
];

pub type Programs = Vec<(String, PathBuf)>;

pub fn demo() -> Result<u8> {
    packages::ensure_installed(FOR_DEMO)?;
    let programs = build(&["build", "--bins"])?;
    say("booting the guest");
    let command = words(&["/src/xtask/guest/with-drpd", "/src/xtask/guest/demo"]);
    Guest { kernel: Series::V6_12, programs: &programs, command: &command, mode: Mode::Batch }.run()
}

pub fn vm(kernel: Series, command: &[String]) -> Result<u8> {
    let programs = build(&["build", "--bins"])?;
    let command = [&words(&["/src/xtask/guest/with-drpd"]), command].concat();
    Guest { kernel, programs: &programs, command: &command, mode: Mode::Interactive }.run()
}

pub fn agents(names: &[String]) -> Result<()> {
    install_for_tests()?;
    agents::run(names, &build(&["build", "--bins"])?)
}

pub fn dead_code() -> Result<()> {
    dead_code::compare(&build(&["build", "--bins"])?)
}

pub fn bench_mcp() -> Result<u8> {
    packages::ensure_installed(FOR_DEMO)?;
    count("bench_mcp.py", &[], &build_for_benchmarks()?)
}

pub fn bench_fleet() -> Result<u8> {
    packages::ensure_installed(
        &[FOR_DEMO, &[POSTGRESQL, ("openssl", "/usr/bin/openssl")]].concat(),
    )?;
    let programs = build_for_benchmarks()?;
    // The database must be on a real disk, which /tmp may not be.
    Command::new(find(&programs, "fleet_load")?)
        .arg(find(&programs, "drpd")?)
        .env("TMPDIR", "/var/tmp")
        .run()?;
    count("bench_fleet.py", &[], &programs)
}

pub fn build_for_benchmarks() -> Result<Programs> {
    build(&["build", "--release", "--bins", "--example", "fleet_load", "--example", "large_log"])
}

/// Runs one of the guest's scripts where a nanosecond is an instruction.
pub fn count(script: &str, arguments: &[String], programs: &Programs) -> Result<u8> {
    let command = [&words(&["python3", &format!("/src/xtask/guest/{script}")]), arguments].concat();
    Guest { kernel: Series::V6_12, programs, command: &command, mode: Mode::Counted }.run()
}

pub fn find<'a>(programs: &'a Programs, wanted: &str) -> Result<&'a Path> {
    let found = programs.iter().find(|(name, _)| name == wanted);
    found.map(|(_, path)| path.as_path()).with_context(|| format!("{wanted} was not built"))
}

pub fn install_for_tests() -> Result<()> {
    // Whichever package brought one of these will do.
    let missing = FOR_TESTS.iter().copied().filter(|(_, file)| !Path::new(file).exists());
    packages::ensure_installed(&Vec::from_iter(missing.chain(FOR_DEMO.iter().copied())))?;
    interop::install().map(drop)
}

pub fn test(only: Option<Series>, filters: &[String]) -> Result<()> {
    install_for_tests()?;
    let everything = only.is_none() && filters.is_empty();
    let mut programs = build(&["build", "--bins"])?;
    programs.extend(
        build(&["test", "--no-run", "--test", "guest"])?
            .into_iter()
            .filter(|(name, _)| name == "guest"),
    );
    if everything {
        cargo().args(["test", "--locked", "--workspace"]).run()?;
    }
    if filters.is_empty() || filters.iter().any(|filter| filter.contains("passkeys")) {
        interop::test_in_browser(find(&programs, "drpctl")?)?;
    }
    let run = |kernel: Series, mode: Mode, selection: &[String]| {
        say(format_args!("guest tests on Linux {}", kernel.name()));
        let command = [&words(&["guest", "--test-threads=2", "--color=never"]), selection].concat();
        let status = Guest { kernel, programs: &programs, command: &command, mode }.run()?;
        ensure!(status == 0, "the guest tests failed on Linux {}", kernel.name());
        Ok(())
    };
    let on_each_kernel = || {
        let mut kernels =
            Series::ALL.into_iter().filter(|&kernel| only.is_none_or(|only| only == kernel));
        kernels.try_for_each(|kernel| {
            interop::discard_evidence(kernel)?;
            let is_brief = everything && kernel != Series::V6_12;
            let skipped =
                ON_ONE_KERNEL.iter().copied().filter(|_| is_brief).chain(["unfit_kernels::"]);
            let skips = skipped.flat_map(|name| words(&["--skip", name]));
            run(kernel, Mode::Batch, &Vec::from_iter(skips.chain(filters.to_vec())))?;
            interop::check(&interop::evidence_of(kernel), filters.is_empty() && !is_brief)
        })
    };
    if !everything {
        return on_each_kernel();
    }
    let installed = std::thread::scope(|scope| {
        let installing = scope.spawn(|| deny().and_then(|()| installing::from_git()));
        dead_code::compare(&programs)?;
        on_each_kernel()?;
        for (further, test) in UNFIT_KERNELS {
            on_both_at_once(|kernel| run(kernel, Mode::BootedWith(further), &words(&[test])))?;
        }
        agents::run(&words(&["codex"]), &programs)?;
        installing.join().ok().context("the installation panicked")?
    })?;
    installing::test(&installed, package::build(&installed)?)
}

pub fn package(is_tested: bool) -> Result<()> {
    let programs = build(&["build", "--release", "--bins"])?;
    let package = package::build(&programs)?;
    if is_tested {
        install_for_tests()?;
        installing::test(&programs, package)?;
    }
    Ok(())
}

pub fn deny() -> Result<()> {
    packages::cargo_tool("deny", "0.22.2")?
        .args(["--locked", "check", "--hide-inclusion-graph", "licenses", "sources"])
        .run()
}

/// For guests that keep one processor busy. Their output is interleaved.
pub fn on_both_at_once(run: impl Fn(Series) -> Result<()> + Sync) -> Result<()> {
    let [first, second] = Series::ALL;
    std::thread::scope(|scope| {
        let other = scope.spawn(|| run(first));
        run(second).and(other.join().ok().context("a guest's thread panicked")?)
    })
}

/// Runs cargo on the workspace, and returns the executables that the guest has a use for.
fn build(arguments: &[&str]) -> Result<Programs> {
    ebpf::check_stamp()?;
    let messages = cargo()
        .args(arguments)
        .args([
            "--locked",
            "--workspace",
            "--exclude",
            "xtask",
            "--message-format=json-render-diagnostics",
        ])
        .read()?;
    let messages = messages.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let executables = messages.filter_map(|message| {
        Some((
            message["target"]["name"].as_str()?.to_owned(),
            message["executable"].as_str()?.into(),
        ))
    });
    Ok(executables.filter(|(name, _)| name != "drp-ebpf").collect())
}

pub fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.to_owned()).collect()
}
