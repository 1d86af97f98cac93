//! `cargo xtask test`: which tests run, where, and beside which others.
//!
//! Each black-box test says what it needs with `#[needs(...)]`; see [`crate::marks`].

use std::process::Command;

use anyhow::{Result, ensure};

use crate::build::{self, Programs, find};
use crate::guest::{Guest, Mode};
use crate::interop::Source;
use crate::kernels::Kernel;
use crate::marks::{Enforcer, Mark, Test};
use crate::namespaces::Namespaces;
use crate::packages::{self, Package};
use crate::shell::{Run as _, cargo, say};
use crate::stages::{Job, Stages, both, in_two_lanes};
use crate::{
    agents, dead_code, demo, ebpf, installing, interop, lint, machine, namespaces, package,
    start_check,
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
    ("gdb", "/usr/bin/gdb"),
    ("golang-go", "/usr/bin/go"),
    ("iproute2", "/bin/ip"),
    ("libc6-dev", "/usr/include/stdio.h"),
    ("mount", "/bin/mount"),
    ("nodejs", "/usr/bin/node"),
    ("npm", "/usr/bin/npm"),
    ("openssh-client", "/usr/bin/ssh"),
    ("openssl", "/usr/bin/openssl"),
    packages::POSTGRESQL,
    ("python3-cryptography", "/usr/lib/python3/dist-packages/cryptography"),
    ("python3-pip", "/usr/bin/pip3"),
    ("strace", "/usr/bin/strace"),
    ("systemd", "/lib/systemd/systemd"),
    ("xfsprogs", "/sbin/mkfs.xfs"),
];

/// The same for what Debian lacks, from `/opt`.
const TOOLS: [(&str, Source); 2] =
    [("pnpm", Source::Npm("pnpm@12.30.1")), ("uv", Source::Pip("uv==0.13.15"))];

/// A guest, and the tests that run in it.
#[derive(Clone, Copy)]
struct Boot {
    name: &'static str,
    enforcer: Enforcer,
    mode: Mode,
    picks: fn(&Test) -> bool,
}

const BPF: Boot = Boot {
    name: "bpf tests",
    enforcer: Enforcer::Bpf,
    mode: Mode::Batch,
    picks: |test| test.has(Mark::EachKernel) || test.has(Mark::OneKernel),
};
const BPF_KERNEL_DEPENDENT: Boot = Boot { picks: |test| test.has(Mark::EachKernel), ..BPF };
const BPF_QUICK_ON_OLDEST: Boot = Boot {
    name: "quick bpf tests",
    picks: |test| test.has(Mark::EachKernel) && !test.has(Mark::Slow),
    ..BPF
};
const BPF_QUICK_ON_NEWEST: Boot = Boot {
    picks: |test| BPF_QUICK_ON_OLDEST.runs(test) || test.has(Mark::Smoke),
    ..BPF_QUICK_ON_OLDEST
};
const BPF_SLOW: Boot = Boot { name: "slow bpf tests", picks: |test| test.has(Mark::Time), ..BPF };
const UPGRADE: Boot = Boot {
    name: "upgrade from the last release",
    mode: Mode::Systemd,
    picks: |test| test.has(Mark::LastRelease),
    ..BPF
};
const SPECIAL: [Boot; 3] = [
    Boot {
        name: "tests under systemd",
        mode: Mode::Systemd,
        picks: |test| test.has(Mark::Systemd),
        ..BPF
    },
    Boot {
        name: "tests without BPF LSM",
        mode: Mode::BootedWith("lsm=capability"),
        picks: |test| test.has(Mark::NoBpfLsm),
        ..BPF
    },
    Boot {
        name: "tests with IMA on SHA-1",
        mode: Mode::BootedWith("ima_hash=sha1"),
        picks: |test| test.has(Mark::ImaSha1),
        ..BPF
    },
];

