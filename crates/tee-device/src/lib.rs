//! Getting the raw bytes of a quote from the kernel. This is the part of attestation that needs
//! root, so it parses neither quotes nor certificates; `drp-tee` does that.
//!
//! It follows the kernel's ABI and has not run on hardware.

mod interface;
pub mod sev_guest;
pub mod tsm;

use std::path::Path;
use std::{fs, io};

pub use self::interface::{Failure, Found, Interface, Provider};

/// The device of the system whose files are under `root`, or `None` if that is not a confidential
/// guest. A confidential guest that offers no device is an error.
pub fn detect(root: &Path) -> Result<Option<Found>, Failure> {
    if let Some(device) = tsm::open(tsm::Directory(root.join("sys/kernel/config/tsm/report")))? {
        return Ok(Some(device));
    }
    match fs::File::open(root.join("dev/sev-guest")) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => {
            return Err(Failure::Lasting(format!("cannot open /dev/sev-guest: {error}")));
        }
        Ok(file) => return Ok(Some((Provider::SevSnp, Box::new(sev_guest::SevGuest(file))))),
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
