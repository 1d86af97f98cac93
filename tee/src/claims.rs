//! What a quote says, in the same terms for every platform.

use std::collections::BTreeMap;

use serde::Serialize;

/// The simulator's [`Claims::platform`].
pub(crate) const SIMULATED: &str = "simulated";

/// What a guest was launched as, by name: digests in hex, and SEV-SNP's `vmpl` in decimal.
pub type Registers = BTreeMap<String, String>;
/// The security versions of a platform's firmware, by name.
pub type Versions = BTreeMap<String, u8>;

/// What a quote says.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Claims {
    /// `amd-sev-snp`, `intel-tdx` or `simulated`.
    pub platform: &'static str,
    /// Who signed the quote, from the root down. Empty until that has been verified.
    pub chain: Vec<String>,
    /// Whether the vendor's revocation lists were consulted.
    pub revocation_checked: bool,
    /// What the guest chose to have quoted.
    #[serde(with = "hex")]
    pub report_data: Vec<u8>,
    /// The simulator has none.
    pub launch_measurement: Registers,
    /// Whether the host may debug the guest.
    pub debug: bool,
    /// Whether the host may move it to another machine.
    pub migration: bool,
    /// The firmware that the quote is signed for.
    pub tcb: Versions,
    /// SEV-SNP: the firmware that the guest was launched under.
    pub launch_tcb: Versions,
    /// TDX: what Intel says of that firmware.
    pub tcb_status: Option<String>,
    /// TDX: the advisories that it lacks fixes for.
    pub advisories: Vec<String>,
}

impl Claims {
    /// The versions and Intel's verdict on them, for people.
    pub fn firmware(&self) -> String {
        let versions = self.tcb.iter().map(|(part, version)| match self.launch_tcb.get(part) {
            Some(then) if then < version => format!("{part}={version} ({then} at launch)"),
            _ => format!("{part}={version}"),
        });
        Vec::from_iter(versions.chain(self.tcb_status.clone()).chain(self.advisories.clone()))
            .join(", ")
    }

    /// Whether the platform is not the simulator.
    pub fn is_hardware(&self) -> bool {
        self.platform != SIMULATED
    }
}
