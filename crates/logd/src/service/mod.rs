//! One replica of the log service.

mod admission;
mod cosigning;
mod reading;
mod routes;
mod sequencer;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_fleet::messages::Fact;
use drp_ledger::checkpoint::LogKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::text::excerpt;
use tokio::sync::{mpsc, watch};

use self::admission::Admission;
use self::cosigning::Cosigning;
use self::sequencer::{Draft, Job, revocations_in};
use crate::admin;
use crate::config::LogConfig;
use crate::http;
use crate::lane::Lane;
use crate::metrics::{Metric, Metrics};
use crate::store::{Db, Store, Tree};

/// How many submissions may wait for the database.
const QUEUE: usize = 4096;
/// How often the database is asked, should a notification be lost.
const POLL: Duration = Duration::from_secs(1);

const SIZE: Metric = ("drp_log_entries", "Entries in the log.");
const REVOCATIONS: Metric = ("drp_log_revocations", "Revocations among them.");
const UP: Metric = ("drp_log_database_up", "Whether the database answered when it was last asked.");

struct Replica {
    store: Store,
    key: LogKey,
    cosigning: Cosigning,
    admission: Admission,
    queue: mpsc::Sender<Job>,
    /// How many revocations the log is known to have.
    revocations: watch::Sender<u64>,
    key_set: reading::KeySetCache,
    metrics: Arc<Metrics>,
    /// So that no flood of one kind of request holds up the others.
    reading: Lane,
    following: Lane,
    revoking: Lane,
    submitting: Lane,
}

/// Serves the log, unless it cannot begin to.
pub fn run(config: &LogConfig) -> Result<Infallible> {
    let store = Store::of(config)?;
    let _only_replica =
        config.database.is_none().then(|| admin::claim(&config.state_dir)).transpose()?;
    let key = admin::log_key(config, &store)?;
    store
        .with(|db| match db.last()?.is_some_and(|last| revocations_in(&last).is_some()) {
            true => Ok(()),
            false => {
                let start = Draft::new(Fact::Start, None, None, None)?;
                sequencer::append(&mut Tree::new(db), &[&start], |_| true).map(drop)
            }
        })
        .context("cannot begin the log")?;
    tracing::info!("the log's key is {}", key.verifier());

    let (queue, jobs) = mpsc::channel(QUEUE);
    let replica = Arc::new(Replica {
        cosigning: Cosigning::new(config)?,
        admission: Admission::new(config),
        store,
        key,
        queue,
        revocations: watch::Sender::new(0),
        key_set: Default::default(),
        metrics: Arc::default(),
        reading: Lane::new(2),
        following: Lane::new(4),
        revoking: Lane::new(2),
        submitting: Lane::new(4),
    });
    let (writer, listener) = (Arc::clone(&replica), Arc::clone(&replica));
    std::thread::spawn(move || sequencer::run(&writer, jobs));
    std::thread::spawn(move || listener.listen());
    http::serve_forever(
        config.listen,
        config.tls.as_ref(),
        config.per_address,
        routes::app(replica),
    )
}

impl Replica {
    /// Wakes this replica's followers when any replica has taken a revocation.
    fn listen(&self) -> ! {
        loop {
            let Err(error) = self.store.connect().and_then(|mut db| -> Result<Infallible> {
                loop {
                    let last = db.last()?.context("the log is empty")?;
                    self.metrics.set(UP, &[], 1.0);
                    self.metrics.set(SIZE, &[], (last.sequence + 1) as f64);
                    self.announce(revocations_in(&last).unwrap_or(0));
                    db.wait(POLL)?;
                }
            });
            tracing::error!("cannot follow the database: {error:#}");
            self.metrics.set(UP, &[], 0.0);
            std::thread::sleep(POLL);
        }
    }

    fn announce(&self, revocations: u64) {
        self.metrics.set(REVOCATIONS, &[], revocations as f64);
        self.revocations
            .send_if_modified(|known| std::mem::replace(known, revocations) != revocations);
    }

    fn ask<T>(&self, work: impl FnOnce(&mut Db) -> Result<T>) -> Result<T, Refused> {
        self.store.with(work).map_err(|error| unavailable(&error))
    }
}

/// The cause is for the operator: it may name the database.
fn unavailable(error: &anyhow::Error) -> Refused {
    tracing::error!("the database failed: {error:#}");
    Reason::LogUnavailable.because("its database does not answer")
}

fn no_such_route() -> Refused {
    Reason::NotFound.because("there is no such route; see docs/fleet.md")
}

fn unreadable(error: impl std::fmt::Display) -> Refused {
    Reason::BadRequest
        .because(format_args!("the request cannot be read: {}", excerpt(&error.to_string())))
}
