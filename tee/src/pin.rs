//! Holding a host against the `teeMeasurement` of a receipt. The daemon and the auditor both do.

use drp_protocol::digest::Digest;
use drp_protocol::receipt::TeeMeasurement;
use drp_protocol::text::excerpt;

use crate::{Claims, Registers, snp, tdx};

/// What a host is, for one launch.
#[derive(Clone, Copy, Debug)]
pub struct Host<'a> {
    /// Those of its quote.
    pub claims: &'a Claims,
    /// The digest of `drpd` in hex, where that is known. `mrenclave` covers it either way.
    pub verifier_hash: Option<&'a str>,
    /// The digest of the model state, in hex.
    pub model_hash: &'a str,
    /// The measurement.
    pub mrenclave: &'a str,
    /// The thumbprint of the daemon's key.
    pub daemon_key: Digest,
}

/// The first part that is not as it was pinned.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the receipt pins the {part} `{pinned}`, and the host's is `{found}`")]
pub struct Mismatch {
    part: String,
    pinned: String,
    found: String,
}

/// `mrenclave` comes last, since it cannot say which of its parts differs.
pub fn check(pinned: &TeeMeasurement, host: &Host<'_>) -> Result<(), Mismatch> {
    let compare = |part: &str, pinned: Option<&str>, found: &str| match pinned {
        Some(pinned) if pinned != found => {
            Err(Mismatch { part: excerpt(part), pinned: excerpt(pinned), found: found.to_owned() })
        }
        _ => Ok(()),
    };
    compare("platform", pinned.platform.as_deref(), host.claims.platform)?;
    for (name, value) in &pinned.launch_measurement {
        let found = host.claims.launch_measurement.get(name).map_or("missing", String::as_str);
        compare(&format!("launchMeasurement.{name}"), Some(value), found)?;
    }
    if let Some(found) = host.verifier_hash {
        compare("verifierHash", pinned.verifier_hash.as_deref(), found)?;
    }
    compare("modelHash", pinned.model_hash.as_deref(), host.model_hash)?;
    compare(
        "daemonKey",
        pinned.daemon_key.map(String::from).as_deref(),
        &host.daemon_key.to_string(),
    )?;
    compare("mrenclave", Some(&pinned.expected_mrenclave), host.mrenclave)
}

/// Whether these registers, between them, name the software that asked for a quote. TDX's
/// `measurement`, its MRTD, is only the firmware. SEV-SNP's is the same for every VMPL.
pub fn names_the_software(claims: &Claims, pins: &[&Registers]) -> bool {
    let needed: &[&str] = match (claims.platform, claims.launch_measurement.get("vmpl")) {
        (snp::PLATFORM, Some(level)) if level == "0" => &["measurement"],
        (snp::PLATFORM, _) => &["measurement", "vmpl"],
        (tdx::PLATFORM, _) => &["measurement", "rtmr0", "rtmr1", "rtmr2"],
        _ => return false,
    };
    needed.iter().all(|&name| pins.iter().any(|pinned| pinned.contains_key(name)))
}
