//! `drpctl attest`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use drp_client::Daemon;
use drp_ledger::Attestation;
use drp_protocol::api::AttestRequest;
use drp_protocol::json;
use drp_protocol::keys::random;
use jiff::Timestamp;

use crate::describe::quote::{Purpose, assess};
use crate::flags::quote::{self, Hex, QuoteFlags};
use crate::output::{self, Format};
use crate::save::Replacement;

/// How an attestation begins.
const MARK: &str = "{\"daemonKey\"";

#[derive(clap::Args)]
pub struct Arguments {
    /// From 16 to 128 hex digits that the host could not have foreseen [default: random]
    #[arg(long, value_name = "HEX", value_parser = quote::nonce)]
    nonce: Option<Hex>,
    /// Write the attestation there, for `issue --pin`, `tee verify` and `audit verify --host`
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    #[command(flatten)]
    flags: QuoteFlags,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(daemon: &Daemon, arguments: &Arguments) -> Result<ExitCode> {
    let mut verifier = arguments.flags.verifier()?;
    let nonce = arguments.nonce.clone().map_or_else(|| random::<32>().map(Vec::from), Ok)?;
    let attestation: Attestation = daemon.attest(&AttestRequest { nonce: nonce.clone() })?;
    let document = json::value(&attestation);
    // It is written whatever the verdict, since missing collateral is fetched for it.
    if let Some(path) = &arguments.out {
        Replacement::whole(path, MARK, &format!("{document}\n"))?;
        output::aside(format_args!("Wrote {}.", path.display()));
    }
    verifier.simulator = Some(attestation.keys.simulator_key.clone());
    let purpose =
        Purpose { attestation: Some(&attestation), nonce: Some(&nonce), report_data: None };
    assess(&attestation.quote, &verifier, purpose, Timestamp::now())
        .print(arguments.format, document)
}
