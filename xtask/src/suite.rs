//! `cargo xtask test`: which tests run, where, and beside which others.
//!
//! Each guest test says what it needs with `#[needs(...)]`, which ends its name in `needs_MARK`.

use std::process::Command;

use anyhow::{Result, bail, ensure};

use crate::build::{self, Programs, find};
use crate::guest::{Guest, Mode};
use crate::kernels::Kernel;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cargo, say, words};
use crate::stages::{Job, Stages, both, in_two_lanes};
use crate::{
    agents, dead_code, demo, ebpf, installing, interop, lint, machine, package, start_check,
};

/// The commit whose running sessions this one must take over.
const LAST_RELEASE: &str = "5a97946";
/// A series on which that starts.
const LAST_RELEASES_KERNEL: &str = "6.12";

/// The guest runs these from the host's `/usr`.
const PACKAGES: &[Package] = &[
    ("bpftool", "/usr/sbin/bpftool"),
    ("bsdutils", "/usr/bin/script"),
    ("btrfs-progs", "/sbin/mkfs.btrfs"),
    ("cargo-web", "/usr/bin/cargo"),
    ("chromium", "/usr/bin/chromium"),
    ("curl", "/usr/bin/curl"),
    ("dropbear-bin", "/usr/sbin/dropbear"),
    ("e2fsprogs", "/sbin/mkfs.ext4"),
    ("f2fs-tools", "/sbin/mkfs.f2fs"),
    ("gcc", "/usr/bin/gcc"),
    ("libc6-dev", "/usr/include/stdio.h"),
    ("mount", "/bin/mount"),
    ("nodejs", "/usr/bin/node"),
    ("npm", "/usr/bin/npm"),
    ("openssh-client", "/usr/bin/ssh"),
    ("openssl", "/usr/bin/openssl"),
    packages::POSTGRESQL,
    ("python3-cryptography", "/usr/lib/python3/dist-packages/cryptography"),
    ("python3-pip", "/usr/bin/pip3"),
    ("systemd", "/lib/systemd/systemd"),
    ("xfsprogs", "/sbin/mkfs.xfs"),
];

/// A guest, and the marks of the tests that can run in it.
#[derive(Clone, Copy)]
struct Boot {
    name: &'static str,
    mode: Mode,
    marks: &'static [&'static str],
}

const ORDINARY: Boot =
    Boot { name: "guest tests", mode: Mode::Batch, marks: &["each_kernel", "one_kernel"] };
const KERNEL_DEPENDENT: Boot = Boot { marks: &["each_kernel"], ..ORDINARY };
const SLOW: Boot = Boot { name: "slow guest tests", mode: Mode::Batch, marks: &["time"] };
const UPGRADE: Boot =
    Boot { name: "upgrade from the last release", mode: Mode::Systemd, marks: &["last_release"] };
const SPECIAL: [Boot; 3] = [
    Boot { name: "tests under systemd", mode: Mode::Systemd, marks: &["systemd"] },
    Boot {
        name: "tests without BPF LSM",
        mode: Mode::BootedWith("lsm=capability"),
        marks: &["no_bpf_lsm"],
    },
    Boot {
        name: "tests with IMA on SHA-1",
        mode: Mode::BootedWith("ima_hash=sha1"),
        marks: &["ima_sha1"],
    },
];

#[derive(clap::Args)]
pub struct Arguments {
    /// Add every series of kernels, packaging, an upgrade, real agents and the slow tests
    #[arg(long, conflicts_with_all = ["kernel", "filters"])]
    full: bool,
    /// Run only guest tests, on this kernel: oldest, newest, a series (6.12) or a build (6.1.0-50)
    #[arg(long)]
    kernel: Option<String>,
    /// Run only the guest tests whose names hold one of these [default kernel: newest]
    filters: Vec<String>,
}

