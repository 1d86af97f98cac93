//! Delegated approvers (section 8). An approver's record is called a mandate here, to tell it from
//! a Delegation Receipt.

use std::collections::BTreeSet;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Signoff;
use crate::digest::Digest;
use crate::json;
use crate::version::V1;

/// What one approver lets another do in their place.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grant {
    /// The format.
    pub version: V1,
    /// Who gives it.
    pub principal: String,
    /// To whom.
    pub delegate: String,
    /// In which roles, as far as the principal has them when the delegate signs.
    pub roles: BTreeSet<String>,
    /// Under which policies. With none, under any.
    pub policy_ids: BTreeSet<String>,
    /// The first moment.
    pub valid_from: Timestamp,
    /// The last.
    pub valid_to: Timestamp,
}

impl Grant {
    /// What the principal signs.
    pub fn digest(&self) -> Digest {
        json::digest(&json::value(self))
    }
}

/// A grant with the principal's signature.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Mandate {
    /// What is granted.
    pub grant: Grant,
    /// Over its digest.
    pub signoff: Signoff,
}

impl Mandate {
    /// The longest chain.
    pub const MAX_DEPTH: usize = 2;

    /// The links among `all` that lead from `principal` to `delegate`, in that order.
    pub fn chain<'a>(all: &'a [Self], principal: &str, delegate: &str) -> Option<Vec<&'a Self>> {
        let link = |from: &str, to: &str| {
            all.iter().find(|one| one.grant.principal == from && one.grant.delegate == to)
        };
        link(principal, delegate).map(|only| vec![only]).or_else(|| {
            let mut firsts = all.iter().filter(|one| one.grant.principal == principal);
            firsts.find_map(|first| Some(vec![first, link(&first.grant.delegate, delegate)?]))
        })
    }
}
