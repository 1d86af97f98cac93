//! Ids for sessions and requests.

use drp_protocol::keys::random;
use drp_protocol::reason::Refused;

use crate::errors::internal;

/// Sixteen random hex digits.
pub fn new_id() -> Result<String, Refused> {
    Ok(hex::encode(random::<8>().map_err(internal)?))
}
