//! Revocations, kept apart from the log so that losing the log revives no receipt.
//!
//! One holds from the moment that it is in memory. It is then saved in `revoked/`, in a file named
//! after the receipt, and then logged.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::DirBuilderExt as _;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context as _, Result};
use drp_ledger::Ledger;
use drp_privsep::lock;
use drp_protocol::digest::Digest;
use drp_protocol::log::Event;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::revocation::{MAX_BYTES, Revocation};
use drp_protocol::signed::Signed;

use crate::files;

/// This file exists once every revocation in the log has been copied here.
const COMPLETE: &str = "complete";
/// Files of the largest size that are written in advance, to be overwritten when the disk is full.
const SPARES: usize = 16;

/// A revocation that the log does not have yet.
#[derive(Clone)]
pub struct Unlogged {
    pub revocation: Signed<Revocation>,
    /// Who submitted it.
    pub uid: u32,
    /// The thumbprint of the key that signed it.
    pub key: Digest,
    /// Whether the receipt could run on this host. Anyone can sign a receipt and revoke it, and such
    /// revocations must not use up what is reserved.
    pub is_relevant: bool,
    /// Whether the request that brought it has given up, so that it is for the daemon to log.
    pub is_abandoned: bool,
}

pub struct Revocations {
    directory: PathBuf,
    unlogged: Mutex<HashMap<Digest, Unlogged>>,
}

/// Whether `new` revokes more than `known` does.
pub fn is_stronger(new: &Signed<Revocation>, known: Option<&Signed<Revocation>>) -> bool {
    known.is_none_or(|known| new.unverified().cascade && !known.unverified().cascade)
}

impl Revocations {
    pub fn in_directory(state_dir: &Path) -> Self {
        Self { directory: state_dir.join("revoked"), unlogged: Mutex::default() }
    }

    /// Copies those of a log that an earlier release wrote, the first time.
    pub fn complete_from(&self, ledger: &Ledger) -> Result<()> {
        if self.is_complete() {
            return Ok(());
        }
        let mut saved = self.make_directory();
        ledger.revocations(|record| {
            if let (Ok(()), Event::Revocation { revocation }) = (&saved, record.payload.event) {
                saved = self.save(&revocation, false);
            }
        })?;
        saved.and_then(|()| self.mark_complete())
    }

    pub fn is_complete(&self) -> bool {
        self.directory.join(COMPLETE).exists()
    }

    pub fn mark_complete(&self) -> Result<()> {
        self.make_directory().and_then(|()| files::replace(&self.directory.join(COMPLETE), b""))
    }

    pub fn mark_incomplete(&self) {
        drop(fs::remove_file(self.directory.join(COMPLETE)));
    }

    pub fn refill_spares(&self) -> Result<()> {
        let missing = self.spares().filter(|spare| !spare.exists());
        self.make_directory()?;
        missing.into_iter().try_for_each(|spare| files::replace(&spare, &[b' '; MAX_BYTES]))
    }

    /// Makes a revocation hold. This never waits for the disk.
    pub fn hold(&self, new: Unlogged) {
        let (mut all, id) = (lock(&self.unlogged), new.revocation.unverified().revokes);
        if is_stronger(&new.revocation, all.get(&id).map(|known| &known.revocation)) {
            all.insert(id, new);
        }
    }

    /// Reads or changes one that is not logged yet.
    pub fn with_unlogged<T>(
        &self,
        receipt: Digest,
        work: impl FnOnce(&mut Unlogged) -> T,
    ) -> Option<T> {
        lock(&self.unlogged).get_mut(&receipt).map(work)
    }

    /// The receipts whose revocations are left for the daemon to log, the relevant ones first.
    pub fn abandoned(&self) -> Vec<Digest> {
        let all = lock(&self.unlogged);
        let mut abandoned = Vec::from_iter(all.iter().filter(|(_, one)| one.is_abandoned));
        abandoned.sort_by_key(|(_, one)| !one.is_relevant);
        abandoned.into_iter().map(|(&id, _)| id).collect()
    }

    /// The daemon is stopping, so no request will log its own.
    pub fn abandon_all(&self) {
        lock(&self.unlogged).values_mut().for_each(|one| one.is_abandoned = true);
    }

    /// The log has this one now. A stronger one that has come meanwhile stays.
    pub fn note_logged(&self, logged: &Signed<Revocation>) {
        let (mut all, id) = (lock(&self.unlogged), logged.unverified().revokes);
        if all.get(&id).is_some_and(|held| !is_stronger(&held.revocation, Some(logged))) {
            all.remove(&id);
        }
    }

    /// The strongest of a receipt's that is in memory or in a file.
    pub fn of(&self, receipt: Digest) -> Result<Option<Signed<Revocation>>, Refused> {
        // In this order, since one is saved before it leaves memory.
        let held = self.with_unlogged(receipt, |held| held.revocation.clone());
        let saved = self.saved(receipt)?;
        Ok(held.filter(|held| is_stronger(held, saved.as_ref())).or(saved))
    }

    pub fn saved(&self, receipt: Digest) -> Result<Option<Signed<Revocation>>, Refused> {
        let path = self.directory.join(receipt.hex());
        let read = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.and_then(|bytes| Ok(serde_json::from_slice(&bytes)?)),
        };
        read.map(Some).map_err(|error| {
            Reason::ReceiptRevoked.because(format_args!(
                "the receipt was revoked, and the record in {} cannot be read: {error}",
                path.display()
            ))
        })
    }

    /// Puts it on the disk, unless one as strong is there. The caller holds the log's lock.
    pub fn save(&self, revocation: &Signed<Revocation>, may_use_spare: bool) -> Result<()> {
        let receipt = revocation.unverified().revokes;
        if !is_stronger(revocation, self.saved(receipt).ok().flatten().as_ref()) {
            return Ok(());
        }
        let (path, text) = (self.directory.join(receipt.hex()), serde_json::to_vec(revocation)?);
        files::replace(&path, &text).or_else(|error| {
            let spare =
                self.spares().find(|spare| may_use_spare && spare.exists()).context(error)?;
            let mut file = File::options().write(true).open(&spare)?;
            let mut padded = text.clone();
            padded.resize(MAX_BYTES.max(text.len()), b' ');
            file.write_all(&padded).and_then(|()| file.sync_all())?;
            fs::rename(spare, &path)?;
            Ok(File::open(&self.directory)?.sync_all()?)
        })
    }

    fn spares(&self) -> impl Iterator<Item = PathBuf> {
        (0..SPARES).map(|number| self.directory.join(format!("spare-{number}")))
    }

    fn make_directory(&self) -> Result<()> {
        Ok(DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?)
    }
}