pub fn run(Arguments { full, kernel, filters }: &Arguments) -> Result<()> {
    if kernel.is_some() || !filters.is_empty() {
        return run_selection(Kernel::named(kernel.as_deref().unwrap_or("newest"))?, filters);
    }
    Stages::report(|stages| {
        let (kernels, programs) = both(
            || stages.run("installing tools and kernels", install_with_kernels),
            || stages.run("building", || build::for_tests().and_then(Suite::of)),
        );
        let (suite, kernels) = (&programs?, kernels?);
        let mut jobs = suite.quick_jobs(stages, kernels);
        if *full {
            jobs.extend(suite.slow_jobs(stages, kernels));
        }
        in_two_lanes(jobs);
        Some(())
    })
}

pub fn install() -> Result<()> {
    // Whichever package brought one of these will do.
    let missing = PACKAGES.iter().filter(|(_, file)| !std::path::Path::new(file).exists());
    let wanted = missing.chain(packages::FOR_DEMO);
    packages::ensure_installed(&Vec::from_iter(wanted.copied()))?;
    machine::install()?;
    interop::install().map(drop)
}

/// Returns the oldest kernel and the newest.
fn install_with_kernels() -> Result<[Kernel; 2]> {
    install()?;
    let kernels = [Kernel::oldest()?, Kernel::newest()?];
    kernels.iter().try_for_each(|kernel| kernel.root().map(drop)).map(|()| kernels)
}

fn run_selection(kernel: Kernel, filters: &[String]) -> Result<()> {
    install()?;
    let mut suite = Suite::of(build::for_tests()?)?;
    // A whole kernel's worth is what runs without `--full`.
    suite.tests.retain(|test| match filters {
        [] => !SLOW.runs(test) && !UPGRADE.runs(test),
        _ => filters.iter().any(|filter| test.contains(filter)),
    });
    ensure!(!suite.tests.is_empty(), "no guest test has such a name");
    if suite.tests.iter().any(|test| test.starts_with("passkeys::")) {
        interop::test_in_browser(find(&suite.programs, "drpctl")?)?;
    }
    let outcomes =
        Boot::all().filter(|boot| suite.tests.iter().any(|test| boot.runs(test))).map(|boot| {
            say(format_args!("{} on Linux {kernel}", boot.name));
            suite.run(boot, kernel, false)
        });
    Vec::from_iter(outcomes).into_iter().collect()
}

impl Boot {
    /// Between them, these run every test once.
    fn all() -> impl Iterator<Item = Self> {
        [ORDINARY, SLOW, UPGRADE].into_iter().chain(SPECIAL)
    }

    fn runs(self, test: &str) -> bool {
        test.rsplit_once("::needs_").is_some_and(|(_, mark)| self.marks.contains(&mark))
    }
}

/// The guest tests, and the programs that they run.
struct Suite {
    programs: Programs,
    tests: Vec<String>,
}

impl Suite {
    fn of(programs: Programs) -> Result<Self> {
        let listing = Command::new(find(&programs, "guest")?).arg("--list").read()?;
        let tests =
            listing.lines().filter_map(|line| Some(line.strip_suffix(": test")?.to_owned()));
        let tests = Vec::from_iter(tests);
        if let Some(test) = tests.iter().find(|test| !Boot::all().any(|boot| boot.runs(test))) {
            bail!("no guest would run {test}; give it one of the marks in docs/development.md");
        }
        Ok(Self { programs, tests })
    }

    /// Runs the tests of one boot, and then other people's verifiers on the evidence that they leave.
    fn run(&self, boot: Boot, kernel: Kernel, must_leave_evidence: bool) -> Result<()> {
        let mut programs = self.programs.clone();
        if boot.marks == UPGRADE.marks {
            let released = build::from_git(LAST_RELEASE)?.into_iter();
            programs.extend(released.map(|(name, path)| (format!("released-{name}"), path)));
        }
        let mut command = words(&["guest", "--test-threads=2", "--color=never", "--exact"]);
        command.extend(self.tests.iter().filter(|test| boot.runs(test)).cloned());
        let guest = Guest { kernel, programs: &programs, command: &command, mode: boot.mode };
        let evidence = guest.collect(&format!("{}-{kernel}", boot.marks[0]))?;
        interop::check(&evidence, must_leave_evidence)
    }

