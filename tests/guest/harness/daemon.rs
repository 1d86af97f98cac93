//! The one daemon that all tests share.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command};
use std::sync::{LazyLock, Mutex, Once};

use drp_protocol::keys::SigningKey;
use serde_json::Value;

use super::{Ran, eventually, is_alive};

pub const SOCKET: &str = "/run/drp/drpd.sock";
pub const OUTPUT: &str = "/var/log/drpd.log";

/// Trusted for `dev` and root, and not for `other`.
pub static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::generate().unwrap());

/// The daemon, with its configuration.
static RUNNING: Mutex<Option<(Child, String)>> = Mutex::new(None);

/// Starts the daemon with no configuration, unless it is running so.
pub fn ensure_running() {
    ensure_running_with("");
}

pub fn ensure_running_with(config: &str) {
    prepare();
    let mut running = RUNNING.lock().unwrap();
    if let Some((other, _)) = running.take_if(|(_, its)| its != config) {
        end(other, "KILL");
    }
    running.get_or_insert_with(|| (spawn(config), config.to_owned()));
}

pub fn restart_with(config: &str) {
    kill();
    ensure_running_with(config);
}

/// Ends the daemon as a crash would.
pub fn kill() {
    RUNNING.lock().unwrap().take().into_iter().for_each(|(daemon, _)| end(daemon, "KILL"));
}

/// Ends it as systemd would.
pub fn stop() {
    RUNNING.lock().unwrap().take().into_iter().for_each(|(daemon, _)| end(daemon, "TERM"));
}

fn end(mut daemon: Child, name: &str) {
    signal(name, &daemon.id().to_string());
    assert_eq!(
        daemon.wait().unwrap().success(),
        name == "TERM",
        "{}",
        fs::read_to_string(OUTPUT).unwrap()
    );
    eventually(|| UnixStream::connect(SOCKET).is_err());
}

/// Waits for the daemon to end by itself, and returns its exit code.
pub fn exit_code() -> Option<i32> {
    RUNNING.lock().unwrap().take().unwrap().0.wait().unwrap().code()
}

/// The ids of the processes with this name, which is `drpd` for the enforcer.
pub fn processes(name: &str) -> Vec<String> {
    let all = fs::read_dir("/proc")
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let is_it = |pid: &String| {
        fs::read_to_string(format!("/proc/{pid}/comm")).is_ok_and(|comm| comm.trim() == name)
    };
    all.filter(|pid| is_it(pid) && is_alive(pid)).collect()
}

/// The one process with this name, once any earlier ones have ended.
pub fn process(name: &str) -> String {
    eventually(|| processes(name).len() == 1);
    processes(name).remove(0)
}

pub fn signal(signal: &str, pid: &str) {
    Ran::of(Command::new("sh").args(["-c", &format!("kill -{signal} {pid}")])).ok();
}

/// Leaves the log no room, not even in its write-ahead file.
pub fn fill_disk() {
    let script = r#"
        python3 -ISc 'import sqlite3; assert sqlite3.connect("/var/lib/drp/log.db", 60).execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0'
        fallocate -l $(($(stat -fc '%a * %S' /var/lib/drp))) /var/lib/drp/filler"#;
    Ran::of(Command::new("sh").args(["-ec", script])).ok();
}

pub fn free_disk() {
    fs::remove_file("/var/lib/drp/filler").unwrap();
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

/// Sets up the state directory and the trusted keys, the first time.
pub fn prepare() {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(prepare_once);
}

fn prepare_once() {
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
