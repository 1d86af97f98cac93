//! `drpctl delegate`: a narrower receipt under a parent (section 10.1).

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_authoring::delegation::Delegation;
use drp_authoring::{files, paths};
use drp_client::Daemon;
use drp_client::membership::is_inside_session;
use drp_protocol::api::DelegateRequest;
use jiff::SignedDuration;
use serde_json::json;

use crate::flags::issuing::Common;
use crate::flags::parse;
use crate::output;

#[derive(clap::Args)]
pub struct Arguments {
    /// The receipt to delegate under [default: inside a session its own, and otherwise $DRP_RECEIPT or
    /// drp-receipt.json]
    #[arg(long, alias = "receipt", value_name = "FILE")]
    parent: Option<PathBuf>,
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
    // A session inherits the variable from its launcher, which may have had another receipt.
    let by_default =
        || std::env::var_os("DRP_RECEIPT").map_or(files::DEFAULT_RECEIPT.into(), PathBuf::from);
    let parent = match file.clone().or_else(|| (!is_inside_session()).then(by_default)) {
        Some(file) => {
            ensure!(
                paths::absolute(&file)? != paths::absolute(out)?,
                "that would replace the parent; name another file with --out"
            );
            files::receipt(&file)?
        }
        None => daemon
            .own_receipt()
            .context("cannot get this session's receipt; name its file with --parent")?,
    };
    let signing = common.signing(out)?;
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
