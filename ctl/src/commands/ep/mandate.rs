//! `drpctl ep delegate`: an approver's mandate for another (section 8 of EP).

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::ep::{Grant, Mandate};
use drp_protocol::json;
use drp_protocol::version::V1;
use jiff::SignedDuration;

use crate::approver::{Approver, this_second};
use crate::flags::key::KeyFlag;
use crate::flags::parse;
use crate::output::Format;
use crate::signing_summary::SigningSummary;
use crate::{input, save};

#[derive(clap::Args)]
pub struct Arguments {
    /// Who signs in your place. They must have a key in the directory
    delegate: String,
    #[arg(long, value_name = "FILE")]
    directory: PathBuf,
    /// In which of your roles
    #[arg(long = "role", value_name = "ROLE", required = true)]
    roles: Vec<String>,
    /// Only under the policy with this id
    #[arg(long = "policy-id", value_name = "ID")]
    policy_ids: Vec<String>,
    /// For how long, such as 8h or 14d
    #[arg(long = "for", value_name = "DURATION", value_parser = parse::duration)]
    lifetime: SignedDuration,
    /// Where to write the mandate, which the delegate gives to `drpctl approve --mandate`
    #[arg(long, default_value = "drp-mandate.json", value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    key: KeyFlag,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(arguments: &Arguments) -> Result<()> {
    save::check_unused(&arguments.out)?;
    let (directory, now) = (input::directory(&arguments.directory)?, this_second());
    let (principal, delegate) = (Approver::load(&arguments.key, &directory)?, &arguments.delegate);
    ensure!(
        *delegate != principal.id
            && directory.keys().values().any(|key| key.approver_id == *delegate),
        "name another approver of those that `drpctl ep directory list` shows"
    );
    let grant = Grant {
        version: V1,
        principal: principal.id.clone(),
        delegate: delegate.clone(),
        roles: arguments.roles.iter().cloned().collect(),
        policy_ids: arguments.policy_ids.iter().cloned().collect(),
        valid_from: now,
        valid_to: now.checked_add(arguments.lifetime).context("--for is too long")?,
    };
    let summary = SigningSummary::of_record(
        &format!("Let {delegate} approve in your place"),
        &[],
        &json::value(&grant),
    );
    arguments.format.tell(summary.lines())?;
    let mandate = Mandate { signoff: principal.sign(&summary, arguments.yes)?, grant };
    save::record(&arguments.out, &mandate, 0o644)?;
    arguments
        .format
        .report(&mandate, [format!("Wrote the mandate to {}.", arguments.out.display())])
}
