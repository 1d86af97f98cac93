//! What is sent to the log service, and what it answers. `docs/fleet.md` lists the routes.

use drp_protocol::digest::Digest;
use drp_protocol::log::{Entry, Head};
use drp_protocol::merkle;
use drp_protocol::revocation::Revocation;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The hashes or entries in a full tile.
pub const TILE_WIDTH: u64 = 256;
/// The longest that an answer to [`Following`] is held back, in seconds.
pub const MAX_WAIT: u64 = 25;

/// What an entry records. Its payload has these members and a salt.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Fact {
    /// The shared log begins, or goes on from a host's own.
    Start,
    /// A receipt is anchored.
    Receipt {
        /// The signed receipt.
        receipt: Value,
    },
    /// One is revoked.
    Revocation {
        /// The signed record.
        revocation: Signed<Revocation>,
    },
    /// A host consumes an approval.
    Consumption {
        /// The signed record.
        consumption: Signed<Consumption>,
    },
    /// A host's own log has grown.
    Checkpoint {
        /// Its checkpoint.
        note: String,
    },
}

/// A host's claim to the one use of an approval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Consumption {
    /// The format.
    pub version: V1,
    /// The origin of the host's own log.
    pub host: String,
    /// The approval's nonce.
    pub nonce: String,
    /// Chosen at random for this nonce. It tells a retry from a copy of the host.
    pub claim: String,
}

/// A host's checkpoint, with proof that it extends the one that is anchored.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HostCheckpoint {
    /// The checkpoint.
    pub note: String,
    /// Empty for the first.
    pub proof: Vec<Digest>,
}

/// An entry with its audit path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Proven {
    /// The entry, as the text that is hashed.
    pub entry: String,
    /// Its payload, likewise. A receipt's is never served.
    pub payload: Option<String>,
    /// The audit path.
    pub proof: Vec<Digest>,
}

impl Proven {
    /// The entry and what it records, if it is in the tree `head`.
    pub fn open(&self, head: Head) -> Option<(Entry, Option<Fact>)> {
        let entry: Entry = serde_json::from_str(&self.entry).ok()?;
        let leaf = merkle::leaf_hash(self.entry.as_bytes());
        let payload = self.payload.as_ref().filter(|text| Digest::of(text) == entry.payload_hash);
        let fact = payload.and_then(|text| serde_json::from_str(text).ok());
        merkle::proves_inclusion(&self.proof, head, entry.sequence, leaf).then_some((entry, fact))
    }
}

/// The answer to a submission: its entry, or an earlier one that stands for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Anchored {
    /// The checkpoint that the proof leads to.
    pub checkpoint: String,
    /// The entry.
    #[serde(flatten)]
    pub proven: Proven,
}

/// Asks for revocations.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Following {
    /// The first entry to consider.
    pub from: u64,
    /// For how many seconds to wait for one.
    pub wait: u64,
    /// Up to 64 hex digits, for [`Update::freshness`].
    pub nonce: String,
}

/// The log as it is now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    /// Its checkpoint.
    pub checkpoint: String,
    /// A note with the text of [`freshness`], which an answer that is replayed lacks.
    pub freshness: String,
    /// Its last entry, which counts the revocations.
    pub last: Proven,
    /// Those that were asked for, in order.
    pub revocations: Vec<Proven>,
    /// Whether others follow them.
    pub more: bool,
}

/// Says that the log was `head` after it had been given `nonce`.
pub fn freshness(head: Head, nonce: &str) -> String {
    format!("drp-fresh-v1\n{}\n{}\n{nonce}\n", head.tree_size, head.root_hash)
}

/// Proof that one tree extends another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Consistency {
    /// The smaller tree, as the larger has it.
    pub from: Head,
    /// The RFC 6962 proof.
    pub proof: Vec<Digest>,
}

/// The end of a tile's path in C2SP `tlog-tiles`, such as `x001/234.p/5`.
pub fn tile_name(index: u64, width: u64) -> String {
    let (mut name, mut rest) = (format!("{:03}", index % 1000), index / 1000);
    while rest > 0 {
        (name, rest) = (format!("x{:03}/{name}", rest % 1000), rest / 1000);
    }
    if width == TILE_WIDTH { name } else { format!("{name}.p/{width}") }
}

/// The index and width that have exactly this name.
pub fn parse_tile_name(name: &str) -> Option<(u64, u64)> {
    let (index, width) = name.split_once(".p/").unwrap_or((name, "256"));
    let (index, width) = (index.replace(['x', '/'], "").parse().ok()?, width.parse().ok()?);
    ((1..=TILE_WIDTH).contains(&width) && tile_name(index, width) == name).then_some((index, width))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tile_has_one_name() {
        assert_eq!(parse_tile_name("x001/x234/067"), Some((1_234_067, 256)));
        assert_eq!(parse_tile_name("000.p/255"), Some((0, 255)));
        let huge = format!("{}000", "x999/".repeat(7));
        for name in ["1", "x000/001", "001/234", "000.p/0", "000.p/256", "000.p/01", "", &huge] {
            assert_eq!(parse_tile_name(name), None, "{name}");
        }
    }
}
