//! The ring buffers in which the kernel reports what it denies, and what it allows.

use std::io;
use std::os::fd::{AsFd as _, OwnedFd};

use anyhow::Result;
use aya::maps::{MapData, RingBuf};
use drp_common::event;
use drp_enforcer::{Decisions, Report};

use super::pins::pinned;

/// Both rings, mapped into this process. Opening them needs root. Reading them needs no system call.
pub struct Rings([RingBuf<MapData>; 2]);

impl Rings {
    /// Opens the pinned rings.
    pub fn open() -> Result<Self> {
        Ok(Self([pinned("DENIALS")?, pinned("ALLOWED")?]))
    }
}

impl Decisions for Rings {
    fn signals(&self) -> io::Result<[OwnedFd; 2]> {
        let [denials, allowed] = &self.0;
        Ok([denials.as_fd().try_clone_to_owned()?, allowed.as_fd().try_clone_to_owned()?])
    }

    fn drain(&mut self, limit: usize, take: &mut dyn FnMut(Report<'_>)) {
        for ring in &mut self.0 {
            for _ in 0..limit {
                let Some(record) = ring.next() else { break };
                match event::parse(&record) {
                    Some((header, refusal, name)) => take(Report { header, refusal, name }),
                    None => tracing::error!("the kernel reported a decision in an unknown format"),
                }
            }
        }
    }
}
