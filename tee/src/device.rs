//! Getting a quote from a device, and checking that it is the one that was asked for.

use std::path::Path;
use std::thread;
use std::time::Duration;

pub use drp_tee_device::{Failure, Interface, sev_guest};
use drp_tee_device::{Found, Provider};

use crate::collateral::Collateral;
use crate::quote::{Hardware, Quote, Vendor};

/// configfs-tsm, which both vendors have from Linux 6.7 on.
pub mod tsm {
    pub use drp_tee_device::tsm::{Directory, Files};

    use super::{Device, Failure};

    /// The device behind `files`, or `None` if no driver provides quotes there.
    pub fn open(files: impl Files + 'static) -> Result<Option<Device>, Failure> {
        Ok(drp_tee_device::tsm::open(files)?.map(Device::of))
    }
}

/// How often a quote is asked for. The pause between two attempts begins at this, and doubles.
const ATTEMPTS: u32 = 6;
const PAUSE: Duration = Duration::from_millis(50);

/// Makes quotes.
pub struct Device {
    /// Whose.
    pub vendor: Vendor,
    interface: Box<dyn Interface>,
}

impl Device {
    /// A device behind this interface.
    pub fn new(vendor: Vendor, interface: impl Interface + 'static) -> Self {
        Self { vendor, interface: Box::new(interface) }
    }

    /// The device of the system whose files are under `root`, or `None` if that is not a
    /// confidential guest. One that is, and offers no device, is an error.
    pub fn detect(root: &Path) -> Result<Option<Self>, Failure> {
        Ok(drp_tee_device::detect(root)?.map(Self::of))
    }

    fn of((provider, interface): Found) -> Self {
        let vendor = match provider {
            Provider::SevSnp => Vendor::Amd,
            Provider::Tdx => Vendor::Intel,
        };
        Self { vendor, interface }
    }

    /// A whole quote that is over `report_data`, with the certificates that the host gave.
    pub fn quote(&self, report_data: &[u8; 64]) -> Result<Hardware, Failure> {
        for attempt in 0..ATTEMPTS - 1 {
            match self.attempt(report_data) {
                Err(Failure::Passing(_)) => thread::sleep(PAUSE * 2_u32.pow(attempt)),
                outcome => return outcome,
            }
        }
        self.attempt(report_data)
    }

    fn attempt(&self, report_data: &[u8; 64]) -> Result<Hardware, Failure> {
        let (bytes, table) = self.interface.request(report_data)?;
        if bytes.is_empty() {
            return Err(Failure::Passing(
                "the host gave an empty quote; its quote generation service may be down".to_owned(),
            ));
        }
        let mut quote = Hardware::new(self.vendor, bytes);
        let claims = Quote::from(quote.clone())
            .unverified()
            .map_err(|error| Failure::Passing(error.message))?;
        if claims.report_data != report_data {
            return Err(Failure::Passing("the quote is over other data than was given".to_owned()));
        }
        // A quote is good without the table, so one that is missing or damaged is done without.
        quote.collateral = Collateral::read(&table).unwrap_or_default();
        Ok(quote)
    }
}
