//! The flag that names a receipt.

use std::path::{Path, PathBuf};

use drp_authoring::files::DEFAULT_RECEIPT;

/// The `--receipt` flag.
#[derive(clap::Args)]
pub struct ReceiptFlag {
    /// The receipt
    #[arg(long, env = "DRP_RECEIPT", default_value = DEFAULT_RECEIPT, value_name = "FILE")]
    pub receipt: PathBuf,
}

/// For commands that look at a receipt, and launch nothing. If `given` is the default file and that does
/// not exist, this is the receipt that `drpctl run` signed last in this directory.
pub fn or_latest_run(given: &Path) -> PathBuf {
    let is_absent_default = given == Path::new(DEFAULT_RECEIPT) && !given.exists();
    is_absent_default
        .then(drp_authoring::run::latest_receipt)
        .flatten()
        .unwrap_or_else(|| given.to_owned())
}