/// A host like stock Ubuntu: no BPF LSM, Yama at 1, and no user namespaces.
const LANDLOCK: Boot = Boot {
    name: "landlock tests",
    enforcer: Enforcer::Landlock,
    mode: Mode::BootedWith(
        "lsm=landlock,yama sysctl.kernel.yama.ptrace_scope=1 sysctl.user.max_user_namespaces=0",
    ),
    picks: |test| !test.has(Mark::UserNamespaces),
};
const LANDLOCK_WITH_USER_NAMESPACES: Boot = Boot {
    name: "landlock tests with user namespaces",
    mode: Mode::BootedWith("lsm=landlock,yama sysctl.kernel.yama.ptrace_scope=1"),
    picks: |test| test.has(Mark::UserNamespaces),
    ..LANDLOCK
};
const LANDLOCK_QUICK: Boot = Boot {
    name: "quick landlock tests",
    picks: |test| LANDLOCK.runs(test) && test.has(Mark::EachAbi),
    ..LANDLOCK
};

#[derive(clap::Args)]
pub struct Arguments {
    /// Run every test under each of its enforcers, and add every series of kernels, packaging, an
    /// upgrade and real agents
    #[arg(long, conflicts_with_all = ["enforcer", "kernel", "filters"])]
    full: bool,
    /// Run only black-box tests, under this enforcer. Without --kernel, landlock needs no guest
    #[arg(long)]
    enforcer: Option<Enforcer>,
    /// Run only black-box tests, in a guest with this kernel: oldest, newest, a series (6.12) or a
    /// build (6.1.0-50)
    #[arg(long)]
    kernel: Option<String>,
    /// Run only the black-box tests whose names hold one of these [default: bpf, on the newest kernel]
    filters: Vec<String>,
}

pub fn run(Arguments { full, enforcer, kernel, filters }: &Arguments) -> Result<()> {
    if (*enforcer, kernel) == (Some(Enforcer::Landlock), &None) {
        return run_selection_without_guest(filters);
    }
    if enforcer.is_some() || kernel.is_some() || !filters.is_empty() {
        let kernel = Kernel::named(kernel.as_deref().unwrap_or("newest"))?;
        return run_selection(enforcer.unwrap_or(Enforcer::Bpf), kernel, filters);
    }
    Stages::report(|stages| {
        let (kernels, programs) = both(
            || stages.run("installing tools and kernels", install_with_kernels),
            || stages.run("building", || build::for_tests().and_then(Suite::of)),
        );
        let (suite, kernels) = (&programs?, kernels?);
        in_two_lanes(match full {
            true => suite.full_jobs(stages, kernels),
            false => suite.quick_jobs(stages, kernels),
        });
        Some(())
    })
}

pub fn install() -> Result<()> {
    install_for_tests()?;
    machine::install()
}

/// All but the emulator.
fn install_for_tests() -> Result<()> {
    // Whichever package brought one of these will do.
    let missing = PACKAGES.iter().filter(|(_, file)| !std::path::Path::new(file).exists());
    let wanted = missing.chain(packages::FOR_DEMO);
    packages::ensure_installed(&Vec::from_iter(wanted.copied()))?;
    namespaces::install()?;
    TOOLS.into_iter().try_for_each(|(name, source)| interop::install_apart(name, source))?;
    interop::install().map(drop)
}

/// Returns the oldest kernel and the newest.
fn install_with_kernels() -> Result<[Kernel; 2]> {
    install()?;
    let kernels = [Kernel::oldest()?, Kernel::newest()?];
    kernels.iter().try_for_each(|kernel| kernel.root().map(drop)).map(|()| kernels)
}

