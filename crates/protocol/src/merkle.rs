//! RFC 6962 trees, with no database: checking proofs, and computing roots as leaves go by.

use serde::{Deserialize, Serialize};
use tlog_tiles::Hash;

use crate::digest::Digest;
#[doc(hidden)]
pub use crate::log::proves_anchor;

/// The largest tree. `tlog_tiles` overflows on sizes near the top of a `u64`.
const MAX_SIZE: u64 = 1 << 53;

/// The size and root of a tree, such as the log's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Head {
    /// The number of entries.
    pub tree_size: u64,
    /// The root of the RFC 6962 tree over them.
    pub root_hash: Digest,
}

/// The hash of a leaf.
pub fn leaf_hash(leaf: &[u8]) -> Digest {
    Digest(tlog_tiles::record_hash(leaf).0)
}

/// Whether `proof` shows `leaf` at `index` in the tree `head`.
pub fn proves_inclusion(proof: &[Digest], head: Head, index: u64, leaf: Digest) -> bool {
    let root = Hash(head.root_hash.0);
    head.tree_size <= MAX_SIZE
        && tlog_tiles::check_record(&hashes(proof), head.tree_size, root, index, Hash(leaf.0))
            .is_ok()
}

/// Whether `proof` shows that the tree `new` extends the tree `old`, which is not empty.
pub fn proves_consistency(proof: &[Digest], old: Head, new: Head) -> bool {
    let (old_root, new_root) = (Hash(old.root_hash.0), Hash(new.root_hash.0));
    new.tree_size <= MAX_SIZE
        && tlog_tiles::check_tree(&hashes(proof), new.tree_size, new_root, old.tree_size, old_root)
            .is_ok()
}

fn hashes(proof: &[Digest]) -> Vec<Hash> {
    proof.iter().map(|digest| Hash(digest.0)).collect()
}

/// The fewest complete subtrees that cover the leaves `from..to`, each as its height and its first
/// leaf.
pub fn subtrees(mut from: u64, to: u64) -> impl Iterator<Item = (u32, u64)> {
    std::iter::from_fn(move || {
        let height = to.checked_sub(from)?.checked_ilog2()?.min(from.trailing_zeros());
        from += 1 << height;
        Some((height, from - (1 << height)))
    })
}

/// The right edge of a tree, which is all that it takes to extend it and to compute its root.
#[derive(Clone, Debug, Default)]
pub struct Frontier {
    size: u64,
    /// The roots of its complete subtrees, the largest first.
    roots: Vec<Hash>,
}

impl Frontier {
    /// The number of leaves.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The roots with which [`Self::skip_to`] takes an empty tree to this one.
    pub fn roots(&self) -> Vec<Digest> {
        self.roots.iter().map(|root| Digest(root.0)).collect()
    }

    /// Adds a leaf, given its [`leaf_hash`].
    pub fn push(&mut self, leaf: Digest) {
        self.push_subtree(0, leaf);
    }

    /// Grows the tree to `size`, given the roots of the [`subtrees`] in between. Says whether they
    /// were as many as that takes.
    pub fn skip_to(&mut self, size: u64, roots: &[Digest]) -> bool {
        let fits = (self.size..=MAX_SIZE).contains(&size)
            && subtrees(self.size, size).count() == roots.len();
        if fits {
            for ((height, _), &root) in subtrees(self.size, size).zip(roots) {
                self.push_subtree(height, root);
            }
        }
        fits
    }

    /// The size and the root.
    pub fn head(&self) -> Head {
        let roots = self.roots.iter().rev().copied();
        let root = roots.reduce(|right, left| tlog_tiles::node_hash(left, right));
        Head { tree_size: self.size, root_hash: root.map_or(Digest::of(""), |root| Digest(root.0)) }
    }

    fn push_subtree(&mut self, height: u32, root: Digest) {
        let equals = (self.size >> height).trailing_ones() as usize;
        let joined = self.roots.drain(self.roots.len().saturating_sub(equals)..).rev();
        let root = joined.fold(Hash(root.0), |right, left| tlog_tiles::node_hash(left, right));
        self.roots.push(root);
        self.size += 1 << height;
    }
}

impl FromIterator<Digest> for Frontier {
    fn from_iter<I: IntoIterator<Item = Digest>>(leaves: I) -> Self {
        let mut tree = Self::default();
        leaves.into_iter().for_each(|leaf| tree.push(leaf));
        tree
    }
}

/// The audit path of one of a few leaves, given their hashes.
pub fn audit_path(leaves: &[Digest], index: usize) -> Vec<Digest> {
    if leaves.len() < 2 {
        return Vec::new();
    }
    let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
    let (mut path, other) = match index.checked_sub(left.len()) {
        None => (audit_path(left, index), right),
        Some(index) => (audit_path(right, index), left),
    };
    path.push(Frontier::from_iter(other.iter().copied()).head().root_hash);
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    fn head_of(leaves: &[Digest]) -> Head {
        Frontier::from_iter(leaves.iter().copied()).head()
    }

    #[test]
    fn skipping_any_range_gives_the_same_root_and_every_path_leads_to_it() {
        let leaves: Vec<Digest> = (0..21_u8).map(|number| leaf_hash(&[number])).collect();
        for to in 1..=leaves.len() {
            let head = head_of(&leaves[..to]);
            for from in 0..to {
                let path = audit_path(&leaves[..to], from);
                assert!(proves_inclusion(&path, head, from as u64, leaves[from]));

                let mut tree = Frontier::from_iter(leaves[..from].iter().copied());
                let roots: Vec<Digest> = subtrees(from as u64, to as u64)
                    .map(|(height, first)| head_of(&leaves[first as usize..][..1 << height]))
                    .map(|subtree| subtree.root_hash)
                    .collect();
                assert!(!tree.skip_to(to as u64, &roots[1..]));
                assert!(tree.skip_to(to as u64, &roots));
                assert_eq!(tree.head(), head);
                assert!(!tree.skip_to(from as u64, &[]) && !tree.skip_to(u64::MAX, &roots));
            }
        }
    }
}
