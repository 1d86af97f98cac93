//! Hashing programs for a kernel that cannot. [`drp_common::hashing`] has the protocol.

use std::convert::Infallible;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::{FileExt as _, MetadataExt as _};
use std::sync::Mutex;

use anyhow::{Context as _, Result, bail, ensure};
use aya::maps::{InodeStorage, MapData};
use drp_common::hashing::{ASK_FOR_WRITERS, HAS_NO_WRITERS, HAS_WRITERS, Hashed, Ticket};
use drp_privsep::{Channel, Message, lock};
use ring::digest::{Context, SHA256};

use crate::digest::random;
use crate::kernel::{Plain, pinned};

const MAX_PROGRAM: u64 = 2 << 30;
const BPF_NOEXIST: u64 = 1;

pub struct Digests(Mutex<InodeStorage<MapData, Plain<Hashed>>>);

impl Digests {
    pub fn open() -> Result<Self> {
        Ok(Self(Mutex::new(pinned("DIGESTS")?)))
    }

    /// Gives the kernel the digest of `file`, unless it has it.
    pub fn record(&self, tickets: &Tickets, file: &File) -> Result<[u8; 32]> {
        ensure!(file.metadata()?.is_file(), "it is not a regular file");
        let ticket = tickets.on(file)?;
        ensure_no_writers(file)?;
        let metadata = file.metadata()?;
        let version = [metadata.len(), metadata.ctime() as u64, metadata.ctime_nsec() as u64];
        if let Ok(Plain(known)) = lock(&self.0).get(file, 0)
            && (known.ticket, known.version) == (ticket, version)
        {
            return Ok(known.digest);
        }
        // If this fails, no digest of an earlier version may be left to be believed.
        drop(lock(&self.0).remove(file));
        let digest = hash(file)?;
        lock(&self.0).insert(file, Plain(Hashed { ticket, version, digest }), 0)?;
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

    /// Answers a [`TicketClient`] until it hangs up.
    pub fn serve(&self, channel: &Channel) -> io::Result<Infallible> {
        loop {
            let file = channel.receive()?.descriptors.pop().map(File::from);
            let ticket = file.and_then(|file| self.on(&file).ok());
            let bytes = ticket.map(|ticket| ticket.to_ne_bytes().to_vec()).unwrap_or_default();
            channel.send(&Message { bytes, descriptors: Vec::new() })?;
        }
    }
}

/// How a file reader, which has no privileges, gets tickets put on the files that it measures.
pub struct TicketClient(pub Channel);

impl TicketClient {
    /// The ticket on the file, which the kernel takes off when anyone opens that for writing.
    pub fn on(&self, file: &File) -> Result<Ticket> {
        self.0.send(&Message { bytes: Vec::new(), descriptors: vec![file.try_clone()?.into()] })?;
        let ticket = self.0.receive()?.bytes.try_into().ok().context("it is being changed")?;
        Ok(Ticket::from_ne_bytes(ticket))
    }

    /// Fails if anyone has the file open for writing.
    pub fn ensure_no_writers(&self, file: &File) -> Result<()> {
        self.on(file).and_then(|_| ensure_no_writers(file))
    }
}

/// The file must have a ticket.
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
fn hash(file: &File) -> Result<[u8; 32]> {
    let (mut hasher, mut buffer, mut position) = (Context::new(&SHA256), vec![0; 1 << 18], 0);
    loop {
        let length = file.read_at(&mut buffer, position)?;
        if length == 0 {
            return Ok(hasher.finish().as_ref().try_into()?);
        }
        hasher.update(&buffer[..length]);
        position += length as u64;
        ensure!(position <= MAX_PROGRAM, "it is larger than {} GiB", MAX_PROGRAM >> 30);
    }
}
