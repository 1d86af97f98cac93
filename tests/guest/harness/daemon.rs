//! The one daemon that all tests share.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::{LazyLock, Mutex, Once};

use drp_protocol::keys::SigningKey;
use serde_json::Value;

use super::{Ran, eventually};

pub const SOCKET: &str = "/run/drp/drpd.sock";
pub const OUTPUT: &str = "/var/log/drpd.log";

/// Trusted for `dev` and root, and not for `other`.
pub static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::generate().unwrap());

static RUNNING: Mutex<Option<Child>> = Mutex::new(None);

/// Starts the daemon, unless it is running.
pub fn ensure_running() {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare);
    let mut running = RUNNING.lock().unwrap();
    if running.is_none() {
        *running = Some(spawn(""));
    }
}

pub fn restart_with(config: &str) {
    kill();
    *RUNNING.lock().unwrap() = Some(spawn(config));
}

/// Ends the daemon as a crash would.
pub fn kill() {
    if let Some(mut daemon) = RUNNING.lock().unwrap().take() {
        daemon.kill().unwrap();
        daemon.wait().unwrap();
    }
}

/// `GET` as root, with the client that the docs suggest.
pub fn get(route: &str) -> Value {
    Ran::of(Command::new("curl").args([
        "-sS",
        "--unix-socket",
        SOCKET,
        &format!("http://drpd{route}"),
    ]))
    .json()
}

pub fn assert_in_guest() {
    let in_guest = fs::read_to_string("/proc/cmdline").unwrap().contains("drp.guest");
    assert!(in_guest, "these tests attach LSM programs; run them with `cargo xtask test`");
}

fn prepare() {
    assert_in_guest();
    fs::write("/run/key.pub", Value::from(KEY.public()).to_string()).unwrap();
    // The state has a filesystem of its own, so that a test can fill it.
    let script = "mkdir /var/lib/drp && mount -t tmpfs -o size=256m,mode=700 state /var/lib/drp
                  drpctl trust add /run/key.pub --user dev && drpctl trust add /run/key.pub --user 0";
    Ran::of(Command::new("sh").args(["-ec", script])).ok();
}

fn spawn(config: &str) -> Child {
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
