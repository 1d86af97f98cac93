//! `drpctl issue`: from flags to terms, to the user's review, to a signed receipt.

use std::path::PathBuf;

use anyhow::Result;
use drp_authoring::{Draft, files};
use drp_client::Daemon;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::receipt::Terms;
use jiff::SignedDuration;
use serde_json::json;

use crate::flags::issuing::Common;
use crate::flags::{approvals, parse, pins, tools};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    common: Common,
    /// How long the receipt holds, such as 30m, 2h or 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = parse::duration)]
    lifetime: SignedDuration,
    /// Where to write the receipt
    #[arg(long, default_value = files::DEFAULT_RECEIPT, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    pins: pins::PinFlags,
    #[command(flatten)]
    tools: tools::ToolFlags,
    #[command(flatten)]
    approvals: approvals::ApprovalFlags,
}

pub fn run(
    daemon: &Daemon,
    Arguments { common, lifetime, out, pins, tools, approvals }: &Arguments,
) -> Result<()> {
    let signing = common.signing(out)?;
    let mut draft =
        Draft::new(&common.grants.grants(daemon.socket_in_sessions()), &signing.key_file, out)?;
    if daemon.is_users() && !draft.scope().accepts(EnforcerKind::Landlock) {
        draft.cautions.push(
            "This host has no system daemon. To launch the receipt here, add --enforcer landlock."
                .to_owned(),
        );
    }
    approvals.apply(&mut draft)?;
    let (tee, model) = pins.terms(&signing.key.public(), &mut draft.cautions)?;
    let terms = Terms { tee, model, tools: tools.policy()?, ..common.terms(&draft, *lifetime)? };
    let receipt = signing.sign(&mut draft, &terms, terms.body(&signing.key.public()))?;
    signing.report(&receipt, json!({}))
}
