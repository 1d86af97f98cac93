//! The Approver Directory (section 5.2): a Merkle tree of keys, under a head that the organization
//! signs.

use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::profile::{NAMES, is_name};
use super::{Class, Key, Policy};
use crate::digest::Digest;
use crate::json;
use crate::keys::PublicKey;
use crate::merkle::{self, Frontier};
use crate::signed::Signed;
use crate::version::V1;

/// The most keys, past and present.
const MAX_KEYS: usize = 500;

/// One key of one approver.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Enrolment {
    /// Whose.
    pub approver_id: String,
    /// The key.
    pub public_key: Key,
    /// Who holds it.
    #[serde(default)]
    pub key_class: Class,
    /// What its holder may approve as.
    #[serde(default)]
    pub roles: BTreeSet<String>,
    /// The first moment at which it serves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_from: Option<Timestamp>,
    /// The last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid_to: Option<Timestamp>,
    /// With this, nothing that it ever signed is believed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compromised_at: Option<Timestamp>,
    /// The attestation object that a passkey gave when it was made, in base64url. It is kept for
    /// relying parties, and not checked here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attestation_object: Option<String>,
}

impl Enrolment {
    /// Whether the key serves at `time`.
    pub fn holds_at(&self, time: Timestamp) -> bool {
        self.compromised_at.is_none()
            && self.valid_from.is_none_or(|from| from <= time)
            && self.valid_to.is_none_or(|to| time <= to)
    }

    /// What the tree holds for it, which is also what an administrator attests.
    pub fn leaf(&self, key_id: &str) -> String {
        json::canonical(&json!({"approver_key_id": key_id, "entry": self}))
    }
}

/// One state of a directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Head {
    /// It grows with each change, so that a host never goes back to an earlier state.
    pub directory_sequence: u64,
    /// The number of keys.
    pub tree_size: u64,
    /// The root of the RFC 6962 tree over them, in the order of their ids.
    pub root_hash: Digest,
    /// When it was signed.
    pub issued_at: Timestamp,
}

/// A directory whose head is its own key's, and is over its keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "Written", into = "Written")]
pub struct Directory(Written);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    version: V1,
    directory_key: PublicKey,
    head: Signed<Head>,
    keys: BTreeMap<String, Enrolment>,
}

impl Head {
    /// The head for these keys.
    pub fn over(
        keys: &BTreeMap<String, Enrolment>,
        directory_sequence: u64,
        now: Timestamp,
    ) -> Self {
        let merkle::Head { tree_size, root_hash } = Frontier::from_iter(leaves(keys)).head();
        Self { directory_sequence, tree_size, root_hash, issued_at: now }
    }
}

impl Directory {
    /// The most that a host takes, as compact JSON.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Puts one together, or says what is wrong with it.
    pub fn new(
        directory_key: PublicKey,
        head: Signed<Head>,
        keys: BTreeMap<String, Enrolment>,
    ) -> Result<Self, String> {
        Written { version: V1, directory_key, head, keys }.try_into()
    }

    /// The organization's key. Alone it proves nothing: a receipt pins it.
    pub fn key(&self) -> &PublicKey {
        &self.0.directory_key
    }

    /// Its head.
    pub fn head(&self) -> &Head {
        self.0.head.unverified()
    }

    /// The keys, by their ids.
    pub fn keys(&self) -> &BTreeMap<String, Enrolment> {
        &self.0.keys
    }

    /// The id and the entry of a key.
    pub fn find(&self, key: &Key) -> Option<(&String, &Enrolment)> {
        self.keys().iter().find(|(_, entry)| entry.public_key == *key)
    }

    /// Who may approve under a policy at this time.
    pub fn approvers(&self, policy: &Policy, now: Timestamp) -> BTreeSet<String> {
        let fit = self
            .keys()
            .values()
            .filter(|key| key.holds_at(now) && policy.admits(&key.roles, key.key_class));
        fit.map(|key| key.approver_id.clone()).collect()
    }

    /// Proof that a key is in it.
    pub fn prove(&self, key_id: &str) -> Option<Inclusion> {
        let (index, (_, entry)) =
            self.keys().iter().enumerate().find(|(_, (id, _))| *id == key_id)?;
        Some(Inclusion {
            approver_key_id: key_id.to_owned(),
            entry: entry.clone(),
            leaf_index: index as u64,
            inclusion_path: merkle::audit_path(&Vec::from_iter(leaves(self.keys())), index),
            head: self.0.head.clone(),
            attestation: None,
        })
    }
}

impl TryFrom<Written> for Directory {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let Written { directory_key, head, keys, .. } = &written;
        let head = head.verify(directory_key).ok_or("its head is not signed by its key")?;
        let is_named =
            |key: &Enrolment| key.roles.iter().chain([&key.approver_id]).all(|name| is_name(name));
        if keys.len() > MAX_KEYS {
            Err(format!("a directory may hold {MAX_KEYS} keys; begin another"))
        } else if *head != Head::over(keys, head.directory_sequence, head.issued_at) {
            Err("its keys were changed after it was signed".to_owned())
        } else if !keys.values().all(is_named) {
            Err(NAMES.to_owned())
        } else if BTreeSet::from_iter(keys.values().map(|key| &key.public_key)).len() < keys.len() {
            Err("a key is enrolled twice; each serves for one approver, once".to_owned())
        } else {
            Ok(Self(written))
        }
    }
}

impl From<Directory> for Written {
    fn from(directory: Directory) -> Self {
        directory.0
    }
}

fn leaves(keys: &BTreeMap<String, Enrolment>) -> impl Iterator<Item = Digest> {
    keys.iter().map(|(id, entry)| merkle::leaf_hash(entry.leaf(id).as_bytes()))
}

/// Proof that a key is in a directory.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Inclusion {
    /// The key's id.
    pub approver_key_id: String,
    /// Its entry.
    pub entry: Enrolment,
    /// Its place.
    pub leaf_index: u64,
    /// The audit path.
    pub inclusion_path: Vec<Digest>,
    /// The head.
    pub head: Signed<Head>,
    /// Where an operator signs the head, the organization's signature over the leaf.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub attestation: Option<String>,
}

impl Inclusion {
    /// Whether it leads to a head that `key` signed.
    pub fn is_under(&self, key: &PublicKey) -> bool {
        self.head.verify(key).is_some_and(|&Head { tree_size, root_hash, .. }| {
            let leaf = merkle::leaf_hash(self.entry.leaf(&self.approver_key_id).as_bytes());
            let head = merkle::Head { tree_size, root_hash };
            merkle::proves_inclusion(&self.inclusion_path, head, self.leaf_index, leaf)
        })
    }

    /// Whether `key` attests the entry.
    pub fn is_attested_by(&self, key: &PublicKey) -> bool {
        let leaf = self.entry.leaf(&self.approver_key_id);
        self.attestation.as_ref().is_some_and(|signature| key.verifies(leaf.as_bytes(), signature))
    }
}
