//! `drpctl delegate`: a narrower receipt under a parent (section 10.1).

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use drp_authoring::delegation::Delegation;
use drp_authoring::{files, paths};
use drp_client::Daemon;
use drp_protocol::api::DelegateRequest;
use jiff::SignedDuration;
use serde_json::json;

use crate::flags::issuing::Common;
use crate::flags::parse;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The receipt to delegate under
    #[arg(long, alias = "receipt", env = "DRP_RECEIPT", default_value = files::DEFAULT_RECEIPT, value_name = "FILE")]
    parent: PathBuf,
    #[command(flatten)]
    common: Common,
    /// How long the receipt holds [default: as long as the parent]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse::duration)]
    lifetime: Option<SignedDuration>,
    /// Where to write it
    #[arg(long, default_value = "drp-child.json", value_name = "FILE")]
    out: PathBuf,
}

pub fn run(
    daemon: &Daemon,
    Arguments { parent: file, common, lifetime, out }: &Arguments,
    socket: &Path,
) -> Result<()> {
    let (parent, signing) = (files::receipt(file)?, common.signing(out)?);
    ensure!(
        paths::absolute(file)? != paths::absolute(out)?,
        "that would replace the parent; name another file with --out"
    );
    let delegation = Delegation {
        parent: &parent,
        grants: &common.grants.grants(socket),
        ends_with_parent: lifetime.is_none(),
        signer: &signing.key.public(),
        key_file: &signing.key_file,
    };
    let (mut draft, terms, body) =
        delegation.draft(|draft| common.terms(draft, lifetime.unwrap_or_default()))?;
    let child = signing.sign(&mut draft, &terms, body)?;

    let request = DelegateRequest { receipt: child.to_json().to_string() };
    let anchored = daemon.anchor_delegation(&request).inspect_err(|error| {
        output::note(format_args!(
            "it is not anchored, so until it is launched, revoking its parent revokes it too: {error:#}"
        ));
    });
    signing.report(&child, json!({"parentReceiptId": parent.id(), "depth": parent.lineage().count(), "anchored": anchored.is_ok()}))
}
