//! A session's receipt, kept in memory so that revoking it needs no read of the log.

use std::sync::Arc;

use drp_protocol::digest::Digest;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;

/// It is kept as text, which takes a fraction of the memory that a parsed receipt does.
#[derive(Clone)]
pub struct KeptReceipt {
    /// Its id and those of its ancestors, the user's own last.
    pub lineage: Arc<[Digest]>,
    text: Arc<str>,
}

impl KeptReceipt {
    pub fn of(receipt: &Receipt) -> Self {
        Self {
            lineage: receipt.lineage().map(Receipt::id).collect(),
            text: receipt.to_json().to_string().into(),
        }
    }

    pub fn parse(&self) -> Result<Receipt, Refused> {
        Receipt::parse(&self.text)
    }
}
