//! `drpd` with no command: the root process, which reads the configuration and becomes the enforcer.

use std::fs;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use drp_enforcer_bpf::{HostLock, PROBE_SHELL, Settings};
use drp_protocol::api::refusal_file;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::scope::Rules;

use super::accounts;
use crate::config::{Config, Wanted};
use crate::scopes;

pub fn run(config: Option<&Path>) -> Result<ExitCode> {
    let (config, text) = Config::load(config)?;
    ensure!(
        rustix::process::geteuid().is_root(),
        "the daemon needs root; start it with sudo or systemd"
    );
    let lock = HostLock::take(&config.socket)?;
    let settings = Settings {
        refusal_file: refusal_file(&config.socket),
        verifier_log: config.state_dir.join("verifier.log"),
        core: accounts::core(&config)?,
        core_setup: text,
        relay: accounts::relay(&config)?,
        uses_tee: config.tee.platform != Wanted::Simulated,
        always_hashes: config.hash_in_daemon,
        probe_rules: probe_rules()?,
        socket: config.socket,
    };
    drp_enforcer_bpf::run(&lock, &settings)
}

fn probe_rules() -> Result<drp_enforcer::Rules> {
    let shell = Digest::of(fs::read(PROBE_SHELL).unwrap_or_default());
    let scope = Compiled::new(Rules {
        grants: vec!["file:///*/**:read".parse()?, shell.to_string().parse()?],
        // It is not granted anyway, but this spares the kernel from hashing it.
        boundaries: vec!["deny:run:file:///**/drpd".parse()?],
    })?;
    Ok(scopes::for_enforcer(&scope))
}
