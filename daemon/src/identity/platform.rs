//! What makes the daemon's quotes: a confidential guest's device, or the simulator.

use std::fs::File;
use std::io::Read as _;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use drp_enforcer::Enforcer;
use drp_protocol::reason::{Reason, Refused};
use drp_tee::device::{Device, Failure, Interface};
use drp_tee::simulated::{self, Simulator};
use drp_tee::{Collateral, Quote, Vendor};

use crate::config::{Tee, Wanted};
use crate::errors::internal;

pub struct Platform {
    device: Option<Device>,
    pub simulator: Simulator,
    collateral: Option<PathBuf>,
}

impl Platform {
    pub fn detect(
        config: &Tee,
        simulator: Simulator,
        enforcer: &Arc<dyn Enforcer>,
    ) -> Result<Self> {
        let vendor = enforcer.features()?.tee.map(|tee| match tee {
            drp_enforcer::Tee::SevSnp => Vendor::Amd,
            drp_enforcer::Tee::Tdx => Vendor::Intel,
        });
        let device =
            vendor.map(|vendor| Device::new(vendor, ThroughEnforcer(Arc::clone(enforcer))));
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

/// Only root can use the device.
struct ThroughEnforcer(Arc<dyn Enforcer>);

impl Interface for ThroughEnforcer {
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure> {
        self.0.quote(*report_data).map_err(|error| match error {
            drp_enforcer::Error::Busy(why) => Failure::Passing(why),
            other => Failure::Lasting(other.to_string()),
        })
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
