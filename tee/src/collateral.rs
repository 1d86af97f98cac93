//! What the vendors publish for verifying quotes, in the forms in which people have it.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use dcap_qvl::QuoteCollateralV3;
use drp_protocol::json;
use drp_protocol::text::{self, excerpt};
use drp_protocol::version::V1;
use rustls_pki_types::pem::{PemObject as _, SectionKind};
use serde::{Deserialize, Serialize};

use crate::x509::{Certificate, Crl};
use crate::{Error, Kind, certificate_table};

/// The most certificates, and the most CRLs. Each may cost a verifier several signatures.
const MAX_ITEMS: usize = 64;

/// Bytes. In JSON they are base64.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Bytes(pub Vec<u8>);

impl TryFrom<String> for Bytes {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        STANDARD.decode(text).map(Self)
    }
}

impl From<Bytes> for String {
    fn from(bytes: Bytes) -> Self {
        STANDARD.encode(bytes.0)
    }
}

/// Certificates and signed lists. None is trusted for being here.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Collateral {
    version: V1,
    /// AMD's certificates, as DER.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<Bytes>,
    /// AMD's revocation lists, as DER.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub crls: Vec<Bytes>,
    /// Intel's lists and their certificates: a set for each model of platform and time.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub intel: Vec<QuoteCollateralV3>,
}

impl Collateral {
    /// The largest file, in bytes.
    pub const MAX_BYTES: usize = 1 << 20;

    /// Reads this type's JSON, `dcap-qvl`'s JSON, certificates and CRLs as PEM, one as DER, or the
    /// certificate table of an SEV-SNP host.
    pub fn read(bytes: &[u8]) -> Result<Self, Error> {
        if bytes.len() > Self::MAX_BYTES {
            return Err(unreadable("it is larger than the limit of 1 MiB"));
        }
        let items = match text::decode(bytes) {
            Ok(text) if text.trim_start().starts_with('{') => return Self::from_json(&text),
            Ok(text) if text.contains("-----BEGIN") => from_pem(&text)?,
            _ if bytes.first() == Some(&0x30) => vec![bytes.to_vec()],
            _ => certificate_table::entries(bytes).filter(|found| !found.is_empty()).ok_or_else(|| {
                unreadable(
                    "it is not a certificate, a CRL, a certificate table or collateral in JSON; \
                     `drpctl tee collateral` fetches what a quote needs",
                )
            })?,
        };
        let mut collateral = Self::default();
        for der in items {
            match Certificate::read(&der) {
                Ok(_) => collateral.certificates.push(Bytes(der)),
                Err(_) if Crl::read(&der).is_ok() => collateral.crls.push(Bytes(der)),
                Err(error) => return Err(error),
            }
        }
        Ok(collateral)
    }

    /// Adds what this one lacks.
    pub fn extend(&mut self, other: Self) {
        fn add<T: PartialEq>(own: &mut Vec<T>, others: Vec<T>) {
            // One past the limit is enough to be refused.
            for item in others.into_iter().take(MAX_ITEMS + 1) {
                if !own.contains(&item) {
                    own.push(item);
                }
            }
        }
        add(&mut self.certificates, other.certificates);
        add(&mut self.crls, other.crls);
        add(&mut self.intel, other.intel);
    }

    pub(crate) fn parse_x509(&self) -> Result<(Vec<Certificate>, Vec<Crl>), Error> {
        if self.certificates.len().max(self.crls.len()) > MAX_ITEMS {
            return Err(unreadable(format_args!(
                "the collateral has more than the limit of {MAX_ITEMS} certificates or CRLs"
            )));
        }
        let certificates = self.certificates.iter().map(|der| Certificate::read(&der.0));
        let crls = self.crls.iter().map(|der| Crl::read(&der.0));
        Ok((certificates.collect::<Result<_, _>>()?, crls.collect::<Result<_, _>>()?))
    }

    fn from_json(text: &str) -> Result<Self, Error> {
        let value = json::parse(text).map_err(unreadable)?;
        let read = if value.get("tcb_info").is_some() {
            serde_json::from_value(value)
                .map(|intel| Self { intel: vec![intel], ..Self::default() })
        } else {
            serde_json::from_value(value)
        };
        read.map_err(|error| {
            unreadable(format_args!("it is not collateral: {}", excerpt(&error.to_string())))
        })
    }
}

fn from_pem(text: &str) -> Result<Vec<Vec<u8>>, Error> {
    let lines = String::from_iter(text.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]));
    let sections = <(SectionKind, Vec<u8>)>::pem_slice_iter(lines.as_bytes());
    match sections.map(|section| section.map(|(_, der)| der)).collect::<Result<Vec<_>, _>>() {
        Ok(items) if !items.is_empty() => Ok(items),
        _ => Err(unreadable("its PEM is damaged or cut off, or holds no certificate or CRL")),
    }
}

fn unreadable(why: impl std::fmt::Display) -> Error {
    Kind::Unreadable.because(why)
}
