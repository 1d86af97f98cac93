//! The keys of AMD's that are trusted, and the path from one to a report's certificate.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use serde::Deserialize;

use super::Product;
use crate::x509::Certificate;
use crate::{Error, Kind};

/// What a key of AMD's signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// The root signs the other two, and the CRL.
    Ark,
    /// VCEKs.
    Ask,
    /// VLEKs.
    Asvk,
}

/// A key of AMD's, with what its certificate says.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Authority {
    pub(super) product: Product,
    pub(super) role: Role,
    #[serde(with = "hex")]
    pub(super) serial: Vec<u8>,
    not_before: Timestamp,
    not_after: Timestamp,
    #[serde(with = "hex")]
    pub(super) key: Vec<u8>,
}

impl Authority {
    /// Takes a certificate, as DER, at its word.
    pub fn new(product: Product, role: Role, certificate: &[u8]) -> Result<Self, Error> {
        Ok(Self::of(product, role, &Certificate::read(certificate)?))
    }

    fn of(product: Product, role: Role, certificate: &Certificate) -> Self {
        let (not_before, not_after) = certificate.validity.clone().into_inner();
        let (serial, key) = (certificate.serial.clone(), certificate.key.clone());
        Self { product, role, serial, not_before, not_after, key }
    }

    /// The common name that AMD gives it.
    pub(super) fn name(&self) -> String {
        let prefix = match self.role {
            Role::Ark => "ARK",
            Role::Ask => "SEV",
            Role::Asvk => "SEV-VLEK",
        };
        format!("{prefix}-{}", self.product)
    }

    pub(super) fn validity(&self) -> RangeInclusive<Timestamp> {
        self.not_before..=self.not_after
    }
}

/// The trusted keys. By default they are AMD's three roots, with the intermediate keys that are
/// known to be theirs, so that a VCEK alone is enough collateral.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roots(pub Vec<Authority>);

impl Default for Roots {
    fn default() -> Self {
        Self(serde_json::from_str(include_str!("pinned.json")).expect("the tests read this table"))
    }
}

impl Roots {
    /// The root and the intermediate key above `leaf`. The latter may be among `others`.
    pub(crate) fn path_to(
        &self,
        leaf: &Certificate,
        others: &[Certificate],
    ) -> Result<(&Authority, Authority), Error> {
        let path = |root: &Authority| {
            let is_issuer = |known: &&Authority| {
                known.product == root.product
                    && known.role != Role::Ark
                    && leaf.signed.is_by(&known.key)
            };
            let given = |certificate: &Certificate| {
                let roles = [Role::Ask, Role::Asvk].into_iter();
                roles.map(|role| Authority::of(root.product, role, certificate)).find(|issuer| {
                    certificate.is_authority_named(&issuer.name())
                        && certificate.signed.is_by(&root.key)
                        && leaf.signed.is_by(&issuer.key)
                })
            };
            self.0.iter().find(is_issuer).cloned().or_else(|| others.iter().find_map(given))
        };
        let mut roots = self.0.iter().filter(|known| known.role == Role::Ark);
        roots.find_map(|root| Some((root, path(root)?))).ok_or_else(|| {
            Kind::InvalidSignature.because(
                "the report's certificate does not lead to a root of AMD's for Milan, Genoa or \
                 Turin; if it is a VLEK, `drpctl tee collateral` fetches the rest of its chain",
            )
        })
    }
}
