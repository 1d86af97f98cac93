//! Asking the vendors' services for a quote's collateral. The caller does the HTTP, and must verify
//! the quote with the result before keeping it.

use std::collections::BTreeMap;

use dcap_qvl::QuoteCollateralV3;
use drp_protocol::digest::Digest;
use percent_encoding::percent_decode_str;
use serde_json::value::RawValue;

use crate::snp::report::Report;
use crate::snp::{Product, Roots};
use crate::{Collateral, Error, Hardware, Kind, Vendor, tdx};

/// AMD's key distribution service.
pub const AMD: &str = "https://kdsintf.amd.com";
/// Intel's provisioning certification service.
pub const INTEL: &str = "https://api.trustedservices.intel.com";
/// Intel serves this apart from the rest. A caching service has a route for it.
const INTEL_ROOT_CRL: &str = "https://certificates.trustedservices.intel.com/IntelSGXRootCA.der";

/// A successful response.
#[derive(Debug, Default)]
pub struct Answer {
    /// With their names in lower case.
    pub headers: BTreeMap<String, String>,
    /// The body.
    pub body: Vec<u8>,
}

/// Where to ask, and how.
pub struct Services<'a> {
    /// [`AMD`], or a mirror of it.
    pub amd: &'a str,
    /// [`INTEL`], or a caching service.
    pub intel: &'a str,
    /// Whether AMD's CRL is fetched too.
    pub with_crl: bool,
    /// Gets a URL.
    pub get: &'a dyn Fn(&str) -> Result<Answer, String>,
}

/// A name that is the same for all quotes that need the same collateral.
pub fn cache_key(quote: &Hardware) -> Result<Digest, Error> {
    Ok(Digest::of(match quote.platform {
        Vendor::Amd => {
            let report = Report::new(&quote.quote.0)?;
            report.signer()?.to_owned()
                + &vcek_path(&report, report.product().unwrap_or(Product::Milan))
        }
        Vendor::Intel => {
            let (fmspc, authority) = tdx::platform_of(&quote.quote.0)?;
            fmspc + authority
        }
    }))
}

