//! `drpctl tee verify`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use serde_json::json;

use crate::describe::quote::{Purpose, assess};
use crate::flags::quote::{self, Hex, QuoteFlags};
use crate::input;
use crate::input::quotes;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Arguments {
    /// An SEV-SNP report or TDX quote, as bytes, hex or base64, or what `drpctl attest --out` wrote
    quote: PathBuf,
    #[command(flatten)]
    flags: QuoteFlags,
    /// The time at which certificates and lists must hold [default: now]
    #[arg(long, value_name = "RFC3339", value_parser = quote::time)]
    at: Option<Timestamp>,
    /// The report data that the quote must have. Fewer than 64 bytes are followed by zeros
    #[arg(long, value_name = "HEX", value_parser = quote::report_data)]
    report_data: Option<Hex>,
    /// The nonce that an attestation must answer
    #[arg(long, value_name = "HEX", value_parser = quote::nonce)]
    nonce: Option<Hex>,
    /// Accept the simulated quotes of the host with these keys
    #[arg(long, value_name = "KEYS")]
    simulator: Option<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let (quote, attestation) = quotes::quote(&arguments.quote)?;
    ensure!(
        arguments.nonce.is_none() || attestation.is_some(),
        "a bare quote answers no nonce; use --report-data"
    );
    let mut verifier = arguments.flags.verifier()?;
    verifier.simulator = arguments
        .simulator
        .as_deref()
        .map(input::host_keys)
        .transpose()?
        .map(|keys| keys.simulator_key);
    let purpose = Purpose {
        report_data: arguments.report_data.as_deref(),
        attestation: attestation.as_ref(),
        nonce: arguments.nonce.as_deref(),
    };
    assess(&quote, &verifier, purpose, arguments.at.unwrap_or_else(Timestamp::now))
        .print(arguments.format, json!({}))
}
