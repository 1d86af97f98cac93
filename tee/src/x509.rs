//! AMD's certificates and CRLs. They are signed with RSA-PSS and SHA-384, and no other algorithm is
//! tried, whatever one says of itself.

use std::ops::RangeInclusive;

use der::asn1::{AnyRef, Ia5StringRef, ObjectIdentifier};
use der::{Decode as _, Reader as _, SliceReader};
use jiff::Timestamp;
use ring::signature::{RSA_PSS_2048_8192_SHA384, UnparsedPublicKey};
use x509_cert::crl::CertificateList;
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::time::Time;

use crate::Error;

pub const CHIP_ID: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.4");
const PRODUCT_NAME: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3704.1.2");

/// The signed part of a certificate or CRL as it was received, and the signature.
pub struct Signed {
    body: Vec<u8>,
    signature: Vec<u8>,
}

impl Signed {
    fn of(der: &[u8], signature: &[u8]) -> der::Result<Self> {
        let body = SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?;
        Ok(Self { body: body.to_vec(), signature: signature.to_vec() })
    }

    /// `key` is an `RSAPublicKey`.
    pub fn is_by(&self, key: &[u8]) -> bool {
        UnparsedPublicKey::new(&RSA_PSS_2048_8192_SHA384, key)
            .verify(&self.body, &self.signature)
            .is_ok()
    }
}

pub struct Certificate {
    pub signed: Signed,
    pub serial: Vec<u8>,
    pub validity: RangeInclusive<Timestamp>,
    pub key: Vec<u8>,
    parsed: x509_cert::Certificate,
}

impl Certificate {
    pub fn read(der: &[u8]) -> Result<Self, Error> {
        let parsed = x509_cert::Certificate::from_der(der)?;
        let body = parsed.tbs_certificate();
        Ok(Self {
            signed: Signed::of(der, parsed.signature().raw_bytes())?,
            serial: body.serial_number().as_bytes().to_vec(),
            validity: time(body.validity().not_before)..=time(body.validity().not_after),
            key: body.subject_public_key_info().subject_public_key.raw_bytes().to_vec(),
            parsed,
        })
    }

    /// Whether it may certify others, and has this common name.
    pub fn is_authority_named(&self, name: &str) -> bool {
        let body = self.parsed.tbs_certificate();
        body.subject().common_name().is_ok_and(|own| own.is_some_and(|own| own.value() == name))
            && matches!(body.get_extension(), Ok(Some((_, BasicConstraints { ca: true, .. }))))
    }

    /// Whether it is a VCEK or VLEK.
    pub fn is_endorsement(&self) -> bool {
        self.extension(PRODUCT_NAME).is_some()
    }

    pub fn product_name(&self) -> Option<&str> {
        Some(Ia5StringRef::from_der(self.extension(PRODUCT_NAME)?).ok()?.as_str())
    }

    pub fn small_integer(&self, oid: ObjectIdentifier) -> Option<u8> {
        u8::from_der(self.extension(oid)?).ok()
    }

    pub fn extension(&self, oid: ObjectIdentifier) -> Option<&[u8]> {
        let mut extensions = self.parsed.tbs_certificate().extensions()?.iter();
        Some(extensions.find(|extension| extension.extn_id == oid)?.extn_value.as_bytes())
    }
}

pub struct Crl {
    pub signed: Signed,
    pub next_update: Timestamp,
    pub serials: Vec<Vec<u8>>,
}

impl Crl {
    pub fn read(der: &[u8]) -> Result<Self, Error> {
        let CertificateList { tbs_cert_list: list, signature, .. }: CertificateList =
            CertificateList::from_der(der)?;
        let revoked = list.revoked_certificates.iter().flatten();
        Ok(Self {
            signed: Signed::of(der, signature.raw_bytes())?,
            next_update: time(list.next_update.unwrap_or(list.this_update)),
            serials: revoked.map(|entry| entry.serial_number.as_bytes().to_vec()).collect(),
        })
    }
}

pub fn time(time: Time) -> Timestamp {
    Timestamp::UNIX_EPOCH.checked_add(time.to_unix_duration()).unwrap_or(Timestamp::MAX)
}
