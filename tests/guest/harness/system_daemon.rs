//! Under bpf, the one daemon that all tests share.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::Mutex;

use super::enforcer::assert_in_guest;
use super::{Ran, eventually, is_bpf};

pub const SOCKET: &str = "/run/drp/drpd.sock";
pub const STATE: &str = "/var/lib/drp";
pub const OUTPUT: &str = "/var/log/drpd.log";

/// The daemon, with its configuration.
static RUNNING: Mutex<Option<(Child, String)>> = Mutex::new(None);

pub fn ensure_running_with(config: &str) {
    let mut running = RUNNING.lock().unwrap();
    if let Some((other, _)) = running.take_if(|(_, its)| its != config) {
        end_process(other, "KILL");
    }
    running.get_or_insert_with(|| (spawn(config), config.to_owned()));
}

/// Ends it with this signal, if it is running.
pub fn end(signal: &str) {
    RUNNING.lock().unwrap().take().into_iter().for_each(|(daemon, _)| end_process(daemon, signal));
}

fn end_process(mut daemon: Child, signal: &str) {
    Ran::of(Command::new("sh").args(["-c", &format!("kill -{signal} {}", daemon.id())])).ok();
    assert_eq!(
        daemon.wait().unwrap().success(),
        signal == "TERM",
        "{}",
        fs::read_to_string(OUTPUT).unwrap()
    );
    eventually(|| UnixStream::connect(SOCKET).is_err());
}

/// Waits for the daemon to end by itself, and returns its exit code.
pub fn exit_code() -> Option<i32> {
    RUNNING.lock().unwrap().take().unwrap().0.wait().unwrap().code()
}

fn assert_it_may_run() {
    assert!(is_bpf(), "a test that needs the system daemon must be marked `bpf`");
    assert_in_guest();
}

/// Sets up the state directory and the trusted keys.
pub fn prepare() {
    assert_it_may_run();
    // The state has a filesystem of its own, so that a test can fill it.
    let script = "mkdir /var/lib/drp && mount -t tmpfs -o size=256m,mode=700 state /var/lib/drp
                  drpctl trust add /run/key.pub --user dev && drpctl trust add /run/key.pub --user 0";
    Ran::of(Command::new("sh").args(["-ec", script])).ok();
}

fn spawn(config: &str) -> Child {
    assert_it_may_run();
    fs::write("/run/drpd.toml", config).unwrap();
    let output = File::options().create(true).append(true).open(OUTPUT).unwrap();
    let mut daemon =
        Command::new("drpd").args(["--config", "/run/drpd.toml"]).stderr(output).spawn().unwrap();
    eventually(|| {
        assert!(daemon.try_wait().unwrap().is_none(), "{}", fs::read_to_string(OUTPUT).unwrap());
        UnixStream::connect(SOCKET).is_ok()
    });
    daemon
}
