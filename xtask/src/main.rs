//! `cargo xtask`: building the kernel programs, and running things in a throwaway guest.
//!
//! An LSM hook runs in every process of a machine, so these tasks never attach one on the host.

mod agents;
mod archive;
mod bench;
mod bench_audit;
mod btf;
mod build;
mod cycles;
mod dead_code;
mod demo;
mod ebpf;
mod exchange;
mod fuzz;
mod guest;
mod installing;
mod interop;
mod kernels;
mod lint;
mod machine;
mod marks;
mod namespaces;
mod notices;
mod package;
mod packages;
mod shell;
mod stages;
mod start_check;
mod suite;
mod tasks;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Boot a guest and show a receipt being issued, enforced and revoked
    Demo {
        /// oldest, newest, a series (6.12) or a build (6.1.0-50)
        #[arg(long, default_value = "newest")]
        kernel: String,
    },
    /// Run the tests: on the host, in namespaces, and in guests with the oldest kernel and the newest
    Test(suite::Arguments),
    /// Check that drpd starts and denies, and that the demo passes, on every series of kernels
    Kernels {
        /// Only these: oldest, newest, a series (6.12) or a build (6.1.0-50)
        names: Vec<String>,
    },
    /// Run rustfmt, clippy and the check for import cycles on all code
    Lint,
    /// Check that no modules import each other
    Cycles,
    /// Run a command as root in a guest that has drpd running, a user `dev`, and the project in /src
    Vm {
        /// oldest, newest, a series (6.12) or a build (6.1.0-50)
        #[arg(long, default_value = "newest")]
        kernel: String,
        #[arg(last = true, default_value = "bash")]
        command: Vec<String>,
    },
    /// Run a command as root in a guest's layout, but in namespaces on this kernel, and with no BPF
    Namespaces {
        #[arg(last = true, default_value = "bash")]
        command: Vec<String>,
    },
    /// Test real coding agents under `drpctl run`, at a terminal
    Agents {
        /// bpf needs a guest, and landlock does not
        #[arg(long, default_value = "landlock")]
        enforcer: marks::Enforcer,
        #[arg(value_parser = agents::names(), default_values = agents::names())]
        names: Vec<String>,
    },
    /// Measure drp beside its peers
    Bench {
        /// Only these
        parts: Vec<bench::Part>,
    },
    /// Measure what the MCP proxy adds to a call
    BenchMcp,
    /// Measure a shared log: its appends, and how soon a revocation stops an agent
    BenchFleet,
    /// Measure the time and memory that exporting and verifying a large bundle take
    BenchAudit {
        #[arg(long, default_value_t = 1_000_000)]
        entries: u64,
    },
    /// Build the Debian package
    Package {
        /// Then install it, and the programs alone, under systemd in guests
        #[arg(long)]
        test: bool,
    },
    /// Check the licences and sources of all dependencies
    Deny,
    /// Fuzz the parsers
    Fuzz {
        /// How long each target runs
        #[arg(long, default_value_t = 300)]
        seconds: u32,
        #[arg(value_parser = fuzz::TARGETS, default_values = fuzz::TARGETS)]
        targets: Vec<String>,
    },
    /// Compile the kernel programs into crates/enforcer-bpf/bpf
    BuildEbpf {
        /// Change nothing; fail if what is there was not built from these sources
        #[arg(long)]
        check: bool,
    },
    /// Check that the verifiers of both kernels keep the same branches of the kernel programs
    DeadCode,
}

fn run(task: Task) -> Result<u8> {
    std::env::set_current_dir(shell::project())?;
    match task {
        Task::Vm { kernel, command } => return tasks::vm(&kernel, &command),
        Task::Namespaces { command } => return tasks::namespaces(&command),
        Task::Bench { parts } => bench::run(&parts),
        Task::BenchMcp => tasks::bench_mcp(),
        Task::BenchFleet => tasks::bench_fleet(),
        Task::BenchAudit { entries } => bench_audit::run(entries),
        Task::Package { test } => tasks::package(test),
        Task::Deny => lint::deny(),
        Task::Fuzz { seconds, targets } => fuzz::run(&targets, seconds),
        Task::Agents { enforcer, names } => tasks::agents(&names, enforcer),
        Task::Demo { kernel } => demo::run(&kernel),
        Task::Test(arguments) => suite::run(&arguments),
        Task::Kernels { names } => suite::check_kernels(&names),
        Task::Lint => lint::run(),
        Task::Cycles => cycles::check(),
        Task::BuildEbpf { check: false } => ebpf::write(),
        Task::BuildEbpf { check: true } => ebpf::check(),
        Task::DeadCode => dead_code::compare(&build::for_tests()?),
    }
    .map(|()| 0)
}

fn main() -> ExitCode {
    run(Task::parse()).map_or_else(
        |error| {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        },
        ExitCode::from,
    )
}
