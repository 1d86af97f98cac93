//! The time. With a timestamp authority it is that authority's, carried forward on the boot clock,
//! so setting the host's clock changes nothing.

mod authority;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context as _, Result};
use drp_enforcer::boot_clock;
use drp_privsep::lock;
use drp_protocol::log::{TimeStatus, TimestampToken};
use drp_protocol::version::V1;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use self::authority::Authority;
use crate::config::Config;
use crate::files;

/// Most authorities state whole seconds. A smaller difference than this does not move the clock.
const JITTER: SignedDuration = SignedDuration::from_secs(2);
/// How long an authority's time is carried before a launch asks again, where it need not.
const FRESH: Duration = Duration::from_secs(3600);

pub struct Clock {
    authority: Option<Authority>,
    /// Where the [`Epoch`] is kept for a restarted daemon.
    path: PathBuf,
    boot_id: String,
    known: Mutex<Known>,
}

struct Known {
    /// The authority's time when the boot clock read zero.
    epoch: Option<Timestamp>,
    /// When the authority last answered, on the boot clock.
    heard_at: Option<Duration>,
    /// Since when it has not, and why not the last time.
    failure: Option<(Duration, String)>,
}

impl Known {
    /// What outlasts the daemon: the epoch, and since when the authority has failed.
    fn lasting(&self) -> (Option<Timestamp>, Option<Duration>) {
        (self.epoch, self.failure.as_ref().map(|(since, _)| *since))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Epoch {
    version: V1,
    boot_id: String,
    epoch: Timestamp,
    /// So that a restart begins no new period of grace.
    failing_since: Option<Duration>,
}

#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub now: Timestamp,
    pub status: TimeStatus,
    /// The boot clock at that moment.
    pub boot_clock: Duration,
}

impl Reading {
    /// The time when the boot clock read zero.
    pub fn epoch(&self) -> Timestamp {
        self.now.checked_sub(self.boot_clock).unwrap_or(Timestamp::MIN)
    }
}

impl Clock {
    pub fn new(config: &Config) -> Result<Self> {
        let authority = config.timestamps.as_ref().map(Authority::new).transpose()?;
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id")
            .context("cannot read the boot's id")?;
        let (boot_id, path) = (boot_id.trim().to_owned(), config.state_dir.join("clock.json"));
        let kept =
            fs::read(&path).ok().and_then(|text| serde_json::from_slice::<Epoch>(&text).ok());
        let kept = kept.filter(|kept| kept.boot_id == boot_id && authority.is_some());
        let failing_since = kept.as_ref().and_then(|kept| kept.failing_since);
        let failure = failing_since.map(|since| {
            (since, "the timestamp authority was failing before the restart".to_owned())
        });
        let known = Known { epoch: kept.map(|kept| kept.epoch), heard_at: None, failure };
        Ok(Self { authority, path, boot_id, known: Mutex::new(known) })
    }

    pub fn read(&self) -> Reading {
        let (known, boot_clock) = (lock(&self.known), boot_clock());
        let carried = known.epoch.and_then(|epoch| epoch.checked_add(boot_clock).ok());
        let status = match (carried, &known.failure) {
            (Some(_), None) => TimeStatus::VerifiedTimestamp,
            _ => TimeStatus::UnverifiedTimestamp,
        };
        Reading { now: carried.unwrap_or_else(Timestamp::now), status, boot_clock }
    }

    pub fn has_authority(&self) -> bool {
        self.authority.is_some()
    }

    /// Whether the time is an authority's, however old.
    pub fn is_carried(&self) -> bool {
        lock(&self.known).epoch.is_some()
    }

    /// Whether the authority answered when it was last asked, and that was not long ago.
    pub fn is_fresh(&self) -> bool {
        let known = lock(&self.known);
        known.failure.is_none() && known.heard_at.is_some_and(|then| boot_clock() < then + FRESH)
    }

    /// For how long the authority has failed, and why.
    pub fn failure(&self) -> Option<(Duration, String)> {
        let (since, why) = lock(&self.known).failure.clone()?;
        Some((boot_clock().saturating_sub(since), why))
    }

    /// Has `data` stamped, and sets the clock by the answer.
    pub fn stamp(&self, data: &str) -> Result<TimestampToken> {
        let authority = self.authority.as_ref().context("no timestamp authority is configured")?;
        // Counting from the question makes a slow answer hasten an expiry, and never put it off.
        let asked_at = boot_clock();
        let answer = authority.stamp(data.as_bytes());
        let answer =
            answer.and_then(|(token, stamp)| Ok((token, stamp.time.checked_sub(asked_at)?)));

        let mut known = lock(&self.known);
        let before = known.lasting();
        match &answer {
            Ok((_, epoch)) => {
                // The later of two that agree, since a time is rounded down.
                let agrees = |old: &Timestamp| old.duration_since(*epoch).abs() < JITTER;
                let epoch = known.epoch.filter(agrees).map_or(*epoch, |old| old.max(*epoch));
                *known = Known { epoch: Some(epoch), heard_at: Some(asked_at), failure: None };
            }
            Err(error) => {
                let since = before.1.unwrap_or_else(|| {
                    tracing::error!("{error:#}");
                    asked_at
                });
                known.failure = Some((since, format!("{error:#}")));
            }
        }
        let after = known.lasting();
        drop(known);
        if let (Some(epoch), failing_since) = after
            && after != before
        {
            let kept = Epoch { version: V1, boot_id: self.boot_id.clone(), epoch, failing_since };
            // Without it, a restarted daemon only has to ask again.
            drop(files::replace(&self.path, &serde_json::to_vec(&kept)?));
        }
        answer.map(|(token, _)| token)
    }
}
