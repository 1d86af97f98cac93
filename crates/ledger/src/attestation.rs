//! What a host says of itself before a receipt is signed: its keys and its measurement, under a
//! fresh quote.

use drp_protocol::json;
use drp_protocol::receipt::TeeMeasurement;
use drp_tee::binding::{Binding, Measurement, NO_MODEL};
use drp_tee::{Claims, Error, Kind, Quote, Verifier};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::bundle::HostKeys;

/// A host's answer to a nonce. It serves an auditor as the host's keys too.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Attestation {
    /// Its public keys, and the format's version.
    #[serde(flatten)]
    pub keys: HostKeys,
    /// The platform that made the quote.
    pub platform: String,
    /// The digest of `drpd`, in hex.
    pub verifier_hash: String,
    /// Its measurement with no model, in hex.
    pub mrenclave: String,
    /// The nonce.
    #[serde(with = "hex")]
    pub nonce: Vec<u8>,
    /// Binds all of the above.
    pub quote: Quote,
}

impl Attestation {
    /// What a quote over these must hold.
    pub fn report_data(keys: &HostKeys, mrenclave: &str, nonce: &[u8]) -> [u8; 64] {
        let (keys, nonce) = (json::digest(&json::value(keys)), &hex::encode(nonce));
        Binding::Attestation { mrenclave, keys, nonce }.report_data()
    }

    /// Checks that the quote, whose `claims` these are, is over this attestation and `nonce`.
    pub fn check_binding(&self, claims: &Claims, nonce: Option<&[u8]>) -> Result<(), Error> {
        let cause = if nonce.is_some_and(|nonce| nonce != self.nonce) {
            "the attestation answers another nonce, so it may be old; ask the host again"
        } else if self.platform != claims.platform
            || self.mrenclave != self.mrenclave_with(NO_MODEL)
            || claims.report_data != Self::report_data(&self.keys, &self.mrenclave, &self.nonce)
        {
            "the quote is not over this attestation's keys, measurement and nonce; ask the host again"
        } else {
            return Ok(());
        };
        Err(Kind::ReportDataMismatch.because(cause))
    }

    /// The claims of the quote, if it is accepted and binds the rest. A simulated one is signed by
    /// a key in the attestation itself, so it shows only that nothing was garbled.
    pub fn verify(
        &self,
        verifier: &Verifier,
        nonce: Option<&[u8]>,
        at: Timestamp,
    ) -> Result<Claims, Error> {
        let verifier =
            Verifier { simulator: Some(self.keys.simulator_key.clone()), ..verifier.clone() };
        let claims = verifier.authenticate(&self.quote, at)?;
        verifier.policy.check(&claims, None)?;
        self.check_binding(&claims, nonce).map(|()| claims)
    }

    /// What holds a receipt to this host, whose quote has these `claims`, with this model.
    pub fn pin(&self, claims: &Claims, model_hash: &str) -> TeeMeasurement {
        TeeMeasurement {
            expected_mrenclave: self.mrenclave_with(model_hash),
            platform: Some(self.platform.clone()),
            verifier_hash: Some(self.verifier_hash.clone()),
            model_hash: Some(model_hash.to_owned()),
            launch_measurement: claims.launch_measurement.clone(),
            daemon_key: Some(self.keys.daemon_key.thumbprint()),
            enforced_at: None,
        }
    }

    fn mrenclave_with(&self, model_hash: &str) -> String {
        Measurement { platform: &self.platform, verifier_hash: &self.verifier_hash, model_hash }
            .mrenclave()
    }
}
