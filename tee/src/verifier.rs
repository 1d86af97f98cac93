//! Verifying a quote offline, at a given time.

use jiff::Timestamp;

use crate::{Claims, Collateral, Error, Kind, Policy, Quote, Vendor, snp, tdx};

/// What quotes are verified with. By default that is the vendors' pinned roots and nothing else.
#[derive(Clone, Debug, Default)]
pub struct Verifier {
    /// AMD's keys. Intel's root is the one that `dcap-qvl` pins.
    pub amd: snp::Roots,
    /// The public key of a simulator. Without one, no simulated quote is accepted.
    pub simulator: Option<Vec<u8>>,
    /// Used before a quote's own collateral. Neither is trusted: both must lead to a root.
    pub collateral: Collateral,
    /// What is asked of the claims.
    pub policy: Policy,
}

impl Verifier {
    /// The claims of a quote that is genuine, meets the policy, and is over `report_data`.
    pub fn verify(
        &self,
        quote: &Quote,
        report_data: &[u8],
        at: Timestamp,
    ) -> Result<Claims, Error> {
        let claims = self.authenticate(quote, at)?;
        self.policy.check(&claims, Some(report_data))?;
        Ok(claims)
    }

    /// The claims of a quote that is genuine. A genuine quote may still be unfit to accept.
    pub fn authenticate(&self, quote: &Quote, at: Timestamp) -> Result<Claims, Error> {
        match (quote, &self.simulator) {
            (Quote::Simulated(quote), Some(key)) => quote.authenticate(key),
            (Quote::Simulated(_), None) => Err(Kind::InvalidSignature.because(
                "the quote is SIMULATED, so no vendor vouches for it; if you trust its host, \
                 give that host's keys with --simulator",
            )),
            (Quote::Hardware(hardware), _) => {
                let mut collateral = self.collateral.clone();
                collateral.extend(hardware.collateral.clone());
                match hardware.platform {
                    Vendor::Amd => snp::authenticate(&hardware.quote.0, &collateral, &self.amd, at),
                    Vendor::Intel => tdx::authenticate(&hardware.quote.0, &collateral, at),
                }
            }
        }
    }

    /// The time at which to judge a quote that was made at `made`: then, unless the verifier has
    /// later collateral of Intel's, which holds only from when it was issued.
    pub fn time_for(&self, quote: &Quote, made: Timestamp) -> Timestamp {
        let own = self.collateral.intel.as_ref().filter(|_| quote.platform() == tdx::PLATFORM);
        own.and_then(tdx::issued_at).map_or(made, |issued| issued.max(made))
    }
}