impl Services<'_> {
    /// All that the quote needs. Of its own collateral, only the certificates are kept.
    pub fn fetch(&self, quote: &Hardware) -> Result<Collateral, Error> {
        match quote.platform {
            Vendor::Amd => self.for_snp(quote),
            Vendor::Intel => self.for_tdx(quote),
        }
    }

    fn for_snp(&self, quote: &Hardware) -> Result<Collateral, Error> {
        let report = Report::new(&quote.quote.0)?;
        let kind = report.signer()?.to_lowercase();
        let ask = |path: &str| {
            Collateral::read(&self.ask(self.amd, &format!("/{kind}/v1/{path}"))?.body).map_err(
                |error| {
                    missing(format_args!("the answer for {path} cannot be used: {}", error.message))
                },
            )
        };
        let signer_in = |collateral: &Collateral| {
            let (certificates, _) = collateral.parse_x509().ok()?;
            certificates
                .iter()
                .find(|leaf| report.is_signed_by(&leaf.key))?
                .product_name()
                .and_then(Product::named)
        };
        let mut collateral = Collateral::default();
        collateral.certificates.clone_from(&quote.collateral.certificates);
        let mut failures = Vec::new();
        // Where a report does not name its generation, each is tried.
        let candidates = report.product().map_or(Product::ALL.to_vec(), |named| vec![named]);
        for product in candidates.into_iter().filter(|_| kind == "vcek" && !report.is_chip_masked())
        {
            if signer_in(&collateral).is_none() {
                match ask(&vcek_path(&report, product)) {
                    Ok(found) if signer_in(&found).is_some() => collateral.extend(found),
                    Ok(_) => failures
                        .push(format!("the {product} VCEK that AMD has for it did not sign it")),
                    Err(error) => failures.push(error.message),
                }
            }
        }
        let product = signer_in(&collateral).ok_or_else(|| match failures.as_slice() {
 [] => missing("AMD gives a VLEK only to the cloud, and a VCEK only for a report with a chip id; get \
             the certificate from the host, and add it with --collateral"),
 _ => missing(failures.join("; ")),
})?;
        // The service limits how often it is asked.
        let (certificates, _) = collateral.parse_x509()?;
        if !certificates.iter().any(|leaf| {
            report.is_signed_by(&leaf.key) && Roots::default().path_to(leaf, &certificates).is_ok()
        }) {
            collateral.extend(ask(&format!("{product}/cert_chain"))?);
        }
        if self.with_crl {
            collateral.extend(ask(&format!("{product}/crl"))?);
        }
        Ok(collateral)
    }

    fn for_tdx(&self, quote: &Hardware) -> Result<Collateral, Error> {
        let (fmspc, authority) = tdx::platform_of(&quote.quote.0)?;
        let ask = |path: &str| self.ask(self.intel, path);
        let pck_crl = ask(&format!("/sgx/certification/v4/pckcrl?ca={authority}&encoding=der"))?;
        let tcb = ask(&format!("/tdx/certification/v4/tcb?fmspc={fmspc}"))?;
        let identity = ask("/tdx/certification/v4/qe/identity")?;
        let root_crl = match self.intel {
            INTEL => self.ask(INTEL_ROOT_CRL, "")?,
            _ => ask("/sgx/certification/v4/rootcacrl")?,
        };
        let (tcb_info, tcb_info_signature) = signed_member(&tcb, "tcbInfo")?;
        let (qe_identity, qe_identity_signature) = signed_member(&identity, "enclaveIdentity")?;
        // A caching service answers in hex.
        let der = |answer: Answer| hex::decode(answer.body.trim_ascii()).unwrap_or(answer.body);
        let mut collateral = Collateral::default();
        collateral.intel.push(QuoteCollateralV3 {
            pck_crl_issuer_chain: issuer_chain(&pck_crl, "pck-crl")?,
            tcb_info_issuer_chain: issuer_chain(&tcb, "tcb-info")?,
            qe_identity_issuer_chain: issuer_chain(&identity, "enclave-identity")?,
            root_ca_crl: der(root_crl),
            pck_crl: der(pck_crl),
            tcb_info,
            tcb_info_signature,
            qe_identity,
            qe_identity_signature,
            pck_certificate_chain: None,
        });
        Ok(collateral)
    }

    fn ask(&self, service: &str, path: &str) -> Result<Answer, Error> {
        let url = format!("{}{path}", service.trim_end_matches('/'));
        (self.get)(&url).map_err(|why| missing(format_args!("cannot get {url}: {why}")))
    }
}

fn vcek_path(report: &Report<'_>, product: Product) -> String {
    let (tcb, chip) = (report.reported_tcb(product), report.chip_id());
    let versions = product
        .versions()
        .iter()
        .map(|version| format!("{}={}", version.parameter, tcb[version.name]));
    format!(
        "{product}/{}?{}",
        hex::encode(&chip[..product.chip_id_length()]),
        Vec::from_iter(versions).join("&")
    )
}

/// A member exactly as it was signed, and the signature.
fn signed_member(answer: &Answer, name: &str) -> Result<(String, Vec<u8>), Error> {
    let read = || {
        let members: BTreeMap<&str, &RawValue> = serde_json::from_slice(&answer.body).ok()?;
        let signature = hex::decode(members.get("signature")?.get().trim_matches('"')).ok()?;
        Some((members.get(name)?.get().to_owned(), signature))
    };
    read().ok_or_else(|| missing(format_args!("the service's answer has no signed `{name}`")))
}

fn issuer_chain(answer: &Answer, of: &str) -> Result<String, Error> {
    let name = format!("{of}-issuer-chain");
    let header = answer.headers.get(&name).or(answer.headers.get(&format!("sgx-{name}")));
    let header =
        header.ok_or_else(|| missing(format_args!("the service's answer has no {name} header")))?;
    Ok(percent_decode_str(header).decode_utf8_lossy().into_owned())
}

fn missing(why: impl std::fmt::Display) -> Error {
    Kind::CollateralMissing.because(why)
}
