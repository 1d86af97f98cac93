use std::any::Any;
use std::fs;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{PoisonError, RwLock};

use drp_protocol::receipt::sign_body;
use serde_json::Value;

use super::{Agent, Ran, daemon};

pub const ROOT: u32 = 0;
pub const DEV: u32 = 1000;
pub const OTHER: u32 = 1001;

static DAEMON_IN_USE: RwLock<()> = RwLock::new(());

/// Under `root` are `home`, `project` (the working directory) and `outside`.
pub struct Case {
    pub root: String,
    pub user: u32,
    _turn: Box<dyn Any>,
}

impl Case {
    pub fn new() -> Self {
        let turn = DAEMON_IN_USE.read().unwrap_or_else(PoisonError::into_inner);
        daemon::ensure_running();
        Self::with_turn(Box::new(turn))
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
        daemon::prepare();
        Self::with_turn(Box::new(turn))
    }

    fn with_turn(_turn: Box<dyn Any>) -> Self {
        static NUMBER: AtomicU32 = AtomicU32::new(0);
        let case = Self {
            root: format!("/srv/{}", NUMBER.fetch_add(1, Ordering::Relaxed)),
            user: DEV,
            _turn,
        };
        for directory in ["", "home", "home/.config", "home/.config/drp", "project", "outside"] {
            let path = format!("{}/{directory}", case.root);
            fs::create_dir(&path).unwrap();
            std::os::unix::fs::chown(&path, Some(DEV), Some(DEV)).unwrap();
        }
        case.write("../home/.config/drp/key", &daemon::KEY.to_pem().unwrap());
        case.write("../task.md", "Do the task.\n");
        case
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
        command
    }

    /// Runs a shell script as the case's user, outside any session.
    pub fn sh(&self, script: &str) -> Ran {
        self.sh_as(self.user, script)
    }

    pub fn sh_as(&self, user: u32, script: &str) -> Ran {
        Ran::of(&mut self.command(user, &["bash", "-ec", script]))
    }

    /// Runs a shell script in a session.
    pub fn sh_in_session(&self, script: &str) -> Ran {
        Ran::of(&mut self.command(self.user, &["drpctl", "launch", "--", "bash", "-ec", script]))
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
        let issue = "drpctl issue --yes --instructions ../task.md --run /usr/bin/python3";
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
            DRP_SOCKET=/nowhere drpctl audit verify ../bundle.jsonl --signer /run/key.pub --host ../host.json {flags}"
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
