//! Becoming another user, for good.

use anyhow::{Context as _, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, setgroups, setresgid, setresuid};
use rustix::thread::{CapabilitySet, CapabilitySets, set_capabilities};

/// The user and groups that a process runs as.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Account {
    /// The user.
    pub uid: u32,
    /// The primary group.
    pub gid: u32,
    /// The supplementary groups.
    pub groups: Vec<u32>,
}

impl Account {
    /// Makes it the real, effective and saved identity of this process, which must have one thread.
    /// No capability is kept, except that root can still read any file.
    pub fn assume(&self) -> Result<()> {
        let (uid, gid) = (Uid::from_raw(self.uid), Gid::from_raw(self.gid));
        setgroups(&Vec::from_iter(self.groups.iter().copied().map(Gid::from_raw)))
            .and_then(|()| setresgid(gid, gid, gid))
            .and_then(|()| setresuid(uid, uid, uid))
            .with_context(|| {
                format!("cannot become user {uid}; drpd needs CAP_SETUID and CAP_SETGID")
            })?;
        // A change of user keeps the capabilities if the process has `SECBIT_NO_SETUID_FIXUP`.
        keep_only(if uid.is_root() {
            CapabilitySet::DAC_OVERRIDE
        } else {
            CapabilitySet::empty()
        })?;
        // Other processes of that user may not trace this one, or read its memory.
        Ok(prctl::set_dumpable(false)?)
    }
}

/// Gives up every capability, for good, and stays the same user. The process must have one thread.
pub fn drop_capabilities() -> Result<()> {
    // Or root would get them back by starting any program.
    prctl::set_no_new_privs()?;
    keep_only(CapabilitySet::empty()).context("cannot give up capabilities")
}

fn keep_only(kept: CapabilitySet) -> Result<()> {
    let inheritable = CapabilitySet::empty();
    Ok(set_capabilities(None, CapabilitySets { effective: kept, permitted: kept, inheritable })?)
}
