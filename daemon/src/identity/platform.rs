//! What makes the daemon's quotes: a confidential guest's device, or the simulator.

use std::fs::File;
use std::io::Read as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::reason::{Reason, Refused};
use drp_tee::device::Device;
use drp_tee::simulated::{self, Simulator};
use drp_tee::{Collateral, Quote, Vendor};

use crate::config::{Tee, Wanted};
use crate::daemon::internal;

pub struct Platform {
    device: Option<Device>,
    pub simulator: Simulator,
    collateral: Option<PathBuf>,
}

impl Platform {
    /// Hardware that is there and does not work is an error, never a reason to simulate.
    pub fn detect(config: &Tee, simulator: Simulator) -> Result<Self> {
        let device = match config.platform {
            Wanted::Simulated => None,
            _ => Device::detect(Path::new("/")).context(
                "the hardware gives no quotes (to go without, set `platform = \"simulated\"` under [tee])",
            )?,
        };
        let required = match config.platform {
            Wanted::AmdSevSnp => Some(Vendor::Amd),
            Wanted::IntelTdx => Some(Vendor::Intel),
            Wanted::Auto | Wanted::Simulated => None,
        };
        if let Some(vendor) = required {
            ensure!(
                device.as_ref().is_some_and(|device| device.vendor == vendor),
                "the configuration requires the platform {}, and this is no such guest; start the \
                 daemon in one, or change `platform` under [tee]",
                vendor.platform()
            );
        }
        Ok(Self { device, simulator, collateral: config.collateral.clone() })
    }

    pub fn name(&self) -> &'static str {
        self.device.as_ref().map_or(simulated::PLATFORM, |device| device.vendor.platform())
    }

    pub fn quote(&self, report_data: &[u8; 64]) -> Result<Quote, Refused> {
        let Some(device) = &self.device else {
            return self.simulator.quote(report_data).map(Quote::Simulated).map_err(internal);
        };
        let mut quote = device.quote(report_data).map_err(|failure| {
            tracing::error!("no quote: {failure}");
            Reason::QuoteUnavailable.because(format_args!(
                "{} gave no quote: {failure}; try again, or ask the host's operator",
                self.name()
            ))
        })?;
        // The first collateral is fetched for a quote, and an auditor can bring their own.
        match self.collateral.as_deref().map(read_collateral) {
            Some(Ok(collateral)) => quote.collateral.extend(collateral),
            Some(Err(error)) => tracing::warn!("a quote goes without collateral: {error:#}"),
            None => {}
        }
        Ok(quote.into())
    }
}

fn read_collateral(path: &Path) -> Result<Collateral> {
    let read = || -> Result<Collateral> {
        let mut bytes = Vec::new();
        File::open(path)?.take(Collateral::MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        Ok(Collateral::read(&bytes)?)
    };
    read().with_context(|| format!("cannot use {}", path.display()))
}
