//! What can be known of the log without waiting for its writer.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_ledger::Ledger;
use drp_privsep::lock;
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::log::Acknowledgement;
use drp_protocol::reason::{Reason, Refused};

use super::head;
use super::reserve::{Purpose, Reserve};
use super::revocations::Revocations;
use super::writer::{Host, State, Writer};
use crate::clock::Clock;
use crate::config::Config;
use crate::errors::{LOG_REMEDY, log_failure};
use crate::identity::Identity;

/// How long one write may take before the disk is taken to have stopped.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);
const STALL_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Log {
    path: PathBuf,
    host: Host,
    state: Mutex<State>,
    /// Whether the last write of sessions' events failed.
    is_failing: AtomicBool,
}

impl Log {
    pub fn open(
        config: &Config,
        identity: Arc<Identity>,
        clock: Arc<Clock>,
        keyring: Keyring,
    ) -> Result<Self> {
        let (path, directory) = (config.log_path(), &config.state_dir);
        let reserve = Reserve::in_directory(directory);
        let open = || {
            let ledger = Ledger::open(&path).map_err(log_failure)?;
            Ok((ledger.size().map_err(log_failure)?, ledger))
        };
        let (entries, ledger) = reserve
            .spend(Purpose::Starting, open)
            .with_context(|| format!("cannot open the log {}", path.display()))?;
        let loss = head::loss(directory, entries).map(|loss| {
            Reason::LogDamaged.because(format_args!("the log has lost entries ({loss}), so nothing more is logged or launched; {LOG_REMEDY}"))
        });
        loss.iter().for_each(|loss| tracing::error!("{}", loss.message));
        let revocations = Revocations::in_directory(directory);
        if let Err(error) = revocations.complete_from(&ledger) {
            tracing::error!("the log's revocations were not all copied: {error:#}");
        }
        let host = Host {
            identity,
            clock,
            // A damaged entry is for `drpctl log --verify` to find, and must not keep the daemon down.
            acknowledgement: Mutex::new(ledger.acknowledgement().ok().flatten()),
            loss,
            revocations,
            reserve,
            is_production: config.is_production(),
            entries: entries.into(),
            busy_since: Mutex::default(),
        };
        let state = Mutex::new(State::new(ledger, keyring, directory));
        let log = Self { path, host, state, is_failing: AtomicBool::new(false) };
        log.lock().refill_reserves();
        Ok(log)
    }

    /// Waits for the one writer.
    pub fn lock(&self) -> Writer<'_> {
        Writer::new(&self.host, lock(&self.state))
    }

    /// A connection of its own for reading, so that the writer is not held up.
    pub fn reader(&self) -> Result<Ledger, Refused> {
        Ledger::open_reader(&self.path).map_err(log_failure)
    }

    pub fn revocations(&self) -> &Revocations {
        &self.host.revocations
    }

    pub fn entries(&self) -> u64 {
        self.host.entries.load(Ordering::Relaxed)
    }

    /// Fails if the log had lost entries when it was opened.
    pub fn check_whole(&self) -> Result<(), Refused> {
        self.host.loss.clone().map_or(Ok(()), Err)
    }

    /// Runs `write` again with reserved space if the disk is full, as the daemon stops.
    pub fn with_reserve<T>(&self, write: impl FnMut() -> Result<T, Refused>) -> Result<T, Refused> {
        self.host.reserve.spend(Purpose::Stopping, write)
    }

    /// The last acknowledgement of degraded operation, which may have run out.
    pub fn acknowledgement(&self) -> Option<Acknowledgement> {
        lock(&self.host.acknowledgement).clone()
    }

    /// Entries are marked by it from now on.
    pub fn set_acknowledgement(&self, given: Acknowledgement) {
        *lock(&self.host.acknowledgement) = Some(given);
    }

    /// Works with how things stand on the host, as an entry would state them.
    pub fn with_circumstances<T>(
        &self,
        work: impl FnOnce(&drp_ledger::Circumstances<'_>) -> T,
    ) -> T {
        self.host.with_circumstances(work)
    }

    pub fn set_failing(&self, is_failing: bool) {
        self.is_failing.store(is_failing, Ordering::Relaxed);
    }

    /// Why sessions' events are not being logged, if they are not.
    pub fn trouble(&self) -> Option<&'static str> {
        let causes = [
            (self.host.loss.is_some(), "the log has lost entries"),
            (self.is_stalled(), "the log's disk does not answer"),
            (self.is_failing.load(Ordering::Relaxed), "the log cannot be written"),
        ];
        causes.into_iter().find_map(|(holds, why)| holds.then_some(why))
    }

    /// Whether the writer is stuck, as on a frozen filesystem.
    pub fn is_stalled(&self) -> bool {
        lock(&self.host.busy_since).is_some_and(|(_, since)| since.elapsed() > STALL_TIMEOUT)
    }

    /// Waits for something other than the disk. If this thread holds the writer, that is no stall.
    pub fn not_stalling<T>(&self, wait: impl FnOnce() -> T) -> T {
        let this = std::thread::current().id();
        let was_busy = lock(&self.host.busy_since).take_if(|(holder, _)| *holder == this).is_some();
        let outcome = wait();
        if was_busy {
            self.host.note_progress();
        }
        outcome
    }

    /// Waits for work that needs the log, but not while the writer is stuck. Work that has begun on
    /// another thread goes on there.
    pub async fn unless_stalled<T>(
        &self,
        work: impl Future<Output = Result<T, Refused>>,
    ) -> Result<T, Refused> {
        let stall = async {
            tokio::time::sleep(STALL_CHECK_INTERVAL).await;
            while !self.is_stalled() {
                tokio::time::sleep(STALL_CHECK_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = stall => Err(stalled()),
        }
    }
}

pub fn stalled() -> Refused {
    Reason::LogUnavailable.because(format_args!(
        "the log's disk has not answered for {} s; root must thaw or repair the daemon's state directory",
        STALL_TIMEOUT.as_secs()
    ))
}
