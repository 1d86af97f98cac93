//! `drpctl doctor`: whether this host can run sessions, and the fix for whatever it lacks.

mod finding;
mod host;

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
        Err(_) => std::fs::read_to_string(refusal_file(daemon.socket()))
            .map_or(Trial::None, Trial::Refused),
    });
    match &status {
        Ok(status) => findings.extend(
            of_daemon(status, &host)
                .into_iter()
                .chain(status.shared_log.as_ref().map(of_shared_log)),
        ),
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
            "run `drpctl key new && sudo drpctl trust add ~/.config/drp/key.pub --user \"$USER\"`",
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
    let Status { version, platform, time_status, .. } = status;
    [
        Finding::ok(
            "daemon",
            format!("drpd {version} is enforcing; platform {platform}, {time_status}"),
        ),
        match (&status.degraded, &status.timestamp_failure, time_status) {
            (Some(given), ..) => Finding::note(
                "time",
                format!("degraded until {:.0}: {:?}", given.until, given.reason),
                "run `sudo drpctl degraded --end` once that is over",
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
                "add [timestamps] to /etc/drp/drpd.toml",
            ),
        },
        match status.relay {
            true => Finding::ok("relay", "running"),
            false => Finding::fail(
                "relay",
                "not running, so DNS and host names fail",
                "see `journalctl -u drpd`",
            ),
        },
        match status.program_hashing {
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
