//! Who signed a token, and whether a trusted root vouches for them.

use std::time::Duration;

use der::asn1::{AnyRef, ObjectIdentifier, OctetStringRef};
use der::{Decode as _, Encode as _, Tag, Tagged as _};
use jiff::Timestamp;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use rustls_pki_types::pem::PemObject as _;
use rustls_pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use webpki::ring as with;
use x509_cert::Certificate;
use x509_cert::ext::pkix::{ExtendedKeyUsage, KeyUsage, SubjectKeyIdentifier};
use x509_cert::spki::AlgorithmIdentifierRef;

use super::asn1::{self, SignerInfo};
use super::sha512::EcdsaSha512;
use super::{Error, ID_SHA256, ID_SHA384, ID_SHA512, Token, hash_named, oid};

static TIME_STAMPING: ObjectIdentifier = oid("1.3.6.1.5.5.7.3.8");
const SIGNING_CERTIFICATE: ObjectIdentifier = oid("1.2.840.113549.1.9.16.2.12");
const SIGNING_CERTIFICATE_V2: ObjectIdentifier = oid("1.2.840.113549.1.9.16.2.47");
const RSA: ObjectIdentifier = oid("1.2.840.113549.1.1.1");
const RSA_SHA256: ObjectIdentifier = oid("1.2.840.113549.1.1.11");
const RSA_SHA384: ObjectIdentifier = oid("1.2.840.113549.1.1.12");
const RSA_SHA512: ObjectIdentifier = oid("1.2.840.113549.1.1.13");
const EC: ObjectIdentifier = oid("1.2.840.10045.2.1");
const ECDSA_SHA256: ObjectIdentifier = oid("1.2.840.10045.4.3.2");
const ECDSA_SHA384: ObjectIdentifier = oid("1.2.840.10045.4.3.3");
const ECDSA_SHA512: ObjectIdentifier = oid("1.2.840.10045.4.3.4");
const WITH_SHA512: [&dyn SignatureVerificationAlgorithm; 2] =
    [&EcdsaSha512::P256, &EcdsaSha512::P384];

/// The certificates that a verifier was given.
#[derive(Clone, Debug, Default)]
pub struct Authorities {
    roots: Vec<CertificateDer<'static>>,
    others: Vec<CertificateDer<'static>>,
}

impl Authorities {
    /// Trusts the certificates in `pem`. One may be an authority's own.
    pub fn new(pem: &str) -> Result<Self, String> {
        Ok(Self { roots: certificates(pem)?, others: Vec::new() })
    }

    /// Adds certificates that tokens may leave out. They are not trusted.
    pub fn add_untrusted(&mut self, pem: &str) -> Result<(), String> {
        self.others.extend(certificates(pem)?);
        Ok(())
    }

    /// Checks the token's signature and its signer, and returns the signer's name.
    pub(super) fn check_signer(&self, token: &Token<'_>, time: Timestamp) -> Result<String, Error> {
        let mut pool = self.others.clone();
        for certificate in &token.certificates {
            pool.push(certificate.to_der()?.into());
        }
        let (hash, named) = signing_certificate(token)?;
        let mut candidates = pool.iter().chain(&self.roots);
        let der = candidates
            .find(|der| digest(hash, der).as_ref() == named)
            .ok_or(Error::NoCertificate)?;
        let certificate = Certificate::from_der(der)?;
        let broken = |error: webpki::Error| match error {
            webpki::Error::UnsupportedCriticalExtension => {
                Error::Unsupported("a certificate with an unusual critical extension".to_owned())
            }
            _ => Error::Chain(format!("{error:?}")),
        };
        let signer = webpki::EndEntityCert::try_from(der).map_err(broken)?;

        let signed = AnyRef::new(Tag::Set, token.signer.signed_attributes)?.to_der()?;
        let signature = token.signer.signature.as_bytes();
        let holds = |&algorithm| signer.verify_signature(algorithm, &signed, signature).is_ok();
        if !algorithms(&token.signer)?.iter().any(holds)
            || !identifies(token.signer.id, &certificate)?
        {
            return Err(Error::Signature);
        }
        check_usage(&certificate)?;

        let (body, at) =
            (certificate.tbs_certificate(), Duration::from_secs(time.as_second().max(0) as u64));
        if self.roots.contains(der) {
            let validity = body.validity();
            if !(validity.not_before.to_unix_duration()..=validity.not_after.to_unix_duration())
                .contains(&at)
            {
                return Err(Error::Chain("it was not valid then".to_owned()));
            }
        } else {
            let anchors =
                self.roots.iter().filter_map(|root| webpki::anchor_from_trusted_cert(root).ok());
            let anchors: Vec<_> = anchors.collect();
            // `webpki` does not look at an issuer's key usage.
            let issuers: Vec<_> = pool.iter().filter(|der| may_issue(der)).cloned().collect();
            let (at, usage) = (
                UnixTime::since_unix_epoch(at),
                webpki::KeyUsage::required_if_present(TIME_STAMPING.as_bytes()),
            );
            signer
                .verify_for_usage(
                    &[webpki::ALL_VERIFICATION_ALGS, &WITH_SHA512].concat(),
                    &anchors,
                    &issuers,
                    at,
                    usage,
                    None,
                    None,
                )
                .map_err(broken)?;
        }
        Ok(body.subject().to_string())
    }
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let lines: String = pem.split(['\r', '\n']).flat_map(|line| [line.trim(), "\n"]).collect();
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(lines.as_bytes()).collect();
    let found = found.map_err(|error| format!("its PEM is damaged: {error}"))?;
    if found.is_empty() {
        return Err("it holds no `-----BEGIN CERTIFICATE-----`; `openssl x509 -inform der` \
                    converts one in DER"
            .to_owned());
    }
    Ok(found)
}

