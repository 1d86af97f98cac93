//! Folding many paths into few rules. A directory is granted whole only if the rehearsal used
//! enough of it, and never if it contains the home directory or the project.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use drp_common::verdict::Operation;
use drp_protocol::scope::Glob;

use super::places::{Places, is_shared};
use crate::paths;

/// Up to this many rules in a directory are left as they are.
const FEW_READS: usize = 4;
const FEW_CHANGES: usize = 8;
/// So many paths that are read are worth one rule, however few rules they already take.
const MANY: usize = 64;
/// So many entries of a directory show that the agent has use for the rest.
const PLENTY: usize = 16;

/// The paths to which one operation was done.
#[derive(Default)]
pub struct Tree {
    children: BTreeMap<OsString, Tree>,
    /// The operation was done to this path itself.
    is_used: bool,
    /// It must be granted with all below it.
    is_whole: bool,
}

impl Tree {
    pub fn add(&mut self, path: &Path, is_whole: bool) {
        let node = path
            .iter()
            .skip(1)
            .fold(self, |node, name| node.children.entry(name.to_owned()).or_default());
        node.is_used = true;
        node.is_whole |= is_whole;
    }

    pub fn rules(&self, operation: Operation, places: &Places) -> Vec<Glob> {
        self.fold(PathBuf::from("/"), operation, places).0
    }

    /// Also returns how many paths they stand for.
    fn fold(&self, path: PathBuf, operation: Operation, places: &Places) -> (Vec<Glob>, usize) {
        let (mut rules, mut uses) = (
            Vec::from_iter(self.is_used.then(|| paths::literal(&path))),
            usize::from(self.is_used),
        );
        let mut covered = BTreeSet::new();
        for (name, child) in &self.children {
            let (below, count) = child.fold(path.join(name), operation, places);
            if child.children.is_empty() || below == [paths::literal(&path.join(name)).and_below()]
            {
                covered.insert(name.as_os_str());
            }
            rules.extend(below);
            uses += count;
        }
        let is_worth_it = match operation {
            Operation::Read => rules.len() > FEW_READS || (rules.len() > 1 && uses >= MANY),
            _ => rules.len() > FEW_CHANGES,
        };
        if self.is_whole || (is_worth_it && self.may_be_whole(&path, &covered, rules.len(), places))
        {
            rules = vec![paths::literal(&path).and_below()];
        }
        (rules, uses)
    }

    /// `covered` are the entries that are granted whole already, and `rules` how many it would replace.
    fn may_be_whole(
        &self,
        directory: &Path,
        covered: &BTreeSet<&OsStr>,
        rules: usize,
        places: &Places,
    ) -> bool {
        if places.is_in_project(directory) {
            return true;
        } else if is_shared(directory, places) {
            return false;
        }
        let entries = Vec::from_iter(paths::children(directory));
        let names = || entries.iter().filter_map(|entry| entry.file_name());
        let seen = names().filter(|&name| self.children.contains_key(name)).count();
        // A few files of a subdirectory say nothing for the rest of it, or for its neighbours.
        let used = if rules >= PLENTY {
            seen
        } else {
            names().filter(|name| covered.contains(name)).count()
        };
        // A program's own directory, such as ~/.cargo, may keep a credential beside the rest.
        if directory.parent().is_some_and(|parent| is_shared(parent, places)) {
            used == entries.len() || (seen >= MANY && 2 * seen >= entries.len())
        } else {
            seen >= PLENTY || 2 * used > entries.len()
        }
    }
}
