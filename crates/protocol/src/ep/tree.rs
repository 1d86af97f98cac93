//! The log of Trust Receipts. Its nodes hash hex text, and no path may be longer than 20, so it is
//! a tree of its own beside the ledger's.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Key, SoftwareKey, profile};
use crate::digest::Digest;
use crate::{merkle, webauthn};

const ALGORITHM: &str = "EP-MERKLE-v2";
const MAX_PATH: usize = 20;

/// A log begins a new tree after this many receipts, which keeps proofs short and cheap.
pub const LEAVES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Side {
    Left,
    Right,
}

#[derive(Deserialize)]
struct Sibling {
    #[serde(deserialize_with = "profile::digest")]
    hash: Digest,
    position: Side,
}

#[derive(Deserialize)]
struct LogProof {
    leaf_index: Option<u64>,
    inclusion_path: Vec<Sibling>,
    checkpoint: Checkpoint,
}

#[derive(Deserialize)]
struct Checkpoint {
    tree_size: u64,
    #[serde(deserialize_with = "profile::digest")]
    root_hash: Digest,
    log_signature: String,
}

/// The leaf of a receipt.
pub fn leaf(receipt: &Value) -> Digest {
    let body = profile::canonical_without(receipt, &["log_proof", "approver_key_proofs"]);
    merkle::leaf_hash(body.as_bytes())
}

/// The `log_proof` for one of `leaves`, which are those of the log's tree with this `number`.
pub fn prove(leaves: &[Digest], index: usize, number: u64, key: &SoftwareKey) -> Value {
    let mut checkpoint = json!({
        "tree_size": leaves.len(),
        "root_hash": root(leaves),
        "log_key_id": format!("ep:log:{:.16}#{number}", key.public().fingerprint().hex()),
        "merkle_alg": ALGORITHM,
    });
    checkpoint["log_signature"] = key.sign(signed_part(&checkpoint)).into();
    let path = siblings(index as u64, leaves.len() as u64).into_iter().map(|(position, range)| {
        let hash = root(&leaves[range.start as usize..range.end as usize]);
        json!({"hash": hash.hex(), "position": position})
    });
    json!({
        "alg": ALGORITHM,
        "leaf_hash": leaves.get(index),
        "leaf_index": index,
        "inclusion_path": Vec::from_iter(path),
        "checkpoint": checkpoint,
    })
}

/// Step 5 of section 6.3. Says whether the leaf's index fits its path.
pub(super) fn verify(receipt: &Value, log: &Key) -> Result<bool, String> {
    let (written, leaf) = (&receipt["log_proof"], leaf(receipt));
    let LogProof { leaf_index, inclusion_path: path, checkpoint } = LogProof::deserialize(written)
        .map_err(|error| format!("its `log_proof` cannot be read: {error}"))?;
    let stated = written.get("leaf_hash").map(|stated| profile::digest(stated).ok());
    let reached = path.iter().fold(leaf, |own, Sibling { hash, position }| match position {
        Side::Left => node(*hash, own),
        Side::Right => node(own, *hash),
    });
    let is_signed = |signature: Vec<u8>| {
        matches!(log, Key::Ed25519(_))
            && log.verifies(&signed_part(&written["checkpoint"]).0, &signature)
    };
    let fault = if *written.get("alg").unwrap_or(&written["checkpoint"]["merkle_alg"]) != ALGORITHM
    {
        "its tree is not of the kind EP-MERKLE-v2"
    } else if path.is_empty() && (checkpoint.tree_size, leaf_index.unwrap_or(0)) != (1, 0) {
        "it has no inclusion path, and is not the only leaf"
    } else if path.len() > MAX_PATH
        || reached != checkpoint.root_hash
        || stated.is_some_and(|stated| stated != Some(leaf))
    {
        "it is not in the tree of its checkpoint"
    } else if !webauthn::decode(&checkpoint.log_signature).is_ok_and(is_signed) {
        "its checkpoint is not signed by the log"
    } else {
        return Ok(leaf_index.is_some_and(|index| {
            let expected = siblings(index, checkpoint.tree_size).into_iter().map(|(side, _)| side);
            index < checkpoint.tree_size && expected.eq(path.iter().map(|step| step.position))
        }));
    };
    Err(fault.to_owned())
}

/// The subtrees beside the way from a leaf up to the root, in the shape of RFC 6962.
fn siblings(index: u64, size: u64) -> Vec<(Side, std::ops::Range<u64>)> {
    let (mut own, mut found) = (0..size, Vec::new());
    while own.end - own.start > 1 {
        let middle = own.start + (1 << (own.end - own.start - 1).ilog2());
        let (left, right) = (own.start..middle, middle..own.end);
        let beside;
        (own, beside) =
            if index < middle { (left, (Side::Right, right)) } else { (right, (Side::Left, left)) };
        found.insert(0, beside);
    }
    found
}

fn root(leaves: &[Digest]) -> Digest {
    match leaves {
        [] => Digest::of(""),
        [only] => *only,
        _ => {
            let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
            node(root(left), root(right))
        }
    }
}

fn node(left: Digest, right: Digest) -> Digest {
    Digest::of(format!("\x01{}{}", left.hex(), right.hex()))
}

fn signed_part(checkpoint: &Value) -> Digest {
    Digest::of(profile::canonical_without(checkpoint, &["log_signature"]))
}
