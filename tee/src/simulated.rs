//! The `simulated` platform: a real signature by a software key. It shows which daemon made a
//! quote to someone who trusts that host, and proves nothing about hardware.

use ring::rand::SystemRandom;
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _,
    UnparsedPublicKey,
};
use serde::{Deserialize, Serialize};

use crate::{Claims, Kind, claims};

/// The platform's name.
pub const PLATFORM: &str = claims::SIMULATED;

const VERSION: &str = "1";
const NOTICE: &str = "SIMULATED: signed by a software key; this is not evidence of any hardware";

/// A failure of the simulator.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The stored key is damaged.
    #[error("the simulator's key is not a PKCS#8 P-256 key")]
    Key,
    /// The operating system gave no random bytes.
    #[error("the system's random number generator failed")]
    Random,
}

/// A simulated quote. The signature covers its label, so the label cannot be taken off.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Quote {
    /// The format: "1".
    pub version: String,
    /// [`PLATFORM`].
    pub platform: String,
    /// Says in words that the quote is simulated.
    pub notice: String,
    /// [`Binding::report_data`](crate::binding::Binding::report_data).
    #[serde(with = "hex")]
    pub report_data: Vec<u8>,
    /// The software key, as an uncompressed point.
    #[serde(with = "hex")]
    pub public_key: Vec<u8>,
    /// ECDSA P-256 with SHA-256, as r‖s, over the four members above the key as they are written,
    /// joined by line feeds.
    #[serde(with = "hex")]
    pub signature: Vec<u8>,
}

impl Quote {
    pub(crate) fn claims(&self) -> Claims {
        Claims { platform: PLATFORM, report_data: self.report_data.clone(), ..Claims::default() }
    }

    /// The claims, if the simulator with this public key made the quote.
    pub(crate) fn authenticate(&self, public_key: &[u8]) -> Result<Claims, crate::Error> {
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, public_key);
        if (self.version.as_str(), self.platform.as_str()) != (VERSION, PLATFORM)
            || key.verify(self.message().as_bytes(), &self.signature).is_err()
        {
            return Err(
                Kind::InvalidSignature.because("the host's simulator did not make this quote")
            );
        }
        Ok(Claims { chain: vec!["a software key".to_owned()], ..self.claims() })
    }

    fn message(&self) -> String {
        [&self.version, &self.platform, &self.notice, &hex::encode(&self.report_data)]
            .map(String::as_str)
            .join("\n")
    }
}

/// Makes simulated quotes.
pub struct Simulator(EcdsaKeyPair);

impl Simulator {
    /// A new key, as PKCS#8 DER.
    pub fn generate_key() -> Result<Vec<u8>, Error> {
        let key =
            EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &SystemRandom::new());
        key.map(|key| key.as_ref().to_vec()).map_err(|_| Error::Random)
    }

    /// The simulator with this key.
    pub fn new(pkcs8: &[u8]) -> Result<Self, Error> {
        let key =
            EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8, &SystemRandom::new());
        key.map(Self).map_err(|_| Error::Key)
    }

    /// The public key, as an uncompressed point.
    pub fn public_key(&self) -> Vec<u8> {
        self.0.public_key().as_ref().to_vec()
    }

    /// A quote over `report_data`.
    pub fn quote(&self, report_data: &[u8]) -> Result<Quote, Error> {
        let mut quote = Quote {
            version: VERSION.to_owned(),
            platform: PLATFORM.to_owned(),
            notice: NOTICE.to_owned(),
            report_data: report_data.to_vec(),
            public_key: self.public_key(),
            signature: Vec::new(),
        };
        let signature = self.0.sign(&SystemRandom::new(), quote.message().as_bytes());
        quote.signature = signature.map_err(|_| Error::Random)?.as_ref().to_vec();
        Ok(quote)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quote(report_data: &[u8]) -> Quote {
        Simulator::new(&Simulator::generate_key().unwrap()).unwrap().quote(report_data).unwrap()
    }

    #[test]
    fn a_quote_holds_for_its_key_its_data_and_its_label() {
        let (made, other) = (quote(b"data"), quote(b"data"));
        assert_eq!(made.authenticate(&made.public_key).unwrap().report_data, b"data");
        assert!(made.authenticate(&other.public_key).is_err());
        let altered = Quote { report_data: b"else".to_vec(), ..made.clone() };
        assert!(altered.authenticate(&made.public_key).is_err());
        let unlabelled = Quote { notice: String::new(), ..made.clone() };
        assert!(unlabelled.authenticate(&made.public_key).is_err());
    }
}
