//! The flags of every command that verifies a quote.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::PossibleValuesParser;
use drp_protocol::api::NONCE_BYTES;
use drp_tee::{Policy, Verifier, tdx};
use jiff::Timestamp;

use crate::input::quotes;

/// Bytes that are typed as hex. The alias keeps `clap` from taking them for a list of values.
pub type Hex = Vec<u8>;

#[derive(clap::Args)]
pub struct QuoteFlags {
    /// Certificates, CRLs or Intel's collateral, for quotes that do not carry them
    #[arg(long, value_name = "FILE")]
    collateral: Vec<PathBuf>,
    /// The launch measurement that a quote must have: SEV-SNP's MEASUREMENT, or TDX's MRTD
    #[arg(long, value_name = "HEX", value_parser = |text: &str| hex_of(text, 48..=48).map(hex::encode))]
    measurement: Option<String>,
    /// Another part of it: rtmr0 to rtmr3, mrconfigid, hostdata or vmpl
    #[arg(long, value_name = "NAME=VALUE", value_parser = register)]
    register: Vec<(String, String)>,
    /// The oldest firmware that will do, such as snp=24,microcode=213
    #[arg(long, value_name = "NAME=VERSION", value_delimiter = ',', value_parser = version)]
    min_tcb: Vec<(String, u8)>,
    /// A TDX TCB status that will do besides UpToDate
    #[arg(long, value_name = "STATUS", value_delimiter = ',', value_parser = PossibleValuesParser::new(tdx::STATUSES))]
    accept_tcb: Vec<String>,
}

impl QuoteFlags {
    pub fn verifier(&self) -> Result<Verifier> {
        let measurement = self.measurement.clone().map(|value| ("measurement".to_owned(), value));
        let policy = Policy {
            launch_measurement: self.register.iter().cloned().chain(measurement).collect(),
            min_tcb: self.min_tcb.iter().cloned().collect(),
            tcb_statuses: self.accept_tcb.clone(),
        };
        Ok(Verifier {
            collateral: quotes::collateral(&self.collateral)?,
            policy,
            ..Verifier::default()
        })
    }

    pub fn is_unused(&self) -> bool {
        self.measurement.is_none()
            && self.collateral.len()
                + self.register.len()
                + self.min_tcb.len()
                + self.accept_tcb.len()
                == 0
    }
}

pub fn nonce(text: &str) -> Result<Hex, String> {
    hex_of(text, NONCE_BYTES)
}

/// Shorter data is followed by zeros, as it is in a quote.
pub fn report_data(text: &str) -> Result<Hex, String> {
    let mut data = hex_of(text, 1..=64)?;
    data.resize(64, 0);
    Ok(data)
}

pub fn time(text: &str) -> Result<Timestamp, &'static str> {
    text.trim().parse().map_err(|_| "write a time with its offset, such as 2026-04-01T00:00:00Z")
}

fn hex_of(text: &str, lengths: RangeInclusive<usize>) -> Result<Hex, String> {
    let bytes = hex::decode(text.trim().trim_start_matches("0x")).ok();
    bytes.filter(|bytes| lengths.contains(&bytes.len())).ok_or_else(|| match lengths.into_inner() {
        (least, most) if least == most => format!("write {} hex digits", 2 * most),
        (least, most) => {
            format!("write an even number of hex digits, from {} to {}", 2 * least, 2 * most)
        }
    })
}

fn register(text: &str) -> Result<(String, String), String> {
    let (name, value) = text.split_once('=').unwrap_or_default();
    let name = name.trim().to_ascii_lowercase();
    let value = match (name.as_str(), value.trim()) {
        ("vmpl", level @ ("0" | "1" | "2" | "3")) => level.to_owned(),
        ("hostdata", _) => hex::encode(hex_of(value, 32..=32)?),
        ("rtmr0" | "rtmr1" | "rtmr2" | "rtmr3" | "mrconfigid", _) => {
            hex::encode(hex_of(value, 48..=48)?)
        }
        _ => {
            return Err(
                "write rtmr0 to rtmr3, mrconfigid or hostdata with =HEX, or vmpl=0 to 3".to_owned()
            );
        }
    };
    Ok((name, value))
}

fn version(text: &str) -> Result<(String, u8), &'static str> {
    let read = text.split_once('=').and_then(|(name, version)| {
        Some((name.trim().to_ascii_lowercase(), version.trim().parse().ok()?))
    });
    read.ok_or("write a name and a version from 0 to 255, such as snp=24")
}
