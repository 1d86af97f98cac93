//! A real PostgreSQL of the test's own, on loopback with TLS and a password.

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::{MetadataExt as _, chown};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};

use tempfile::TempDir;

use crate::{eventually, signal, tethered};

pub struct Postgres {
    directory: TempDir,
    programs: PathBuf,
    /// It refuses to run as root.
    user: Option<u32>,
    port: u16,
    password: String,
    server: Option<Child>,
}

impl Postgres {
    /// `certificates` has `server.pem` and `server.key`.
    pub fn start(certificates: &Path) -> Self {
        let versions = fs::read_dir("/usr/lib/postgresql");
        assert!(versions.is_ok(), "these tests need PostgreSQL; `cargo xtask test` installs it");
        let directory = TempDir::new().unwrap();
        let mut own = Self {
            programs: versions.unwrap().map(|one| one.unwrap().path().join("bin")).max().unwrap(),
            user: (directory.path().metadata().unwrap().uid() == 0).then_some(65534),
            port: TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port(),
            password: hex::encode(drp_protocol::keys::random::<8>().unwrap()),
            directory,
            server: None,
        };
        fs::write(own.directory.path().join("password"), &own.password).unwrap();
        for name in ["server.pem", "server.key"] {
            fs::copy(certificates.join(name), own.directory.path().join(name)).unwrap();
        }
        for name in ["", "password", "server.pem", "server.key"] {
            chown(own.directory.path().join(name), own.user, own.user).unwrap();
        }
        let made = own
            .command("initdb")
            .args(
                "-D data -U drp -A scram-sha-256 --pwfile password -E UTF8 --no-locale -N"
                    .split(' '),
            )
            .output()
            .unwrap();
        assert!(made.status.success(), "{}", String::from_utf8_lossy(&made.stderr));
        own.resume();
        own
    }

    fn command(&self, program: &str) -> Command {
        let mut command = tethered(self.user);
        command.arg(self.programs.join(program)).current_dir(&self.directory);
        command
    }

    pub fn url(&self, database: &str) -> String {
        format!(
            "postgresql://drp:{}@127.0.0.1:{}/{database}?sslmode=require",
            self.password, self.port
        )
    }

    fn try_sql(&self, database: &str, statement: &str) -> Output {
        self.command("psql")
            .args(["-XAtc", statement, &self.url(database)])
            .env("HOME", self.directory.path())
            .output()
            .unwrap()
    }

    #[track_caller]
    pub fn sql(&self, database: &str, statement: &str) -> String {
        let output = self.try_sql(database, statement);
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    /// Starts it, and waits until it has recovered.
    pub fn resume(&mut self) {
        let settings = "-D data -h 127.0.0.1 -l --unix-socket-directories= --ssl-cert-file=../server.pem --ssl-key-file=../server.key";
        eventually(|| {
            // It gives up while a process of the last is still dying.
            if self.server.as_mut().is_none_or(|server| server.try_wait().unwrap().is_some()) {
                let mut command = self.command("postgres");
                command.args(settings.split(' ')).arg(format!("--port={}", self.port));
                self.server = Some(command.stderr(Stdio::null()).spawn().unwrap());
            }
            self.try_sql("postgres", "SELECT").status.success().then_some(())
        });
    }

    /// Ends all of its processes with SIGKILL.
    pub fn kill(&mut self) {
        let Some(mut server) = self.server.take() else { return };
        signal("STOP", server.id());
        let children = fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.id()));
        children
            .unwrap()
            .split_whitespace()
            .for_each(|child| signal("KILL", child.parse().unwrap()));
        server.kill().and_then(|()| server.wait()).unwrap();
    }
}

impl Drop for Postgres {
    /// Unlike a kill, this frees its shared memory.
    fn drop(&mut self) {
        if let Some(server) = &mut self.server {
            signal("QUIT", server.id());
            drop(server.wait());
        }
    }
}
