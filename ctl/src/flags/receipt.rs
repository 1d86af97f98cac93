//! The flag that names a receipt.

use std::path::PathBuf;

use drp_authoring::files::DEFAULT_RECEIPT;

/// The `--receipt` flag.
#[derive(clap::Args)]
pub struct ReceiptFlag {
    /// The receipt
    #[arg(long, env = "DRP_RECEIPT", default_value = DEFAULT_RECEIPT, value_name = "FILE")]
    pub receipt: PathBuf,
}
