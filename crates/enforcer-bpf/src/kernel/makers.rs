//! The daemon's part in [`drp_common::makers`]: the offsets that identify a file on btrfs and
//! overlayfs, and clearing a session's records away.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::Result;
use aya::maps::{Array, HashMap, MapData};
use drp_common::automaton::{Feature, Table as _};
use drp_common::layout::{MODULE_FIELDS, MODULES};
use drp_common::makers::{FileId, MAX_RECORDS, Made};
use drp_enforcer::Rules;

use super::btf::Types;
use super::fields;
use super::load::BTF_DIRECTORY;
use super::maps::Plain;
use super::pins::pinned;

pub struct Makers {
    records: HashMap<MapData, Plain<FileId>, Plain<Made>>,
    counts: Array<MapData, u64>,
    offsets: Array<MapData, u16>,
    /// The modules whose BTF has been searched.
    searched: BTreeSet<&'static str>,
}

impl Makers {
    pub fn open() -> Result<Self> {
        Ok(Self {
            records: pinned("MADE")?,
            counts: pinned("MADE_COUNTS")?,
            offsets: pinned("MODULE_OFFSETS")?,
            searched: BTreeSet::new(),
        })
    }

    /// Prepares for a new session.
    pub fn prepare(&mut self, slot: u32, rules: &Rules) -> Result<()> {
        if rules.cells[..].has(Feature::Create) {
            self.learn_filesystems();
        }
        Ok(self.counts.set(slot, 0, 0)?)
    }

    /// Finds the offsets for each filesystem that the kernel has gained since the last call.
    pub fn learn_filesystems(&mut self) {
        let present = fs::read_to_string("/proc/filesystems").unwrap_or_default();
        for module in MODULES {
            if present.split_whitespace().any(|name| name == module)
                && self.searched.insert(module)
                && let Err(error) = self.find_offsets(module)
            {
                tracing::warn!(
                    "on {module}, sessions may lose their own files under memory pressure: {error:#}"
                );
            }
        }
    }

    fn find_offsets(&mut self, module: &str) -> Result<()> {
        let wanted =
            (0_u32..).zip(MODULE_FIELDS).zip(MODULES).filter(|(_, owner)| *owner == module);
        let is_unknown = |index: &u32| self.offsets.get(index, 0).is_ok_and(|offset| offset == 0);
        let wanted =
            Vec::from_iter(wanted.map(|(field, _)| field).filter(|(index, _)| is_unknown(index)));
        if wanted.is_empty() {
            return Ok(());
        }
        let read = |name: &str| fs::read(Path::new(BTF_DIRECTORY).join(name));
        // A module that is built in has no file of its own.
        let (kernel, own) = (read("vmlinux")?, read(module).ok());
        let types = Types::parse(&Vec::from_iter([&kernel[..]].into_iter().chain(own.as_deref())))?;
        for (index, forms) in wanted {
            self.offsets.set(index, u16::try_from(fields::offset(&types, forms)? + 1)?, 0)?;
        }
        Ok(())
    }

    /// Removes the records of the session that had `slot`.
    pub fn clear(&mut self, slot: u32) -> Result<()> {
        if self.counts.get(&slot, 0)? == 0 {
            return Ok(());
        }
        // The kernel starts a listing again when its present key is removed, as by a deletion.
        let listing = self.records.iter().take(4 * MAX_RECORDS as usize).flatten();
        let own = Vec::from_iter(listing.filter(|(_, made)| made.0.slot == slot).map(|(id, _)| id));
        // One that is gone by now belonged to a file that has just been deleted.
        own.iter().for_each(|id| drop(self.records.remove(id)));
        Ok(())
    }
}