/// The hash by which the signed attributes name the signer's certificate (RFC 2634, RFC 5035).
fn signing_certificate<'a>(
    token: &Token<'a>,
) -> Result<(&'static ring::digest::Algorithm, &'a [u8]), Error> {
    let (default, attribute) = match token.attribute(SIGNING_CERTIFICATE_V2)? {
        Some(attribute) => (&SHA256, Some(attribute)),
        None => (&SHA1_FOR_LEGACY_USE_ONLY, token.attribute(SIGNING_CERTIFICATE)?),
    };
    let attribute =
        attribute.ok_or_else(|| Error::Malformed("it names no signing certificate".to_owned()))?;
    let ([list], _) = asn1::fields(attribute)?;
    let ([id], _) = asn1::fields(list)?;
    let (algorithm, hash) = match asn1::fields(id)? {
        ([name], rest) if name.tag() == Tag::Sequence && !rest.is_empty() => {
            (hash_named(name.decode_as::<AlgorithmIdentifierRef<'_>>()?.oid)?, rest[0])
        }
        ([hash], _) => (default, hash),
    };
    Ok((algorithm, hash.decode_as::<&OctetStringRef>()?.as_bytes()))
}

/// Whether a `SignerIdentifier` is this certificate's.
fn identifies(id: AnyRef<'_>, certificate: &Certificate) -> Result<bool, Error> {
    let body = certificate.tbs_certificate();
    if id.tag() == Tag::Sequence {
        let ([issuer, serial], _) = asn1::fields(id)?;
        return Ok(issuer.decode_as::<x509_cert::name::Name>()? == *body.issuer()
            && serial.value() == body.serial_number().as_bytes());
    }
    let own = body.get_extension::<SubjectKeyIdentifier>()?;
    Ok(own.is_some_and(|(_, own)| own.0.as_bytes() == id.value()))
}

/// Section 2.3 of RFC 3161: timestamping is the one extended usage, and is critical.
fn check_usage(certificate: &Certificate) -> Result<(), Error> {
    let body = certificate.tbs_certificate();
    let is_dedicated = body.get_extension()? == Some((true, ExtendedKeyUsage(vec![TIME_STAMPING])));
    let may_sign = body
        .get_extension::<KeyUsage>()?
        .is_none_or(|(_, usage)| usage.digital_signature() || usage.non_repudiation());
    if is_dedicated && may_sign { Ok(()) } else { Err(Error::KeyUsage) }
}

fn may_issue(der: &[u8]) -> bool {
    let usage = Certificate::from_der(der)
        .and_then(|issuer| issuer.tbs_certificate().get_extension::<KeyUsage>());
    usage.is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.key_cert_sign()))
}

/// What the signature may be. The signer's key decides between the curves.
fn algorithms(
    signer: &SignerInfo<'_>,
) -> Result<Vec<&'static dyn SignatureVerificationAlgorithm>, Error> {
    Ok(match (signer.algorithm.oid, signer.digest.oid) {
        (RSA | RSA_SHA256, ID_SHA256) => vec![with::RSA_PKCS1_2048_8192_SHA256],
        (RSA | RSA_SHA384, ID_SHA384) => vec![with::RSA_PKCS1_2048_8192_SHA384],
        (RSA | RSA_SHA512, ID_SHA512) => vec![with::RSA_PKCS1_2048_8192_SHA512],
        (EC | ECDSA_SHA256, ID_SHA256) => vec![with::ECDSA_P256_SHA256, with::ECDSA_P384_SHA256],
        (EC | ECDSA_SHA384, ID_SHA384) => vec![with::ECDSA_P256_SHA384, with::ECDSA_P384_SHA384],
        (EC | ECDSA_SHA512, ID_SHA512) => WITH_SHA512.to_vec(),
        (algorithm, hash) => {
            return Err(Error::Unsupported(format!(
                "the algorithm {algorithm} with the hash {hash}"
            )));
        }
    })
}
