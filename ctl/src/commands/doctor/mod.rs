//! `drpctl doctor`: whether this host can run sessions, and the fix for whatever it lacks.

mod finding;
mod host;
#[cfg(target_os = "linux")]
mod rootless;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use drp_authoring::files;
use drp_client::Daemon;
use drp_protocol::api::{Following, Hashing, Status, refusal_file};
use drp_protocol::log::TimeStatus;
use serde_json::json;

use self::finding::{Finding, Grade};
use self::host::Trial;
use crate::output::Format;

pub fn run(daemon: &Daemon, format: Format) -> Result<ExitCode> {
    let status = daemon.status();
    let host = host::Host(Path::new("/"));
    let mut findings = host.findings(&match status {
        Ok(_) => Trial::Passed,
        Err(_) => recorded_trial(daemon.socket()),
    });
    #[cfg(target_os = "linux")]
    if daemon.is_users() {
        findings = rootless::findings(
            host.findings(&recorded_trial(Path::new(drp_protocol::api::DEFAULT_SOCKET))),
        );
    }
    match &status {
        Ok(status) => findings.extend(
            of_daemon(status, &host)
                .into_iter()
                .chain(status.shared_log.as_ref().map(of_shared_log)),
        ),
        Err(error) if daemon.is_users() => {
            let error = format!("{error:#}");
            let (found, fix) =
                error.rsplit_once("; ").unwrap_or((&error, "run `drpd --user` to see more"));
            findings.push(Finding::fail("daemon", found, fix));
        }
        Err(error) => findings.push(Finding::fail(
            "daemon",
            error.to_string().split("; ").next().unwrap_or_default(),
            "run `sudo systemctl start drpd`; if that fails, `journalctl -u drpd` says why",
        )),
    }
    findings.push(match files::own_file("key") {
        Ok(key) if key.exists() => Finding::ok("key", key.display()),
        _ => Finding::note(
            "key",
            "you have no signing key in ~/.config/drp",
            "the first `drpctl run` makes one, and so does `drpctl key new`",
        ),
    });

    let is_ready = findings.iter().all(|finding| finding.status != Grade::Fail);
    let lines = findings.iter().flat_map(|Finding { check, status, found, fix }| {
        let grade = match status {
            Grade::Ok => "ok",
            Grade::Note => "note",
            Grade::Fail => "FAIL",
        };
        let fix = fix.iter().map(|fix| format!("{:16}Fix: {fix}", ""));
        [format!("{grade:<4}  {check:<8}  {found}")].into_iter().chain(fix)
    });
    let verdict =
        if is_ready { "This host can run sessions." } else { "This host cannot run sessions yet." };
    format.report(
        json!({"ready": is_ready, "checks": findings}),
        lines.chain([verdict.to_owned()]),
    )?;
    Ok(if is_ready { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn recorded_trial(socket: &Path) -> Trial {
    std::fs::read_to_string(refusal_file(socket)).map_or(Trial::None, Trial::Refused)
}

fn of_shared_log(log: &Following) -> Finding {
    match (&log.refusal, log.failure.as_ref().or(log.anchoring_failure.as_ref())) {
        (Some(refused), _) => Finding::fail(
            "fleet",
            &refused.message,
            "see to the log service, or to [log] in drpd.toml",
        ),
        (_, Some(failure)) => Finding::note("fleet", failure, "see to the log service"),
        _ => Finding::ok(
            "fleet",
            format!(
                "{} has {} entries, as of {:.0}",
                log.origin,
                log.tree_size,
                log.updated_at.unwrap_or_default()
            ),
        ),
    }
}

fn of_daemon(status: &Status, host: &host::Host<'_>) -> [Finding; 4] {
    let Status { version, platform, time_status, enforcer, .. } = status;
    let (config, output) = match enforcer.is_bpf() {
        true => ("/etc/drp/drpd.toml", "`journalctl -u drpd`"),
        false => ("~/.config/drp/drpd.toml", "~/.local/state/drp/drpd.log"),
    };
    let rootless = if enforcer.is_bpf() { "" } else { " with landlock, rootless" };
    [
        Finding::ok(
            "daemon",
            format!("drpd {version} is enforcing{rootless}; platform {platform}, {time_status}"),
        ),
        match (&status.degraded, &status.timestamp_failure, time_status) {
            (Some(given), ..) => Finding::note(
                "time",
                format!("degraded until {:.0}: {:?}", given.until, given.reason),
                format!(
                    "run `{}drpctl degraded --end` once that is over",
                    if enforcer.is_bpf() { "sudo " } else { "" }
                ),
            ),
            (_, Some(failure), _) => Finding::note(
                "time",
                failure,
                "restore the authority; until then the production profile launches nothing",
            ),
            (.., TimeStatus::VerifiedTimestamp) => {
                Finding::ok("time", "from a timestamp authority")
            }
            _ => Finding::note(
                "time",
                "the host's own, which an audit does not pass",
                format!("add [timestamps] to {config}"),
            ),
        },
        match status.relay {
            true => Finding::ok("relay", "running"),
            false => Finding::fail(
                "relay",
                "not running, so DNS and host names fail",
                format!("see {output}"),
            ),
        },
        match status.program_hashing {
            _ if !enforcer.is_bpf() => {
                Finding::ok("hashing", "each session's supervisor hashes programs")
            }
            Hashing::Ima => Finding::ok("hashing", "the kernel hashes programs, with IMA"),
            Hashing::Daemon if host.lets_parents_read_memory() => {
                Finding::ok("hashing", "the daemon hashes programs")
            }
            Hashing::Daemon => Finding::note(
                "hashing",
                "the daemon hashes programs, but the launcher may not see which one a session starts",
                "set kernel.yama.ptrace_scope=1, or boot with ima_hash=sha256, or grant programs with --run",
            ),
        },
    ]
}
