use std::io::{BufRead as _, BufReader, Write as _};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use drp_common::cgroups::{HIERARCHY, path_in};

use super::Ran;

/// Defines `race`, which makes 100 attempts at once, each from a process of its own, and counts the successes.
pub const RACE: &str = r#"exec("def race(action):\n gate, opener = os.pipe(); children = []\n for _ in range(100):\n  children.append(os.fork())\n  if children[-1] == 0:\n   os.close(opener); os.read(gate, 1)\n   try: action(); os._exit(0)\n   except OSError: os._exit(1)\n os.close(opener)\n return sum(os.waitpid(child, 0)[1] == 0 for child in children)")"#;

/// Runs one line of Python at a time, with the helpers in `agent.py`.
pub struct Agent {
    pub process: Child,
    answers: BufReader<ChildStdout>,
}

impl Agent {
    /// `python` is a command line that ends in `python3`. Returns once the agent is ready.
    #[track_caller]
    pub fn start(python: Command) -> Self {
        let mut agent = Self::spawn(python);
        agent.value("1");
        agent
    }

    pub fn spawn(mut python: Command) -> Self {
        python.args(["-ISBc", include_str!("agent.py")]);
        let mut process = python
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        Self { answers: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// The line's value, or the name of its `errno`.
    #[track_caller]
    pub fn attempt(&mut self, line: &str) -> Result<String, String> {
        let mut answer = String::new();
        let sent = writeln!(self.process.stdin.as_mut().unwrap(), "{line}");
        sent.and_then(|()| self.answers.read_line(&mut answer)).ok();
        match answer.trim_end_matches('\n').split_once(' ') {
            Some(("ok", value)) => Ok(value.to_owned()),
            Some(("errno", name)) => Err(name.to_owned()),
            _ => {
                drop(self.process.stdin.take());
                let errors = std::io::read_to_string(self.process.stderr.take().unwrap()).unwrap();
                panic!("{line}: the agent said {answer:?}: {errors}")
            }
        }
    }

    #[track_caller]
    pub fn value(&mut self, line: &str) -> String {
        match self.attempt(line) {
            Ok(value) => value,
            Err(errno) => panic!("{line}: {errno}"),
        }
    }

    #[track_caller]
    pub fn does(&mut self, lines: &[&str]) {
        for line in lines {
            self.value(line);
        }
    }

    #[track_caller]
    pub fn fails(&mut self, errno: &str, lines: &[&str]) {
        for line in lines {
            assert_eq!(self.attempt(line), Err(errno.to_owned()), "{line}");
        }
    }

    /// What the daemon answers it.
    #[track_caller]
    pub fn post(&mut self, route: &str, body: serde_json::Value) -> serde_json::Value {
        serde_json::from_str(
            &self.value(&format!("post({route:?}, {})", serde_json::Value::from(body.to_string()))),
        )
        .unwrap()
    }

    /// The id of the session, from its token.
    pub fn session(&mut self) -> String {
        let token: serde_json::Value =
            serde_json::from_str(&self.value("given('DRP_TOKEN_FD')")).unwrap();
        token["sessionId"].as_str().unwrap().to_owned()
    }

    /// Its cgroup, as the test sees it.
    pub fn cgroup(&mut self) -> PathBuf {
        let membership =
            std::fs::read_to_string(format!("/proc/{}/cgroup", self.value("os.getpid()")));
        Path::new(HIERARCHY).join(path_in(&membership.unwrap()).unwrap())
    }

    /// Closes the agent's input, and waits for it to end.
    pub fn finish(self) -> Ran {
        self.process.wait_with_output().unwrap().into()
    }
}