fn run_selection(enforcer: Enforcer, kernel: Kernel, filters: &[String]) -> Result<()> {
    install()?;
    let mut suite = Suite::of(build::for_tests()?)?.select(enforcer, filters)?;
    if filters.is_empty() {
        suite.tests.retain(|test| !test.has(Mark::Time) && !test.has(Mark::LastRelease));
    }
    if enforcer == Enforcer::Bpf
        && suite.tests.iter().any(|test| test.name.starts_with("passkeys::"))
    {
        suite.test_in_browser()?;
    }
    let boots = Boot::all().filter(|boot| boot.enforcer == enforcer);
    let outcomes =
        boots.filter(|boot| suite.tests.iter().any(|test| boot.runs(test))).map(|boot| {
            say(format_args!("{} on Linux {kernel}", boot.name));
            suite.run(boot, kernel, false)
        });
    Vec::from_iter(outcomes).into_iter().collect()
}

fn run_selection_without_guest(filters: &[String]) -> Result<()> {
    install_for_tests()?;
    let suite = Suite::of(build::for_tests()?)?.select(Enforcer::Landlock, filters)?;
    let left_out = suite.tests.iter().filter(|test| test.has(Mark::Guest)).count();
    ensure!(left_out < suite.tests.len(), "those tests need a guest; add --kernel newest");
    if left_out > 0 {
        say(format_args!("leaving out {left_out} that need a guest; --kernel runs those too"));
    }
    suite.run_without_guest(filters.is_empty())
}

impl Boot {
    /// Between them, these run every test once under each of its enforcers.
    fn all() -> impl Iterator<Item = Self> {
        [BPF, BPF_SLOW, UPGRADE, LANDLOCK, LANDLOCK_WITH_USER_NAMESPACES].into_iter().chain(SPECIAL)
    }

    fn runs(self, test: &Test) -> bool {
        test.is_for(self.enforcer) && (self.picks)(test)
    }
}

/// The black-box tests, and the programs that they run.
#[derive(Clone)]
struct Suite {
    programs: Programs,
    tests: Vec<Test>,
}

impl Suite {
    fn of(programs: Programs) -> Result<Self> {
        let listing = Command::new(find(&programs, "guest")?).arg("--list").read()?;
        let names = listing.lines().filter_map(|line| line.strip_suffix(": test"));
        Ok(Self { programs, tests: names.map(Test::named).collect::<Result<_>>()? })
    }

    /// Keeps the tests for `enforcer` that match a filter, or all of them if there is none.
    fn select(mut self, enforcer: Enforcer, filters: &[String]) -> Result<Self> {
        let matches = |test: &Test| filters.iter().any(|filter| test.name.contains(filter));
        self.tests.retain(|test| test.is_for(enforcer) && (filters.is_empty() || matches(test)));
        ensure!(!self.tests.is_empty(), "no test for the {enforcer} enforcer has such a name");
        Ok(self)
    }

    /// The command that runs the tests that `picks` accepts.
    fn command(&self, enforcer: Enforcer, picks: impl Fn(&Test) -> bool) -> Result<Vec<String>> {
        let names = self.tests.iter().filter(|test| picks(test)).map(|test| test.name.clone());
        let names = Vec::from_iter(names);
        // Given no names, the program would run every test.
        ensure!(!names.is_empty(), "no test has the marks for this stage");
        // `--report-time` is unstable, and the variable lets a stable toolchain's tests take it.
        let program = format!(
            "env DRP_TEST_ENFORCER={enforcer} RUSTC_BOOTSTRAP=1 guest -Zunstable-options \
             --report-time --test-threads=2 --color=never --nocapture --exact"
        );
        Ok(program.split(' ').map(str::to_owned).chain(names).collect())
    }

    /// Runs the tests of one boot, and then other people's verifiers on the evidence that they leave.
    fn run(&self, boot: Boot, kernel: Kernel, must_leave_evidence: bool) -> Result<()> {
        let mut programs = self.programs.clone();
        if boot.name == UPGRADE.name {
            let released = build::from_git(LAST_RELEASE)?.into_iter();
            programs.extend(released.map(|(name, path)| (format!("released-{name}"), path)));
        }
        let command = self.command(boot.enforcer, |test| boot.runs(test))?;
        let guest = Guest { kernel, programs: &programs, command: &command, mode: boot.mode };
        let evidence = guest.collect(&format!("{}-{kernel}", boot.name.replace(' ', "-")))?;
        interop::check(&evidence, must_leave_evidence)
    }

