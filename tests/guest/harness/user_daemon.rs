//! Under landlock, each case has a daemon for each user that it acts as.

use std::fs;
use std::os::unix::fs::{DirBuilderExt as _, chown};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt as _;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use super::{Ran, is_alive};

/// A small filesystem, which a test can fill. It has the state of the case that runs alone.
pub const STATE_DISK: &str = "/var/lib/state";

/// Where one user's daemon keeps things. It runs once a `drpctl` command has needed it.
#[derive(Clone)]
pub struct UserDaemon {
    user: u32,
    home: String,
    runtime: String,
    /// `XDG_STATE_HOME`, unless that is left to its default.
    state_home: Option<String>,
}

impl UserDaemon {
    /// Makes its directories, and gives the user the tests' key.
    pub fn prepare(case_number: u32, user: u32, home: String, is_alone: bool) -> Self {
        let daemon = Self {
            user,
            home,
            runtime: format!("/run/user/{user}-{case_number}"),
            state_home: is_alone.then(|| format!("{STATE_DISK}/{user}")),
        };
        let in_home = ["", "/.config", "/.config/drp"].map(|rest| daemon.home.clone() + rest);
        for directory in in_home.iter().chain([&daemon.runtime]).chain(&daemon.state_home) {
            fs::DirBuilder::new().recursive(true).mode(0o700).create(directory).unwrap();
            chown(directory, Some(user), Some(user)).unwrap();
        }
        daemon.write("key", &super::KEY.to_pem().unwrap());
        daemon.write("key.pub", &fs::read_to_string("/run/key.pub").unwrap());
        daemon
    }

    fn config_file(&self, name: &str) -> String {
        format!("{}/.config/drp/{name}", self.home)
    }

    /// Writes a file in `~/.config/drp`.
    pub fn write(&self, name: &str, content: &str) {
        fs::write(self.config_file(name), content).unwrap();
        chown(self.config_file(name), Some(self.user), Some(self.user)).unwrap();
    }

    /// The variables that lead `drpctl` to it.
    pub fn environment(&self) -> Vec<(&'static str, String)> {
        let state = self.state_home.clone().map(|path| ("XDG_STATE_HOME", path));
        let always = [("HOME", self.home.clone()), ("XDG_RUNTIME_DIR", self.runtime.clone())];
        always.into_iter().chain(state).collect()
    }

    pub fn socket(&self) -> String {
        format!("{}/drp/drpd.sock", self.runtime)
    }

    pub fn state(&self) -> String {
        self.state_home.clone().unwrap_or_else(|| format!("{}/.local/state", self.home)) + "/drp"
    }

    /// Its process, if it is running.
    pub fn pid(&self) -> Option<String> {
        let pid = fs::read_to_string(format!("{}/drp/drpd.pid", self.runtime)).ok()?;
        let name = fs::read_to_string(format!("/proc/{}/comm", pid.trim())).ok()?;
        (name.trim() == "drpd" && is_alive(pid.trim())).then(|| pid.trim().to_owned())
    }

    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command.uid(self.user).gid(self.user).current_dir("/").envs(self.environment());
        command
    }

    /// Has `drpctl` start it, unless it is running.
    pub fn ensure_running(&self) {
        if UnixStream::connect(self.socket()).is_err() {
            Ran::of(self.command("drpctl").arg("ps")).ok();
        }
    }

    /// The same, after killing one that has another configuration.
    pub fn ensure_running_with(&self, config: &str) {
        if fs::read_to_string(self.config_file("drpd.toml")).unwrap_or_default() != config {
            assert!(self.end("KILL"));
            self.write("drpd.toml", config);
        }
        self.ensure_running();
    }

    /// Sends it this signal if it is running, and returns whether it has then ended.
    #[must_use]
    pub fn end(&self, signal: &str) -> bool {
        let Some(pid) = self.pid() else { return true };
        // It may have just ended by itself, so the status does not matter.
        Ran::of(Command::new("sh").args(["-c", &format!("kill -{signal} {pid}")]));
        let start = Instant::now();
        let is_running = || is_alive(&pid) || UnixStream::connect(self.socket()).is_ok();
        while is_running() && start.elapsed() < Duration::from_secs(60) {
            std::thread::sleep(Duration::from_millis(10));
        }
        !is_running()
    }

    /// Stops it for good, and returns whether SIGTERM was enough. A test that fails shows its log.
    #[must_use]
    pub fn remove(&self) -> bool {
        let has_stopped = self.end("TERM");
        if !has_stopped && !self.end("KILL") {
            eprintln!("the daemon of user {} survived SIGKILL", self.user);
        }
        if std::thread::panicking()
            && let Ok(log) = fs::read_to_string(Path::new(&self.state()).join("drpd.log"))
        {
            eprintln!("drpd.log of user {}:\n{log}", self.user);
        }
        self.state_home.iter().for_each(|path| drop(fs::remove_dir_all(path)));
        has_stopped
    }
}
