//! Hashing programs for a kernel that cannot. [`drp_common::hashing`] has the protocol.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::{FileExt as _, MetadataExt as _};
use std::sync::Mutex;

use anyhow::{Context as _, Result, bail, ensure};
use aya::maps::{InodeStorage, MapData};
use drp_common::hashing::{ASK_FOR_WRITERS, HAS_NO_WRITERS, HAS_WRITERS, Hashed, Ticket};
use drp_protocol::digest::{Digest, Hasher};
use drp_protocol::keys::random;

use crate::daemon::lock;
use crate::kernel::{Plain, pinned};

const MAX_PROGRAM: u64 = 2 << 30;
const BPF_NOEXIST: u64 = 1;

pub struct Digests(Mutex<InodeStorage<MapData, Plain<Hashed>>>);

impl Digests {
    pub fn open() -> Result<Self> {
        Ok(Self(Mutex::new(pinned("DIGESTS")?)))
    }

    /// Gives the kernel the digest of `file`, unless it has it.
    pub fn record(&self, tickets: &Tickets, file: &File) -> Result<Digest> {
        ensure!(file.metadata()?.is_file(), "it is not a regular file");
        let ticket = tickets.take(file)?;
        let metadata = file.metadata()?;
        let version = [metadata.len(), metadata.ctime() as u64, metadata.ctime_nsec() as u64];
        if let Ok(Plain(known)) = lock(&self.0).get(file, 0)
            && (known.ticket, known.version) == (ticket, version)
        {
            return Ok(Digest(known.digest));
        }
        // If this fails, no digest of an earlier version may be left to be believed.
        drop(lock(&self.0).remove(file));
        let digest = hash(file)?;
        lock(&self.0).insert(file, Plain(Hashed { ticket, version, digest: digest.0 }), 0)?;
        Ok(digest)
    }
}

pub struct Tickets(Mutex<InodeStorage<MapData, Ticket>>);

impl Tickets {
    pub fn open() -> Result<Self> {
        Ok(Self(Mutex::new(pinned("TICKETS")?)))
    }

    /// The ticket that is on the file, or else a new one.
    pub fn on(&self, file: &File) -> Result<Ticket> {
        let (fresh, mut tickets) = (Ticket::from_ne_bytes(random()?), lock(&self.0));
        drop(tickets.insert(file, fresh, BPF_NOEXIST));
        tickets.get(file, 0).context("it is being changed")
    }

    /// The same, but it fails if the file is open for writing.
    pub fn take(&self, file: &File) -> Result<Ticket> {
        self.on(file).and_then(|ticket| ensure_no_writers(file).map(|()| ticket))
    }
}

#[expect(unsafe_code, reason = "no crate knows a request that is drp's own")]
fn ensure_no_writers(file: &File) -> Result<()> {
    // SAFETY: the descriptor is open, and the request takes no argument.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), ASK_FOR_WRITERS.into(), 0) };
    match io::Error::last_os_error().raw_os_error().filter(|_| result < 0) {
        Some(HAS_NO_WRITERS) => Ok(()),
        Some(HAS_WRITERS) => bail!("it is open for writing"),
        _ => bail!("it is being changed"),
    }
}

/// Reads by position, because the caller shares the descriptor's offset and could move it.
fn hash(file: &File) -> Result<Digest> {
    let (mut hasher, mut buffer, mut position) = (Hasher::default(), vec![0; 1 << 18], 0);
    loop {
        let length = file.read_at(&mut buffer, position)?;
        if length == 0 {
            return Ok(hasher.finish());
        }
        io::Write::write_all(&mut hasher, &buffer[..length])?;
        position += length as u64;
        ensure!(position <= MAX_PROGRAM, "it is larger than {} GiB", MAX_PROGRAM >> 30);
    }
}
