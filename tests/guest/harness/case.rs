use std::any::Any;
use std::collections::BTreeMap;
use std::fs;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, PoisonError, RwLock};

use drp_protocol::receipt::sign_body;
use serde_json::Value;

use super::user_daemon::UserDaemon;
use super::{Agent, Ran, by_enforcer, daemon, is_bpf, is_landlock};

pub const ROOT: u32 = 0;
pub const DEV: u32 = 1000;
pub const OTHER: u32 = 1001;

static DAEMON_IN_USE: RwLock<()> = RwLock::new(());

/// Under `root` are `home`, `project` (the working directory) and `outside`.
///
/// In its scripts, `$ENFORCER` is the flags with which `drpctl issue` and `discover` accept the
/// enforcer under test, and `$ACCEPT_ENFORCER` those with which `drpctl audit verify` does.
pub struct Case {
    pub root: String,
    pub user: u32,
    number: u32,
    is_alone: bool,
    /// By user. Under bpf there are none.
    user_daemons: Mutex<BTreeMap<u32, UserDaemon>>,
    _turn: Box<dyn Any>,
}

impl Drop for Case {
    fn drop(&mut self) {
        let daemons = self.user_daemons.get_mut().unwrap_or_else(PoisonError::into_inner);
        let stuck = daemons.values().filter(|daemon| !daemon.remove()).count();
        assert!(stuck == 0 || std::thread::panicking(), "a user daemon survived SIGTERM");
    }
}

impl Case {
    pub fn new() -> Self {
        let turn = DAEMON_IN_USE.read().unwrap_or_else(PoisonError::into_inner);
        if is_bpf() {
            daemon::ensure_running();
        }
        Self::with_turn(Box::new(turn), false)
    }

    /// For a test that disturbs the daemon, the clock or the disk.
    pub fn alone() -> Self {
        Self::alone_with("")
    }

    /// The same, with a daemon that has this configuration.
    pub fn alone_with(config: &str) -> Self {
        let case = Self::without_daemon();
        daemon::ensure_running_with(config);
        case
    }

    /// For a test that starts a daemon in its own way.
    pub fn without_daemon() -> Self {
        let turn = DAEMON_IN_USE.write().unwrap_or_else(PoisonError::into_inner);
        Self::with_turn(Box::new(turn), true)
    }

    fn with_turn(_turn: Box<dyn Any>, is_alone: bool) -> Self {
        static NUMBER: AtomicU32 = AtomicU32::new(0);
        daemon::prepare();
        let number = NUMBER.fetch_add(1, Ordering::Relaxed);
        let case = Self {
            root: format!("/srv/{number}"),
            user: DEV,
            number,
            is_alone,
            user_daemons: Mutex::default(),
            _turn,
        };
        for directory in ["", "home", "home/.config", "home/.config/drp", "project", "outside"] {
            let path = format!("{}/{directory}", case.root);
            fs::create_dir(&path).unwrap();
            std::os::unix::fs::chown(&path, Some(DEV), Some(DEV)).unwrap();
        }
        case.write("../home/.config/drp/key", &daemon::KEY.to_pem().unwrap());
        case.write("../task.md", "Do the task.\n");
        if is_landlock() {
            daemon::set_user_daemon(case.user_daemon(DEV));
        }
        case
    }

    /// The daemon that `user` has under landlock. Users other than `dev` have a home elsewhere.
    pub fn user_daemon(&self, user: u32) -> UserDaemon {
        let home = match user {
            DEV => format!("{}/home", self.root),
            _ => format!("/home/{user}-{}", self.number),
        };
        let mut daemons = self.user_daemons.lock().unwrap();
        let prepare = || UserDaemon::prepare(self.number, user, home, self.is_alone);
        daemons.entry(user).or_insert_with(prepare).clone()
    }

    /// A path that is relative to the project.
    pub fn path(&self, relative: &str) -> PathBuf {
        PathBuf::from(format!("{}/project/{relative}", self.root))
    }

    /// Writes a file that belongs to `dev`.
    pub fn write(&self, relative: &str, content: &str) {
        fs::write(self.path(relative), content).unwrap();
        std::os::unix::fs::chown(self.path(relative), Some(DEV), Some(DEV)).unwrap();
    }