    /// The same for the landlock tests that need no guest, on this machine's kernel.
    fn run_without_guest(&self, must_leave_evidence: bool) -> Result<()> {
        let command = &self.command(Enforcer::Landlock, |test| {
            test.is_for(Enforcer::Landlock) && !test.has(Mark::Guest)
        })?;
        let namespaces = Namespaces { programs: &self.programs, command, is_interactive: false };
        interop::check(&namespaces.collect("landlock-tests")?, must_leave_evidence)
    }

    fn test_in_browser(&self) -> Result<()> {
        interop::test_in_browser(find(&self.programs, "drpctl")?)
    }

    fn job<'a>(&'a self, stages: &'a Stages, boot: Boot, kernel: Kernel) -> Job<'a> {
        stage(stages, format!("{} on Linux {kernel}", boot.name), move || {
            self.run(boot, kernel, false)
        })
    }

    /// The passkey page, and then a guest, in which a test launches the receipt that the page leaves.
    fn job_after_browser<'a>(&'a self, stages: &'a Stages, boot: Boot, kernel: Kernel) -> Job<'a> {
        Box::new(move || {
            stages.run("the passkey page in Chromium", || self.test_in_browser());
            stages.run(&format!("{} on Linux {kernel}", boot.name), || {
                self.run(boot, kernel, boot.name == BPF.name)
            })
        })
    }

    fn jobs_without_guest<'a>(&'a self, stages: &'a Stages) -> [Job<'a>; 2] {
        [
            stage(stages, "tests on the host", || {
                cargo().args(["test", "--locked", "--workspace"]).run()
            }),
            stage(stages, "landlock tests with no guest", || self.run_without_guest(true)),
        ]
    }

    /// The longest come first.
    fn quick_jobs<'a>(&'a self, stages: &'a Stages, [oldest, newest]: [Kernel; 2]) -> Vec<Job<'a>> {
        let mut jobs = vec![
            self.job_after_browser(stages, BPF_QUICK_ON_NEWEST, newest),
            self.job(stages, BPF_QUICK_ON_OLDEST, oldest),
        ];
        jobs.extend(self.jobs_without_guest(stages));
        jobs.extend([newest, oldest].map(|kernel| self.job(stages, LANDLOCK_QUICK, kernel)));
        jobs
    }

    fn full_jobs<'a>(&'a self, stages: &'a Stages, [oldest, newest]: [Kernel; 2]) -> Vec<Job<'a>> {
        let mut jobs = vec![
            self.job_after_browser(stages, BPF, newest),
            self.job(stages, BPF_KERNEL_DEPENDENT, oldest),
        ];
        jobs.extend(self.jobs_without_guest(stages));
        jobs.extend(self.landlock_jobs(stages, oldest, |test| test.has(Mark::EachKernel)));
        jobs.extend(self.landlock_jobs(stages, newest, |test| {
            test.has(Mark::EachKernel) || test.has(Mark::Guest)
        }));
        jobs.extend(SPECIAL.map(|boot| self.job(stages, boot, newest)));
        jobs.extend(self.slow_jobs(stages, [oldest, newest]));
        jobs
    }

    /// The landlock tests that `picks` accepts, in a guest without user namespaces and one with them.
    fn landlock_jobs<'a>(
        &self,
        stages: &'a Stages,
        kernel: Kernel,
        picks: fn(&Test) -> bool,
    ) -> [Job<'a>; 2] {
        [LANDLOCK, LANDLOCK_WITH_USER_NAMESPACES].map(|boot| {
            let mut suite = self.clone();
            suite.tests.retain(picks);
            stage(stages, format!("{} on Linux {kernel}", boot.name), move || {
                suite.run(boot, kernel, false)
            })
        })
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
            self.job(stages, BPF_SLOW, newest),
            stage(stages, "real agents", || agents::run_all(programs)),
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
