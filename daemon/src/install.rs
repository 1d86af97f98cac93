//! `drpd install`, for hosts without the package, and `drpd detach`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::api::DEFAULT_SOCKET;
use rustix::fs::Mode;

use crate::{config, files};

/// The units name this directory.
const PROGRAMS: &str = "/usr/local/bin";
const UNITS: [(&str, &str); 4] = [
    ("drp-sessions.service", include_str!("../../systemd/drp-sessions.service")),
    ("drpd.service", include_str!("../../systemd/drpd.service")),
    ("drp-log.service", include_str!("../../systemd/drp-log.service")),
    ("drp-witness.service", include_str!("../../systemd/drp-witness.service")),
];
const USER: &str = include_str!("../../packaging/sysusers.conf");
pub const CONFIGURATION: &str = include_str!("../../packaging/drpd.toml");

#[derive(clap::Args)]
pub struct Arguments {
    /// Only write the files
    #[arg(long)]
    no_start: bool,
}

/// A service must not run from where `cargo install` puts it, since its user can write there.
pub fn install(arguments: &Arguments) -> Result<Vec<String>> {
    ensure!(rustix::process::geteuid().is_root(), "this needs root; run it with sudo");
    ensure!(
        !Path::new("/var/lib/dpkg/info/drp.list").exists(),
        "drp is installed as a package; upgrade that, or keep a copy of {} and `apt purge drp`",
        config::DEFAULT_PATH
    );
    rustix::process::umask(Mode::WGRP | Mode::WOTH);
    let own = std::env::current_exe()?;
    let read = |name: &'static str| -> Result<(&str, Vec<u8>)> {
        let path = own.with_file_name(name);
        let advice = || format!("cannot read {}; install drpd and drpctl together", path.display());
        Ok((name, fs::read(&path).with_context(advice)?))
    };
    for (name, content) in [read("drpd")?, read("drpctl")?] {
        let program = Path::new(PROGRAMS).join(name);
        put(&program, &content, 0o755)?;
        run(Command::new(program).args(["manual", "/usr/local/share"]))?;
    }
    let mut said = vec![format!("Installed drpd and drpctl in {PROGRAMS}, with their units.")];
    for (name, text) in UNITS {
        said.extend(put_unit(&Path::new("/etc/systemd/system").join(name), text)?);
    }
    if fs::symlink_metadata(config::DEFAULT_PATH).is_err() {
        put(Path::new(config::DEFAULT_PATH), CONFIGURATION.as_bytes(), 0o644)?;
    }
    put(Path::new("/usr/local/lib/sysusers.d/drp.conf"), USER.as_bytes(), 0o644)?;
    if let Err(error) = run(Command::new("systemd-sysusers").arg("drp.conf").stderr(Stdio::null()))
    {
        said.push(format!("The user _drp was not made, so the core will run as a number with no account: {error:#}"));
    }
    if !arguments.no_start {
        let systemctl = |words: &str| run(Command::new("systemctl").args(words.split(' ')));
        ["daemon-reload", "enable --quiet drpd", "restart drpd", "try-restart drp-log drp-witness"]
            .into_iter()
            .try_for_each(systemctl)
            .context("drpd is installed, and did not start; `drpctl doctor` says what it lacks")?;
        said.push("drpd is enforcing.".to_owned());
    }
    Ok(said)
}

/// Says what became of a unit that was there, if that is not the same.
fn put_unit(unit: &Path, text: &str) -> Result<Option<String>> {
    if unit.is_symlink() {
        return Ok(Some(format!("{} is masked or linked, and stays so.", unit.display())));
    }
    let mut said = None;
    if let Some(other) = fs::read(unit).ok().filter(|other| other != text.as_bytes()) {
        let mut names = (1..).map(|number: u32| unit.with_added_extension(format!("old{number}")));
        let kept = names.find(|name| !name.exists()).context("there are too many old units")?;
        put(&kept, &other, 0o644)?;
        said = Some(format!(
            "The unit that was there is now {}; `systemctl edit` makes changes that last.",
            kept.display()
        ));
    }
    put(unit, text.as_bytes(), 0o644).map(|()| said)
}

pub fn detach() -> Result<Vec<String>> {
    let Some(sessions) = drp_enforcer_bpf::detach(Path::new(DEFAULT_SOCKET))? else {
        return Ok(Vec::new());
    };
    let ended = sessions.iter().map(|name| format!("Killed session {name}."));
    Ok(ended.chain(["drp's programs are out of the kernel.".to_owned()]).collect())
}

/// Replaces a file whole, even a program that is running.
fn put(path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let write = || -> Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        files::replace(path, content)?;
        Ok(fs::set_permissions(path, Permissions::from_mode(mode))?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} failed");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_unit_that_was_edited_or_masked_is_lost() {
        let directory = tempfile::tempdir().unwrap();
        let path = |name: &str| directory.path().join(name);
        let said = ["one", "one", "two", "three"].map(|text| put_unit(&path("a.service"), text));
        assert_eq!(said.map(|said| said.unwrap().is_some()), [false, false, true, true]);
        let texts = ["a.service.old1", "a.service.old2", "a.service"];
        assert_eq!(
            texts.map(|name| fs::read_to_string(path(name)).unwrap()),
            ["one", "two", "three"]
        );

        std::os::unix::fs::symlink("nowhere", path("b.service")).unwrap();
        put_unit(&path("b.service"), "one").unwrap();
        assert!(path("b.service").is_symlink());
    }
}