    pub fn command(&self, user: u32, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).uid(user).gid(user).current_dir(self.path(""));
        command.env("HOME", format!("{}/home", self.root)).env("USER", "dev");
        command.env("ENFORCER", by_enforcer("", "--enforcer landlock"));
        command.env("ACCEPT_ENFORCER", by_enforcer("", "--accept rootless"));
        // It is set for the test runner's sake.
        command.env_remove("RUSTC_BOOTSTRAP");
        if is_landlock() {
            command.envs(self.user_daemon(user).environment());
        }
        command
    }

    /// Runs a shell script as the case's user, outside any session.
    pub fn sh(&self, script: &str) -> Ran {
        self.sh_as(self.user, script)
    }

    pub fn sh_as(&self, user: u32, script: &str) -> Ran {
        Ran::of(&mut self.command(user, &["bash", "-ec", script]))
    }

    /// Runs a shell script as whoever administers the daemon: root, or the user of a user daemon.
    pub fn sh_as_admin(&self, script: &str) -> Ran {
        self.sh_as(by_enforcer(ROOT, self.user), script)
    }

    /// Has the daemon trust this public key for `dev`. A user daemon then trusts no other.
    pub fn trust(&self, key: &str) {
        if is_landlock() {
            self.sh(&format!("cp {key} ~/.config/drp/key.pub")).ok();
            daemon::stop();
        } else {
            self.sh_as(ROOT, &format!("drpctl trust add {key} --user dev")).ok();
        }
    }

    /// Runs a shell script in a session.
    pub fn sh_in_session(&self, script: &str) -> Ran {
        Ran::of(&mut self.command(self.user, &["drpctl", "launch", "--", "bash", "-ec", script]))
    }

    /// Runs a shell script under `drpctl run` with these flags, as a shell reads them.
    pub fn run(&self, flags: &str, script: &str) -> Ran {
        let line = format!("drpctl run --yes {flags} -- bash -ec \"$0\"");
        Ran::of(&mut self.command(self.user, &["bash", "-ec", &line, script]))
    }

    /// Makes the project a repository, and gives the user a name for its commits.
    pub fn init_repository(&self) {
        self.sh(
            "git config --global user.name n; git config --global user.email e; git init -qb main",
        )
        .ok();
    }

    /// Puts the project on a disk of its own.
    pub fn mount_disk(&self, size: &str, mkfs: &str) {
        let script = format!(
            "truncate -s {size} ../disk; {mkfs} ../disk; mount -o loop ../disk $PWD; chown dev: $PWD"
        );
        self.sh_as(ROOT, &script).ok();
    }

    /// Issues a receipt with these flags, as a shell reads them. It lets an [`Agent`] start.
    #[track_caller]
    pub fn issue(&self, flags: &str) {
        let lifetime = if flags.contains("--for") { "" } else { "--for 1h" };
        // By place, because hashing Python at each launch is slow on an emulated processor.
        let issue = "drpctl issue $ENFORCER --yes --instructions ../task.md --run /usr/bin/python3";
        self.sh(&format!("{issue} {lifetime} {flags}")).ok();
    }

    pub fn receipt(&self) -> Value {
        serde_json::from_slice(&fs::read(self.path("drp-receipt.json")).unwrap()).unwrap()
    }

    /// Changes the receipt, and signs it again.
    pub fn reissue(&self, change: impl FnOnce(&mut Value)) {
        let mut body = self.receipt();
        body.as_object_mut()
            .unwrap()
            .retain(|name, _| name != "signature" && name != "delegationId");
        change(&mut body);
        self.write("drp-receipt.json", &sign_body(body, &daemon::KEY).unwrap().to_string());
    }

    /// An agent under the receipt.
    pub fn launch(&self) -> Agent {
        Agent::start(self.command(self.user, &["drpctl", "launch", "--", "python3"]))
    }

    /// An agent with no sandbox.
    pub fn free(&self) -> Agent {
        Agent::start(self.command(self.user, &["python3"]))
    }

    /// Each action must fail with `errno` in a session, and then work outside one.
    #[track_caller]
    pub fn assert_denied(&self, confined: &mut Agent, errno: &str, actions: &[&str]) {
        confined.fails(errno, actions);
        self.free().does(actions);
    }

    /// The log's records for the receipt.
    pub fn log(&self) -> Vec<Value> {
        let lines = self.sh("drpctl log --json --receipt drp-receipt.json").ok();
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// Exports the receipt's bundle with all disclosed, and verifies it with no daemon in reach.
    pub fn audit(&self, flags: &str) -> Ran {
        self.sh(&format!(
            "drpctl audit keys >../host.json; drpctl audit export --disclose all --out ../bundle.jsonl >&2
            DRP_SOCKET=/nowhere drpctl audit verify ../bundle.jsonl --signer /run/key.pub --host ../host.json $ACCEPT_ENFORCER {flags}"
        ))
    }

    /// The receipt's denials as `REASON action`, with the case's root left out.
    pub fn denials(&self) -> Vec<String> {
        let payloads = self.log().into_iter().map(|mut record| record["payload"].take());
        let text = |value: &Value| value.as_str().unwrap().replace(&self.root, "");
        let denials = payloads.filter(|payload| payload["type"] == "denial");
        denials
            .map(|denial| format!("{} {}", text(&denial["reason"]), text(&denial["action"])))
            .collect()
    }

    /// Ends the agent, and requires these among the logged denials.
    #[track_caller]
    pub fn assert_logged(&self, agent: Agent, expected: &[&str]) {
        agent.finish().ok();
        let denials = self.denials();
        for denial in expected {
            assert!(
                denials.iter().any(|logged| logged == denial),
                "{denial} is not in {denials:#?}"
            );
        }
    }
}
