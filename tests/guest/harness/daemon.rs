//! The daemon of the running test: under bpf the system's, which all tests share, and under landlock
//! that of `dev` in the latest [`Case`](super::Case) of this thread.

use std::cell::RefCell;
use std::fs;
use std::process::Command;
use std::sync::Once;

use serde_json::Value;

pub use super::KEY;
pub use super::enforcer::assert_in_guest;
pub use super::system_daemon::{OUTPUT, SOCKET, exit_code};
use super::user_daemon::{STATE_DISK, UserDaemon};
use super::{DEV, Ran, by_enforcer, eventually, is_alive, is_landlock, system_daemon};

thread_local! {
    static USERS: RefCell<Option<UserDaemon>> = const { RefCell::new(None) };
}

pub(super) fn set_user_daemon(daemon: UserDaemon) {
    USERS.set(Some(daemon));
}

/// `None` under bpf.
fn user_daemon() -> Option<UserDaemon> {
    is_landlock().then(|| USERS.with_borrow(Clone::clone).expect("this thread has made no case"))
}

/// Starts the daemon with no configuration, unless it is running so.
pub fn ensure_running() {
    ensure_running_with("");
}

pub fn ensure_running_with(config: &str) {
    prepare();
    match user_daemon() {
        Some(daemon) => daemon.ensure_running_with(config),
        None => system_daemon::ensure_running_with(config),
    }
}

pub fn restart_with(config: &str) {
    kill();
    ensure_running_with(config);
}

/// Ends the daemon as a crash would.
pub fn kill() {
    end("KILL");
}

/// Ends it as systemd would.
pub fn stop() {
    end("TERM");
}

fn end(signal: &str) {
    match user_daemon() {
        Some(daemon) => assert!(daemon.end(signal), "the daemon survived SIG{signal}"),
        None => system_daemon::end(signal),
    }
}

pub fn socket() -> String {
    user_daemon().map_or(SOCKET.to_owned(), |daemon| daemon.socket())
}

/// The default state directory.
pub fn state() -> String {
    user_daemon().map_or(system_daemon::STATE.to_owned(), |daemon| daemon.state())
}

/// The file with its diagnostics.
pub fn output() -> String {
    by_enforcer(OUTPUT.to_owned(), state() + "/drpd.log")
}

/// A path to set as `state_dir`, for a case that runs alone and needs a log of its own.
pub fn own_state(name: &str) -> String {
    by_enforcer(format!("{}/{name}", system_daemon::STATE), format!("{STATE_DISK}/{DEV}/{name}"))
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

/// Leaves the log no room, not even in its write-ahead file. The case must run alone.
pub fn fill_disk() {
    let script = r#"
        python3 -ISc 'import sqlite3, sys; assert sqlite3.connect(sys.argv[1], 60).execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] == 0' $0/log.db
        fallocate -l $(($(stat -fc '%a * %S' $0))) $0/filler"#;
    Ran::of(Command::new("sh").args(["-ec", script, &state()])).ok();
}

pub fn free_disk() {
    fs::remove_file(state() + "/filler").unwrap();
}

/// `GET` as root, or as the user of a user daemon, with the client that the docs suggest.
pub fn get(route: &str) -> Value {
    let mut curl = user_daemon().map_or(Command::new("curl"), |daemon| {
        daemon.ensure_running();
        daemon.command("curl")
    });
    Ran::of(curl.args(["-sS", "--unix-socket", &socket(), &format!("http://drpd{route}")])).json()
}

/// Whether a session's processes are held: frozen under bpf, and stopped under landlock.
pub fn is_paused(session: &str) -> bool {
    let holds = |path: String, text| fs::read_to_string(path).unwrap().contains(text);
    if is_landlock() {
        holds(format!("/proc/{}/stat", listing(session)["pid"]), ") t ")
    } else {
        holds(format!("/sys/fs/cgroup/drp/{session}/cgroup.events"), "frozen 1")
    }
}

/// What the daemon lists for a running session.
#[track_caller]
pub fn listing(session: &str) -> Value {
    let sessions = get("/v1/sessions");
    sessions.as_array().unwrap().iter().find(|one| one["sessionId"] == session).unwrap().clone()
}

/// Sets up the state's filesystem and the trusted keys, the first time.
pub fn prepare() {
    static PREPARED: Once = Once::new();
    PREPARED.call_once(|| {
        fs::write("/run/key.pub", Value::from(KEY.public()).to_string()).unwrap();
        if is_landlock() {
            let script = "mkdir /run/user $0; mount -t tmpfs -o size=256m,mode=755 state $0";
            Ran::of(Command::new("sh").args(["-ec", script, STATE_DISK])).ok();
        } else {
            system_daemon::prepare();
        }
    });
}
