//! Revocation records (section 11.1).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::signed::Signed;
use crate::version::V1;
use crate::{delegation, json};

/// The longest reason, in bytes.
pub const MAX_REASON: usize = 1024;
/// The longest record, which every host of a fleet fetches. A passkey chooses its signature's length.
pub const MAX_BYTES: usize = 16 << 10;

/// The body of a revocation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Revocation {
    /// The format.
    pub version: V1,
    /// The id of the receipt that is revoked.
    pub revokes: Digest,
    /// Why, in the user's words.
    pub reason: String,
    /// When the user signed. The log's own time is the one that counts.
    pub revoked_at: Timestamp,
    /// Whether every receipt that is delegated under it is revoked too (section 10.2).
    #[serde(default, rename = "cascadeToChildren", skip_serializing_if = "std::ops::Not::not")]
    pub cascade: bool,
}

/// Checks that `record` revokes `receipt`, by itself or through a cascade, and is signed by the key
/// that signed what it names or an ancestor of that.
///
/// A receipt's id covers its key and its ancestors, so nobody can pair it with a key of their own.
pub fn verify<'a>(
    record: &'a Signed<Revocation>,
    receipt: &Receipt,
) -> Result<&'a Revocation, Refused> {
    delegation::check_signatures(receipt)?;
    let stated = record.unverified();
    let named = receipt
        .lineage()
        .take(if stated.cascade { usize::MAX } else { 1 })
        .find(|one| one.id() == stated.revokes);
    let cause = match named.unwrap_or(receipt).lineage().find_map(|one| record.verify(one.signer()))
    {
        None => format!(
            "only the key that signed the receipt ({}) can revoke it{}; name that key with --key",
            receipt.signer().thumbprint(),
            if receipt.parent().is_some() { ", or one that signed an ancestor" } else { "" }
        ),
        Some(_) if named.is_none() => "it is for another receipt".to_owned(),
        Some(body) if body.reason.len() > MAX_REASON => {
            format!("the reason is longer than {MAX_REASON} bytes; shorten it")
        }
        Some(_) if json::value(record).to_string().len() > MAX_BYTES => {
            format!("with its signature it is longer than {} KiB", MAX_BYTES >> 10)
        }
        Some(body) => return Ok(body),
    };
    Err(Reason::InvalidRevocation.because(cause))
}

/// What a log holds about one receipt.
pub struct Known {
    /// Whether it is anchored.
    pub is_anchored: bool,
    /// Its last revocation.
    pub revocation: Option<Signed<Revocation>>,
}

/// The revocation that holds for `receipt`: its own, or an ancestor's that cascades. One that does
/// not cascade spares only the children that were anchored before it. The revoked agent still has
/// its key, and could otherwise sign itself a new child with any date.
pub fn holding<E>(
    receipt: &Receipt,
    mut look_up: impl FnMut(Digest) -> Result<Known, E>,
) -> Result<Option<Signed<Revocation>>, E> {
    let mut is_spared = false;
    for one in receipt.lineage() {
        let Known { is_anchored, revocation } = look_up(one.id())?;
        if let Some(revocation) =
            revocation.filter(|signed| signed.unverified().cascade || !is_spared)
        {
            return Ok(Some(revocation));
        }
        is_spared = is_anchored;
    }
    // Revocation is checked before the signature, so look up both ids of an altered receipt.
    if receipt.claimed_id() == receipt.id() {
        Ok(None)
    } else {
        Ok(look_up(receipt.claimed_id())?.revocation)
    }
}
