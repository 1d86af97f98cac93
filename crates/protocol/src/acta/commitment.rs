//! Committed fields: a receipt holds one root, and its holder chooses which fields to disclose.

use std::collections::BTreeMap;

use base64::Engine as _;
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Code, Rejected};
use crate::digest::Digest;
use crate::json;
use crate::keys::BASE64URL;
use crate::merkle::{self, Frontier, Head};
use crate::text::excerpt;

/// The shortest salt, in bytes.
const MIN_SALT: usize = 16;

/// Fields with their salts, in the order of their names.
pub struct Commitment {
    fields: Vec<Field>,
    leaves: Vec<Digest>,
}

/// A leaf.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    /// Its name.
    pub name: String,
    /// Its salt, in base64url.
    pub salt: String,
    /// Its value.
    pub value: Value,
}

/// A field, with the proof that a receipt commits to it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disclosure {
    /// The field.
    #[serde(flatten)]
    pub field: Field,
    proof: Proof,
}

/// The draft says `tree_size`, and its reference verifier reads `treeSize`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Proof {
    index: u64,
    tree_size: Option<u64>,
    #[serde(rename = "treeSize")]
    tree_size_too: Option<u64>,
    siblings: Vec<String>,
}

impl Field {
    fn leaf(&self) -> Digest {
        merkle::leaf_hash(json::canonical(&json!(self)).as_bytes())
    }
}

impl Commitment {
    /// Each salt is the HMAC of the field's name under `secret`, so one tells nothing of another.
    /// The secret must be random, and for this receipt alone.
    pub fn new(fields: BTreeMap<&str, Value>, secret: &[u8]) -> Self {
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret);
        let salted = |(name, value): (&str, Value)| Field {
            name: name.to_owned(),
            salt: BASE64URL.encode(hmac::sign(&key, name.as_bytes())),
            value,
        };
        let fields: Vec<Field> = fields.into_iter().map(salted).collect();
        Self { leaves: fields.iter().map(Field::leaf).collect(), fields }
    }

    /// The root, unless there are no fields.
    pub fn root(&self) -> Option<Digest> {
        let head = Frontier::from_iter(self.leaves.iter().copied()).head();
        (head.tree_size > 0).then_some(head.root_hash)
    }

    /// Discloses the fields whose names are chosen.
    pub fn disclose(&self, is_chosen: impl Fn(&str) -> bool) -> Vec<Disclosure> {
        let size = Some(self.leaves.len() as u64);
        let disclose = |(index, field): (usize, &Field)| {
            let siblings =
                merkle::audit_path(&self.leaves, index).iter().map(Digest::hex).collect();
            let proof =
                Proof { index: index as u64, tree_size: size, tree_size_too: size, siblings };
            Disclosure { field: field.clone(), proof }
        };
        self.fields
            .iter()
            .enumerate()
            .filter(|(_, field)| is_chosen(&field.name))
            .map(disclose)
            .collect()
    }
}

impl Disclosure {
    /// Checks that the receipt with this payload commits to the field.
    pub fn check(&self, payload: &Value) -> Result<(), Rejected> {
        let Proof { index, tree_size, tree_size_too, siblings } = &self.proof;
        let holds = || {
            let head = Head {
                tree_size: tree_size.or(*tree_size_too)?,
                root_hash: Digest::from_hex(payload["committed_fields_root"].as_str()?)?,
            };
            let path: Option<Vec<Digest>> =
                siblings.iter().map(|hex| Digest::from_hex(hex)).collect();
            Some(
                tree_size_too.is_none_or(|size| size == head.tree_size)
                    && BASE64URL.decode(&self.field.salt).ok()?.len() >= MIN_SALT
                    && merkle::proves_inclusion(&path?, head, *index, self.field.leaf()),
            )
        };
        if holds() == Some(true) {
            return Ok(());
        }
        Err(Code::DisclosureInvalid.because(format_args!(
            "the disclosed `{}` is not what the receipt commits to",
            excerpt(&self.field.name)
        )))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaves_are_in_byte_order_and_each_has_a_long_salt_of_its_own() {
        let names = ["é", "a", "e\u{301}", "B"];
        let commitment = Commitment::new(names.map(|name| (name, json!(1))).into(), b"secret");
        let fields = || commitment.fields.iter();
        assert!(fields().map(|field| &field.name).eq(["B", "a", "e\u{301}", "é"]));
        let salts: BTreeMap<_, _> = fields()
            .map(|field| (&field.salt, BASE64URL.decode(&field.salt).unwrap().len()))
            .collect();
        assert_eq!(Vec::from_iter(salts.into_values()), [32; 4]);
    }

    #[test]
    fn a_salt_of_fewer_than_sixteen_bytes_is_refused() {
        let is_accepted = |length: usize| {
            let salt = BASE64URL.encode(vec![7; length]);
            let field = Field { name: "a".into(), salt, value: json!(1) };
            let commitment = Commitment { leaves: vec![field.leaf()], fields: vec![field] };
            let payload = json!({"committed_fields_root": commitment.root().unwrap().hex()});
            commitment.disclose(|_| true)[0].check(&payload).is_ok()
        };
        assert_eq!([15, 16].map(is_accepted), [false, true]);
    }
}
