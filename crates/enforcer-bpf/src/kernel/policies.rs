//! Compiled scopes in the kernel. Sessions with the same scope share one copy.

use std::collections::BTreeMap;

use anyhow::{Context as _, Result};
use aya::maps::{Array, HashMap, MapData};
use drp_common::automaton::{START, Table as _, VACANT};
use drp_common::maps::{MAX_PAGES, PAGE_CELLS, Page, Policy, ProgramKey};
use drp_common::verdict::{Operation, Verdict};
use drp_enforcer::Rules;

use super::maps::{Full, Plain};

struct Installed {
    policy: Policy,
    users: usize,
    /// `None` for one that an earlier daemon installed, which is not shared any further.
    fingerprint: Option<[u8; 32]>,
    programs: Vec<ProgramKey>,
}

pub struct Policies {
    pages: Array<MapData, Page>,
    programs: HashMap<MapData, Plain<ProgramKey>, Plain<Verdict>>,
    /// By first page.
    installed: BTreeMap<u32, Installed>,
}

impl Policies {
    /// Takes over the maps, keeping the policies that sessions use and clearing the rest.
    pub fn adopt(
        pages: Array<MapData, Page>,
        mut programs: HashMap<MapData, Plain<ProgramKey>, Plain<Verdict>>,
        in_use: impl Iterator<Item = Policy>,
    ) -> Result<Self> {
        let mut installed = BTreeMap::new();
        for policy in in_use {
            let adopted = Installed { policy, users: 0, fingerprint: None, programs: Vec::new() };
            installed.entry(policy.first_page).or_insert(adopted).users += 1;
        }
        for Plain(key) in programs.keys().collect::<Result<Vec<_>, _>>()? {
            match installed.get_mut(&key.policy) {
                Some(owner) => owner.programs.push(key),
                None => programs.remove(&Plain(key))?,
            }
        }
        Ok(Self { pages, programs, installed })
    }

    /// Puts a scope in the kernel, unless it is there already.
    pub fn acquire(&mut self, rules: &Rules) -> Result<Policy> {
        let fingerprint = Some(rules.fingerprint);
        if let Some(same) =
            self.installed.values_mut().find(|known| known.fingerprint == fingerprint)
        {
            same.users += 1;
            return Ok(same.policy);
        }

        let pages = rules.cells.len().div_ceil(PAGE_CELLS as usize) as u32;
        let taken =
            self.installed.values().map(|known| (known.policy.first_page, known.policy.pages));
        let state_after = |name: &[u8]| {
            let state =
                name.iter().try_fold(START, |state, &byte| rules.cells[..].step(state, byte));
            state.context("the scope's table is incomplete")
        };
        let policy = Policy {
            first_page: first_gap(taken, pages).ok_or(Full("room for compiled scopes"))?,
            pages,
            proc_self: state_after(b"/proc/self")?,
            terminal: state_after(b"/dev/tty")?,
            denies_content: rules
                .programs
                .iter()
                .any(|&(_, verdict)| Verdict(verdict).denies(Operation::Run))
                .into(),
        };
        let mut installed = Installed { policy, users: 1, fingerprint, programs: Vec::new() };
        let written = self.write(rules, &mut installed);
        self.installed.insert(policy.first_page, installed);
        if written.is_err() {
            self.release(policy)?;
        }
        written.map(|()| policy)
    }

    /// Gives up one use of a policy. If its programs cannot be removed, its pages stay taken, so
    /// that no later policy inherits them.
    pub fn release(&mut self, policy: Policy) -> Result<()> {
        let Some(installed) = self.installed.get_mut(&policy.first_page) else { return Ok(()) };
        installed.users -= 1;
        if installed.users == 0 {
            installed.fingerprint = None;
            installed.programs.iter().try_for_each(|&key| self.programs.remove(&Plain(key)))?;
            self.installed.remove(&policy.first_page);
        }
        Ok(())
    }

    fn write(&mut self, rules: &Rules, installed: &mut Installed) -> Result<()> {
        let first_page = installed.policy.first_page;
        for (index, cells) in (first_page..).zip(rules.cells.chunks(PAGE_CELLS as usize)) {
            let mut page: Page = [VACANT; PAGE_CELLS as usize];
            page[..cells.len()].copy_from_slice(cells);
            self.pages.set(index, page, 0)?;
        }
        for &(digest, verdict) in &rules.programs {
            let key = ProgramKey { policy: first_page, digest };
            self.programs
                .insert(Plain(key), Plain(Verdict(verdict)), 0)
                .context(Full("table of program hashes"))?;
            installed.programs.push(key);
        }
        Ok(())
    }
}

/// The first place for `wanted` pages, given the `(first, count)` of those taken, in order.
fn first_gap(taken: impl Iterator<Item = (u32, u32)>, wanted: u32) -> Option<u32> {
    let mut free = 0;
    for (first, count) in taken.chain([(MAX_PAGES, 0)]) {
        if first.saturating_sub(free) >= wanted {
            return Some(free);
        }
        free = first + count;
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_takes_the_first_gap_that_fits() {
        let taken = || [(0, 2), (4, 1), (9, MAX_PAGES - 10)].into_iter();
        assert_eq!(first_gap(taken(), 2), Some(2));
        assert_eq!(first_gap(taken(), 4), Some(5));
        assert_eq!(first_gap(taken(), 5), None);
        assert_eq!(first_gap([].into_iter(), MAX_PAGES), Some(0));
    }
}