    fn job<'a>(&'a self, stages: &'a Stages, boot: Boot, kernel: Kernel) -> Job<'a> {
        stage(stages, format!("{} on Linux {kernel}", boot.name), move || {
            self.run(boot, kernel, false)
        })
    }

    /// The longest come first.
    fn quick_jobs<'a>(&'a self, stages: &'a Stages, [oldest, newest]: [Kernel; 2]) -> Vec<Job<'a>> {
        let whole = move || {
            // The browser leaves a receipt that a guest test launches.
            stages.run("the passkey page in Chromium", || {
                interop::test_in_browser(find(&self.programs, "drpctl")?)
            });
            stages.run(&format!("all guest tests on Linux {newest}"), || {
                self.run(ORDINARY, newest, true)
            })
        };
        let mut jobs: Vec<Job<'a>> = vec![
            Box::new(whole),
            stage(stages, "tests on the host", || {
                cargo().args(["test", "--locked", "--workspace"]).run()
            }),
            self.job(stages, KERNEL_DEPENDENT, oldest),
        ];
        jobs.extend(SPECIAL.map(|boot| self.job(stages, boot, newest)));
        jobs
    }

    fn slow_jobs<'a>(&'a self, stages: &'a Stages, [oldest, newest]: [Kernel; 2]) -> Vec<Job<'a>> {
        let programs = &self.programs;
        let packaging = move || {
            let installed = stages.run("cargo install --git", || build::from_git("HEAD"))?;
            stages
                .run("installing with `drpd install`", || installing::by_cargo(oldest, &installed));
            stages.run("installing the package", || {
                installing::by_package(newest, package::build(&installed)?)
            })
        };
        let mut jobs: Vec<Job<'a>> = vec![
            Box::new(packaging),
            stage(stages, UPGRADE.name, || {
                self.run(UPGRADE, Kernel::named(LAST_RELEASES_KERNEL)?, false)
            }),
            self.job(stages, SLOW, newest),
            stage(stages, "real agents", || agents::run(&words(&agents::names()), programs)),
            Box::new(move || on_every_series(stages, programs)),
            stage(stages, "what the verifiers keep", || dead_code::compare(programs)),
            stage(stages, "licences and sources", lint::deny),
            stage(stages, "the ledger without SQLite", lint::ledger_without_sqlite),
            stage(stages, "rebuilding the kernel programs", ebpf::check),
        ];
        jobs.extend(SPECIAL.map(|boot| self.job(stages, boot, oldest)));
        jobs
    }
}

fn stage<'a>(
    stages: &'a Stages,
    name: impl AsRef<str> + Send + 'a,
    work: impl FnOnce() -> Result<()> + Send + 'a,
) -> Job<'a> {
    Box::new(move || stages.run(name.as_ref(), work))
}

fn on_every_series(stages: &Stages, programs: &Programs) -> Option<()> {
    for kernel in stages.run("listing the kernels", Kernel::of_every_series)? {
        on_kernel(stages, kernel, programs);
    }
    Some(())
}

/// `cargo xtask kernels`: the start-and-deny check and the demo, on these or on every series.
pub fn check_kernels(names: &[String]) -> Result<()> {
    packages::ensure_installed(packages::FOR_DEMO)?;
    let kernels = match names {
        [] => Kernel::of_every_series()?,
        _ => names.iter().map(|name| Kernel::named(name)).collect::<Result<_>>()?,
    };
    let programs = &build::for_tests()?;
    Stages::report(|stages| {
        let job = |kernel| -> Job<'_> { Box::new(move || on_kernel(stages, kernel, programs)) };
        in_two_lanes(kernels.into_iter().map(job).collect());
        Some(())
    })
}

fn on_kernel(stages: &Stages, kernel: Kernel, programs: &Programs) -> Option<()> {
    stages
        .run(&format!("start and deny on Linux {kernel}"), || start_check::run(kernel, programs))?;
    if kernel.has_modules() {
        stages.run(&format!("the demo on Linux {kernel}"), || demo::run_on(kernel, programs))?;
    }
    Some(())
}
