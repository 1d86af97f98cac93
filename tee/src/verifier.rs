//! Verifying a quote offline, at a given time.

use jiff::Timestamp;

use crate::{Claims, Collateral, Error, Hardware, Kind, Policy, Quote, Vendor, snp, tdx};

/// What quotes are verified with. By default that is the vendors' pinned roots and nothing else.
#[derive(Clone, Debug, Default)]
pub struct Verifier {
    /// AMD's keys. Intel's root is the one that `dcap-qvl` pins.
    pub amd: snp::Roots,
    /// The public key of a simulator. Without one, no simulated quote is accepted.
    pub simulator: Option<Vec<u8>>,
    /// Used with a quote's own collateral. Neither is trusted: both must lead to a root.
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
                let collateral = self.collateral_for(hardware);
                match hardware.platform {
                    Vendor::Amd => snp::authenticate(&hardware.quote.0, &collateral, &self.amd, at),
                    Vendor::Intel => tdx::authenticate(&hardware.quote.0, &collateral, at),
                }
            }
        }
    }

    /// The time at which to judge a quote that was made at `made`: then, or as soon after as its
    /// collateral holds. AMD may date a VCEK from when it was fetched, and the verifier's own lists
    /// of Intel's count even if they are later than the quote's.
    pub fn time_for(&self, quote: &Quote, made: Timestamp) -> Timestamp {
        let Quote::Hardware(hardware) = quote else { return made };
        let from = match hardware.platform {
            Vendor::Amd => snp::certified_from(&hardware.quote.0, &self.collateral_for(hardware)),
            Vendor::Intel => tdx::sets_for(&hardware.quote.0, &self.collateral)
                .into_iter()
                .map(|(issued, _)| issued)
                .max(),
        };
        from.map_or(made, |from| from.max(made))
    }

    fn collateral_for(&self, quote: &Hardware) -> Collateral {
        let mut collateral = self.collateral.clone();
        collateral.extend(quote.collateral.clone());
        collateral
    }
}
