//! A sandbox's counts. They are in a memfd, so the daemon can read them after the supervisor has died.

use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering};

use drp_enforcer::Counts;
use rustix::fs::{MemfdFlags, ftruncate, memfd_create};
use rustix::io::{Result, pread};

use crate::sys::shared::SharedWords;

#[derive(Clone, Copy)]
pub enum Counter {
    Reads,
    Allowed,
    Denials,
    /// Not zero once the supervisor has reaped its last descendant.
    Emptied,
}

const COUNTERS: usize = 4;

pub fn create() -> Result<OwnedFd> {
    let file = memfd_create("drp-counters", MemfdFlags::CLOEXEC)?;
    ftruncate(&file, size_of::<[AtomicU64; COUNTERS]>() as u64).map(|()| file)
}

/// No denial is lost, since a supervisor waits for room to report each one.
pub fn read(file: &OwnedFd, reports_reads: bool) -> Result<Counts> {
    let [reads, allowed, denials, _] = words(file)?;
    Ok(Counts { reports_reads, reads, allowed, denials, lost_denials: 0 })
}

pub fn is_emptied(file: &OwnedFd) -> bool {
    words(file).is_ok_and(|words| words[Counter::Emptied as usize] != 0)
}

fn words(file: &OwnedFd) -> Result<[u64; COUNTERS]> {
    let mut words = [[0; 8]; COUNTERS];
    pread(file, words.as_flattened_mut(), 0).map(|_| words.map(u64::from_ne_bytes))
}

/// The supervisor's side.
pub struct Counters(SharedWords<COUNTERS>);

impl Counters {
    pub fn map(file: &OwnedFd) -> Result<Self> {
        SharedWords::map(file).map(Self)
    }

    pub fn add(&self, counter: Counter) {
        self.0.words()[counter as usize].fetch_add(1, Ordering::Relaxed);
    }
}
