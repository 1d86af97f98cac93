//! The file reader: a process that measures and watches a caller's model and instructions.
//!
//! The daemon measures a model itself, since a launcher could say anything. It does so as the caller's
//! user, so that it reads nothing that the user could not, and parses the user's files without the
//! core's keys in reach. The user can kill the reader, which ends the session, but cannot trace it.

use std::os::fd::OwnedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use drp_enforcer_bpf::TicketClient;
use drp_privsep::{Channel, Message};
use drp_protocol::api::Progress;
use drp_protocol::model::{Changes, Source, State, Watched};
use drp_tee::model::{self, Look};
use rustix::event::{PollFd, PollFlags, poll};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::view::CallersView;
use crate::daemon::Daemon;
use crate::process::Process;

/// Room for the most deeply nested description that the parser takes.
const STACK: usize = 16 << 20;
/// How long a look may take before the filesystem is given up on.
const LOOK_TIMEOUT: Duration = Duration::from_secs(60);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize)]
enum Request {
    Measure { description: String },
    Instructions { path: String, expected: String },
    Look { watched: Watched, state: Option<State> },
}

#[derive(Serialize, Deserialize)]
enum Reply<T> {
    Progress(Progress),
    Done(T),
    Failed(String),
}

/// The core's end. The process ends when this is dropped.
pub struct Reader(Channel);

impl Reader {
    /// It sees files as `process` does now.
    pub fn start(daemon: &Daemon, process: &Process) -> Result<Self> {
        Ok(Self(daemon.enforcer.start_file_reader(process.handle()?)?.0.into()))
    }

    /// `go_on` is called several times a second, with any progress, and can end the work.
    pub fn measure(
        &self,
        description: &str,
        go_on: impl FnMut(Option<Progress>) -> bool,
    ) -> Result<(State, Vec<Source>)> {
        self.ask(&Request::Measure { description: description.to_owned() }, go_on)
    }

    pub fn instructions(&self, path: &str, expected: &str) -> Result<Source> {
        self.ask(
            &Request::Instructions { path: path.to_owned(), expected: expected.to_owned() },
            |_| true,
        )
    }

    pub fn look(&self, watched: &Watched, state: Option<&State>) -> Result<Look> {
        let request = Request::Look { watched: watched.clone(), state: state.cloned() };
        let began = Instant::now();
        let (changed, described): (Changes, _) =
            self.ask(&request, |_| began.elapsed() < LOOK_TIMEOUT)?;
        Ok(Look { changed, described })
    }

    fn ask<T: DeserializeOwned>(
        &self,
        request: &Request,
        mut go_on: impl FnMut(Option<Progress>) -> bool,
    ) -> Result<T> {
        send(&self.0, request).context("the file reader has ended")?;
        let timeout = (2 * PROGRESS_INTERVAL).try_into()?;
        loop {
            let mut progress = None;
            if poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&timeout)) == Ok(1) {
                match serde_json::from_slice(
                    &self.0.receive().context("the file reader has ended")?.bytes,
                )? {
                    Reply::Progress(now) => progress = Some(now),
                    Reply::Done(result) => return Ok(result),
                    Reply::Failed(why) => bail!(why),
                }
            }
            ensure!(go_on(progress), "the measurement was called off");
        }
    }
}

/// The file reader's `main`. `root` is the caller's root directory.
pub fn be_reader(core: Channel, root: OwnedFd, tickets: Option<TicketClient>) -> Result<()> {
    let mut view = CallersView { root, tickets, refuses_writers: false };
    let serve = move || {
        while let Ok(request) = core.receive() {
            answer(&core, &mut view, serde_json::from_slice(&request.bytes)?)?;
        }
        Ok(())
    };
    std::thread::Builder::new()
        .stack_size(STACK)
        .spawn(serve)?
        .join()
        .map_err(|_| anyhow!("it panicked"))?
}

fn answer(core: &Channel, view: &mut CallersView, request: Request) -> Result<()> {
    view.refuses_writers = !matches!(request, Request::Look { .. });
    match request {
        Request::Measure { description } => {
            let mut last: Option<Instant> = None;
            let measured = model::measure(view, Path::new(&description), |progress| {
                if last.is_some_and(|last| last.elapsed() < PROGRESS_INTERVAL) {
                    return true;
                }
                last = Some(Instant::now());
                send(core, &Reply::<()>::Progress(progress)).is_ok()
            });
            finish(core, measured.map(|measured| (measured.state, measured.sources)))
        }
        Request::Instructions { path, expected } => {
            finish(core, model::instructions(view, &path, &expected))
        }
        Request::Look { watched, state } => {
            let Look { changed, described } = model::look(view, &watched, state.as_ref());
            finish(core, Ok((changed, described)))
        }
    }
}

fn finish(core: &Channel, outcome: Result<impl Serialize, model::Unmeasured>) -> Result<()> {
    send(core, &outcome.map_or_else(|error| Reply::Failed(error.to_string()), Reply::Done))
}

fn send(channel: &Channel, message: &impl Serialize) -> Result<()> {
    Ok(channel.send(&Message { bytes: serde_json::to_vec(message)?, descriptors: Vec::new() })?)
}
