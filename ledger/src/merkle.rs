//! Checking RFC 6962 proofs. This needs no database.

use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::log::{Anchor, Head};
use tlog_tiles::Hash;

/// The hash of a leaf.
pub fn leaf_hash(leaf: &[u8]) -> Digest {
    Digest(tlog_tiles::record_hash(leaf).0)
}

/// Whether `proof` shows `leaf` at `index` in the tree `head`.
pub fn proves_inclusion(proof: &[Digest], head: Head, index: u64, leaf: Digest) -> bool {
    let root = Hash(head.root_hash.0);
    is_sound(head)
        && tlog_tiles::check_record(&hashes(proof), head.tree_size, root, index, Hash(leaf.0))
            .is_ok()
}

/// Whether `proof` shows that the tree `new` extends the tree `old`, which is not empty.
pub fn proves_consistency(proof: &[Digest], old: Head, new: Head) -> bool {
    let (old_root, new_root) = (Hash(old.root_hash.0), Hash(new.root_hash.0));
    is_sound(new)
        && tlog_tiles::check_tree(&hashes(proof), new.tree_size, new_root, old.tree_size, old_root)
            .is_ok()
}

/// Whether an anchor's proof shows its entry in its tree.
pub fn proves_anchor(anchor: &Anchor) -> bool {
    let leaf = leaf_hash(json::canonical(&json::value(&anchor.entry)).as_bytes());
    proves_inclusion(&anchor.proof, anchor.head, anchor.entry.sequence, leaf)
}

/// `tlog_tiles` overflows on sizes near the top of a `u64`.
fn is_sound(head: Head) -> bool {
    head.tree_size < 1 << 62
}

fn hashes(proof: &[Digest]) -> Vec<Hash> {
    proof.iter().map(|digest| Hash(digest.0)).collect()
}
