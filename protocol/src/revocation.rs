//! Revocation records (section 11.1).

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::reason::{Reason, Refused};
use crate::receipt::Receipt;
use crate::signed::Signed;
use crate::version::V1;

/// The longest reason, in bytes.
pub const MAX_REASON: usize = 1024;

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
}

/// Checks that `record` revokes `receipt` and is signed by the key that signed the receipt.
///
/// The receipt's id covers its key, so nobody can pair the id with a key of their own.
pub fn verify<'a>(
    record: &'a Signed<Revocation>,
    receipt: &Receipt,
) -> Result<&'a Revocation, Refused> {
    receipt.check_signature()?;
    let cause = match record.verify(receipt.signer()) {
        None => format!(
            "only the key that signed the receipt ({}) can revoke it; name that key with --key",
            receipt.signer().thumbprint()
        ),
        Some(body) if body.revokes != receipt.id() => "it is for another receipt".to_owned(),
        Some(body) if body.reason.len() > MAX_REASON => {
            format!("the reason is longer than {MAX_REASON} bytes; shorten it")
        }
        Some(body) => return Ok(body),
    };
    Err(Reason::InvalidRevocation.because(cause))
}
