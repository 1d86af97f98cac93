//! Watching a session's instructions and model for as long as it runs.

use std::io;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use drp_protocol::model::{Changes, Component, Drift, Evidence, Watched};
use drp_protocol::receipt::Receipt;
use drp_tee::model::Look;
use tokio::sync::oneshot;

use super::reader::Reader;

/// The least time between two looks. A look at many files makes it ten times its own length.
const INTERVAL: Duration = Duration::from_millis(250);
const LONGEST_INTERVAL: Duration = Duration::from_secs(5);
/// How long a description may be unreadable while it is being saved.
const SAVING: Duration = Duration::from_millis(100);

/// What has changed under a session.
pub struct Found {
    pub changed: Changes,
    /// A new id or version, which blocks the receipt. A file that was written to has not been
    /// measured, so that is left to the next launch.
    pub drift: Option<Drift>,
}

/// A thread that looks when it is asked to, and ends with this.
pub struct Watch(mpsc::Sender<oneshot::Sender<Found>>);

impl Watch {
    pub fn begin(
        reader: Reader,
        watched: Watched,
        receipt: &Receipt,
        evidence: Option<&Evidence>,
    ) -> io::Result<Self> {
        let state = evidence
            .map(|evidence| evidence.verify(receipt))
            .transpose()
            .map_err(io::Error::other)?;
        let policy = evidence
            .map(|evidence| evidence.committed.commitment.unverified().provider_update_policy);
        let (sender, requests) = mpsc::channel::<oneshot::Sender<Found>>();
        std::thread::Builder::new().spawn(move || -> anyhow::Result<()> {
            for answer in requests {
                let mut look = reader.look(&watched, state.as_ref())?;
                if look.changed.iter().any(|component| component == Component::Description) {
                    std::thread::sleep(SAVING);
                    look = reader.look(&watched, state.as_ref())?;
                }
                let Look { changed, described } = look;
                let drift = || {
                    let now = described.filter(|now| {
                        state.as_ref().is_some_and(|state| !state.changes(now).is_empty())
                    })?;
                    let of_model =
                        changed.iter().filter(|&component| component != Component::Instructions);
                    Drift::of(of_model.collect(), &now.model_version, policy?)
                };
                drop(answer.send(Found { changed, drift: drift() }));
            }
            Ok(())
        })?;
        Ok(Self(sender))
    }

    /// For a session whose files can no longer be reached. Every look fails.
    pub fn lost() -> Self {
        Self(mpsc::channel().0)
    }

    pub async fn look(&self) -> io::Result<Found> {
        let (answer, found) = oneshot::channel();
        drop(self.0.send(answer));
        found.await.map_err(|_| io::Error::other("its model or instructions cannot be looked at"))
    }

    /// Waits until something has changed.
    pub async fn change(&self) -> io::Result<Found> {
        loop {
            let start = Instant::now();
            match self.look().await? {
                found if found.changed.is_empty() => {
                    tokio::time::sleep((10 * start.elapsed()).clamp(INTERVAL, LONGEST_INTERVAL))
                        .await
                }
                found => return Ok(found),
            }
        }
    }
}
