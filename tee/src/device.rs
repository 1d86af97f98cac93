//! Getting quotes from the kernel. This follows the kernel's ABI and has not run on hardware.

pub mod sev_guest;
pub mod tsm;

use std::path::Path;
use std::time::Duration;
use std::{fs, io, thread};

use crate::{Collateral, Hardware, Quote, Vendor};

/// How often a quote is asked for. The pause between two attempts begins at this, and doubles.
const ATTEMPTS: u32 = 6;
const PAUSE: Duration = Duration::from_millis(50);

/// Why an attempt gave no quote.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// Another attempt may succeed.
    #[error("{0}")]
    Passing(String),
    /// It will not.
    #[error("{0}")]
    Lasting(String),
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EBUSY | libc::EAGAIN | libc::EINTR | libc::ETIMEDOUT) => {
                Self::Passing(format!("the device is busy: {error}"))
            }
            _ => Self::Lasting(format!("{error}; `dmesg` may say why")),
        }
    }
}

/// One of the kernel's interfaces.
pub trait Interface: Send + Sync {
    /// One attempt: a quote, and the host's certificate table, which may be empty.
    fn request(&self, report_data: &[u8; 64]) -> Result<(Vec<u8>, Vec<u8>), Failure>;
}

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
        if let Some(device) = tsm::open(tsm::Directory(root.join("sys/kernel/config/tsm/report")))?
        {
            return Ok(Some(device));
        }
        match fs::File::open(root.join("dev/sev-guest")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                return Err(Failure::Lasting(format!("cannot open /dev/sev-guest: {error}")));
            }
            Ok(file) => return Ok(Some(Self::new(Vendor::Amd, sev_guest::SevGuest(file)))),
        }
        let processor = fs::read_to_string(root.join("proc/cpuinfo")).unwrap_or_default();
        let remedy = if root.join("sys/devices/platform/sev-guest").exists() {
            "this is an SEV-SNP guest with no driver for quotes; run `modprobe sev-guest`"
        } else if processor.split_whitespace().any(|flag| flag == "tdx_guest") {
            "this is a TDX guest with no interface for quotes; on Linux 6.7 or later, run \
             `modprobe tdx-guest` and mount configfs at /sys/kernel/config"
        } else {
            return Ok(None);
        };
        Err(Failure::Lasting(remedy.to_owned()))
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
