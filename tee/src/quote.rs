//! A quote of any platform, as a device gives it and as it is stored.

use drp_protocol::text::excerpt;
use drp_protocol::version::V1;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Bytes, Claims, Collateral, Error, Kind, simulated, snp, tdx};

/// A quote. Nothing in it can be believed until it has been through a
/// [`Verifier`](crate::Verifier).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged, try_from = "Value")]
pub enum Quote {
    /// By a software key.
    Simulated(simulated::Quote),
    /// By a processor.
    Hardware(Box<Hardware>),
}

/// Whose hardware.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Vendor {
    /// SEV-SNP.
    #[serde(rename = "amd-sev-snp")]
    Amd,
    /// TDX.
    #[serde(rename = "intel-tdx")]
    Intel,
}

impl Vendor {
    /// The platform's name.
    pub const fn platform(self) -> &'static str {
        match self {
            Self::Amd => snp::PLATFORM,
            Self::Intel => tdx::PLATFORM,
        }
    }
}

/// A processor's quote, with the collateral that its host had for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hardware {
    /// The format.
    pub version: V1,
    /// Whose it is.
    pub platform: Vendor,
    /// The SEV-SNP report or TDX quote, as it was received.
    pub quote: Bytes,
    /// It may be empty.
    pub collateral: Collateral,
}

impl Hardware {
    /// A quote with no collateral.
    pub fn new(platform: Vendor, quote: Vec<u8>) -> Self {
        Self { version: V1, platform, quote: Bytes(quote), collateral: Collateral::default() }
    }
}

impl From<Hardware> for Quote {
    fn from(hardware: Hardware) -> Self {
        Self::Hardware(Box::new(hardware))
    }
}

impl Quote {
    /// Tells an SEV-SNP report from a TDX quote.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, Error> {
        let vendor = if tdx::is_quote(&bytes) {
            Vendor::Intel
        } else if snp::is_report(&bytes) {
            Vendor::Amd
        } else if bytes.len() < 8 {
            return Err(Error::truncated("quote", bytes.len(), snp::REPORT_LENGTH));
        } else {
            return Err(Kind::Unreadable.because(
                "it is not an SEV-SNP report, a TDX quote, or what `drpctl attest --out` writes",
            ));
        };
        Ok(Hardware::new(vendor, bytes).into())
    }

    /// The platform that it claims to be from.
    pub fn platform(&self) -> &'static str {
        match self {
            Self::Simulated(_) => simulated::PLATFORM,
            Self::Hardware(hardware) => hardware.platform.platform(),
        }
    }

    /// What it says, whoever made it. This is for the guest that has just been given it.
    pub fn unverified(&self) -> Result<Claims, Error> {
        match self {
            Self::Simulated(quote) => Ok(quote.claims()),
            Self::Hardware(hardware) => match hardware.platform {
                Vendor::Amd => snp::unverified(&hardware.quote.0),
                Vendor::Intel => tdx::unverified(&hardware.quote.0),
            },
        }
    }
}

impl TryFrom<Value> for Quote {
    type Error = Error;

    fn try_from(value: Value) -> Result<Self, Error> {
        let read = if value["platform"] == simulated::PLATFORM {
            serde_json::from_value(value).map(Self::Simulated)
        } else {
            serde_json::from_value(value).map(Self::Hardware)
        };
        read.map_err(|error| {
            Kind::Unreadable
                .because(format_args!("it is not a quote: {}", excerpt(&error.to_string())))
        })
    }
}
