//! A server that is a child of the proxy.

use std::ffi::OsString;
use std::io::BufReader;
use std::os::unix::process::ExitStatusExt as _;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};

use crate::lines;
use crate::link::{Link, SHUTDOWN_TIMEOUT, Server};
use crate::message::{MAX_FROM_SERVER, Message, RpcError};
use crate::sync::lock;

/// How long to wait for its standard error after it exits. A child of its own may hold that open.
const STDERR_DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

struct Process {
    child: Arc<Mutex<Child>>,
    input: Mutex<Option<ChildStdin>>,
}

pub fn start(command: &[OsString], link: &Arc<Link>) -> Result<Box<dyn Server>> {
    let (program, arguments) =
        command.split_first().context("there is no server; give one after `--`")?;
    let child = Command::new(program)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child = child.with_context(|| format!("cannot start {}", program.display()))?;
    let (input, output) =
        (Mutex::new(child.stdin.take()), child.stdout.take().context("the server has no output")?);
    let (errors, (relaying, relayed)) =
        (child.stderr.take().context("the server has no output")?, mpsc::channel::<()>());
    let diagnostics = link.diagnostics();
    // Its standard error may quote the agent, so it does not go straight to the terminal.
    thread::Builder::new().spawn(move || {
        let (mut errors, _relaying) = (BufReader::new(errors), relaying);
        while let Some(Ok(line) | Err(line)) = lines::next(&mut errors, 1 << 16) {
            (diagnostics.server_stderr)(&String::from_utf8_lossy(line.trim_ascii_end()));
        }
    })?;
    let child = Arc::new(Mutex::new(child));
    let (link, own) = (Arc::clone(link), Arc::clone(&child));
    thread::Builder::new().spawn(move || {
        let mut output = BufReader::with_capacity(1 << 16, output);
        while let Some(line) = lines::next(&mut output, MAX_FROM_SERVER) {
            match line.map_err(|ends| RpcError::too_long(&ends, MAX_FROM_SERVER)) {
                Ok(bytes) => link.on_server_message(bytes),
                Err(error) => {
                    diagnostics.note(format_args!("from the server: {}", error.message));
                    link.fail(&error.id, error.message);
                }
            }
        }
        let status = reap(&own);
        let _ = relayed.recv_timeout(STDERR_DRAIN_TIMEOUT);
        link.end(status);
    })?;
    Ok(Box::new(Process { child, input }))
}

/// Waits for it to end, kills it if it does not, and returns its status as a shell would.
fn reap(child: &Mutex<Child>) -> u8 {
    let start = Instant::now();
    loop {
        let mut held = lock(child);
        match held.try_wait() {
            Ok(Some(status)) => {
                return status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1)
                    as u8;
            }
            Ok(None) if start.elapsed() < SHUTDOWN_TIMEOUT || held.kill().is_ok() => drop(held),
            _ => return 1,
        }
        thread::sleep(Duration::from_millis(20));
    }
}

impl Server for Process {
    fn send(&self, _: &Arc<Link>, message: Message) -> Result<()> {
        let mut input = lock(&self.input);
        lines::write(input.as_mut().context("the server is being ended")?, message.bytes)
            .context("the server does not listen")
    }

    fn close(&self, link: &Arc<Link>) {
        // A write may be stuck until it is killed.
        let (child, link) = (Arc::clone(&self.child), Arc::clone(link));
        drop(thread::Builder::new().spawn(move || {
            let status = reap(&child);
            thread::sleep(2 * STDERR_DRAIN_TIMEOUT);
            link.end(status);
        }));
        lock(&self.input).take();
    }
}
