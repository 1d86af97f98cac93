//! `cargo xtask`: building the kernel programs, and running things in a throwaway guest.
//!
//! An LSM hook runs in every process of a machine, so these tasks never attach one on the host.

mod agents;
mod bench;
mod bench_audit;
mod btf;
mod dead_code;
mod ebpf;
mod fuzz;
mod guest;
mod installing;
mod interop;
mod kernels;
mod notices;
mod package;
mod packages;
mod shell;
mod tasks;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::kernels::Series;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Boot a guest and show a receipt being issued, enforced and revoked
    Demo,
    /// Run the unit tests, the guest tests on both kernels, and the installed binaries under systemd
    Test {
        /// Run only the guest tests, and only on this kernel
        #[arg(long)]
        kernel: Option<Series>,
        /// Run only the guest tests whose names hold one of these
        filters: Vec<String>,
    },
    /// Run a command as root in a guest that has drpd running, a user `dev`, and the project in /src
    Vm {
        #[arg(long, default_value = "6.12")]
        kernel: Series,
        #[arg(last = true, default_value = "bash")]
        command: Vec<String>,
    },
    /// Run real coding agents in a guest, by the manual's recipes
    Agents {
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
    /// Compile the kernel programs into daemon/bpf
    BuildEbpf {
        /// Change nothing; fail if what is there was not built from these sources
        #[arg(long)]
        check: bool,
    },
    /// Check that the verifiers of both kernels keep the same branches of the kernel programs
    DeadCode,
    /// Run clippy on the kernel programs
    ClippyEbpf,
}

fn run(task: Task) -> Result<u8> {
    std::env::set_current_dir(shell::project())?;
    match task {
        Task::Bench { parts } => bench::run(&parts).map(|()| 0),
        Task::BenchMcp => tasks::bench_mcp(),
        Task::BenchFleet => tasks::bench_fleet(),
        Task::BenchAudit { entries } => bench_audit::run(entries).map(|()| 0),
        Task::Package { test } => tasks::package(test).map(|()| 0),
        Task::Deny => tasks::deny().map(|()| 0),
        Task::Fuzz { seconds, targets } => fuzz::run(&targets, seconds).map(|()| 0),
        Task::Agents { names } => tasks::agents(&names).map(|()| 0),
        Task::Demo => tasks::demo(),
        Task::Test { kernel, filters } => tasks::test(kernel, &filters).map(|()| 0),
        Task::Vm { kernel, command } => tasks::vm(kernel, &command),
        Task::BuildEbpf { check: false } => ebpf::write().map(|()| 0),
        Task::BuildEbpf { check: true } => ebpf::check().map(|()| 0),
        Task::DeadCode => tasks::dead_code().map(|()| 0),
        Task::ClippyEbpf => ebpf::clippy().map(|()| 0),
    }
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
