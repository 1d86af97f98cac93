//! AMD SEV-SNP. A report is signed by a key of the chip (VCEK) or of the cloud (VLEK), which an
//! intermediate key (ASK or ASVK) certifies, under one root (ARK) for each generation.

mod product;
pub(crate) mod report;
mod roots;

use jiff::Timestamp;

pub use self::product::Product;
use self::report::Report;
pub use self::roots::{Authority, Role, Roots};
use crate::x509::{self, Certificate, Crl};
use crate::{Claims, Collateral, Error, Kind};

/// The platform's name.
pub const PLATFORM: &str = "amd-sev-snp";
/// The length of a report.
pub const REPORT_LENGTH: usize = 1184;

/// Whether this is a report, or the start of one.
pub(crate) fn is_report(bytes: &[u8]) -> bool {
    bytes.len() == REPORT_LENGTH || matches!(bytes, [2..=5, 0, 0, 0, ..])
}

pub(crate) fn unverified(bytes: &[u8]) -> Result<Claims, Error> {
    let report = Report::new(bytes)?;
    // Reports that name no product are from those that lay versions out as Milan does.
    report.claims(report.product().unwrap_or(Product::Milan))
}

/// The signature comes first, so nothing in a report is interpreted before it is known to be whole.
pub(crate) fn authenticate(
    bytes: &[u8],
    collateral: &Collateral,
    roots: &Roots,
    at: Timestamp,
) -> Result<Claims, Error> {
    let (report, (certificates, crls)) = (Report::new(bytes)?, collateral.parse_x509()?);
    let with = |leaf: &Certificate| {
        let (root, issuer) = roots.path_to(leaf, &certificates)?;
        let claims = report.claims(root.product)?;
        check_endorsement(&report, &claims, leaf, &issuer)?;
        let names = [root.name(), issuer.name(), report.signer()?.to_owned()];
        for (name, validity) in
            names.iter().zip([root.validity(), issuer.validity(), leaf.validity.clone()])
        {
            if !validity.contains(&at) {
                return Err(Kind::CollateralExpired.because(format_args!(
                    "the {name} certificate holds from {} until {}, and the time is {at:.0}; get \
                     a current one, or give the quote's time with --at",
                    validity.start(),
                    validity.end()
                )));
            }
        }
        let revocation_checked = check_revocation(root, &issuer, leaf, &crls, roots, at)?;
        Ok(Claims { chain: names.to_vec(), revocation_checked, ..claims })
    };
    // A key may have been certified more than once.
    let signers = certificates.iter().filter(|leaf| report.is_signed_by(&leaf.key));
    signers.map(with).reduce(Result::or).unwrap_or_else(|| Err(unsigned(&certificates)))
}

/// When the earliest certificate of the report's signer begins.
pub(crate) fn certified_from(bytes: &[u8], collateral: &Collateral) -> Option<Timestamp> {
    let (report, (certificates, _)) = (Report::new(bytes).ok()?, collateral.parse_x509().ok()?);
    certificates
        .iter()
        .filter(|leaf| report.is_signed_by(&leaf.key))
        .map(|leaf| *leaf.validity.start())
        .min()
}

fn unsigned(certificates: &[Certificate]) -> Error {
    if certificates.iter().any(Certificate::is_endorsement) {
        Kind::InvalidSignature.because(
            "the report was changed after it was signed, or the certificate is for another chip \
             or firmware; `drpctl tee collateral` fetches the one that it names",
        )
    } else {
        Kind::CollateralMissing.because(
            "the report's VCEK or VLEK certificate is needed; give it with --collateral, or fetch \
             it with `drpctl tee collateral`",
        )
    }
}

/// Whoever has extracted the key of old firmware can sign any report with it, so the versions that
/// a report states count only if they are the certificate's.
fn check_endorsement(
    report: &Report<'_>,
    claims: &Claims,
    leaf: &Certificate,
    issuer: &Authority,
) -> Result<(), Error> {
    let (product, is_vcek) = (issuer.product, issuer.role == Role::Ask);
    let chip = leaf.extension(x509::CHIP_ID).unwrap_or_default();
    let (stated_chip, masked) =
        (&report.chip_id()[..product.chip_id_length()], report.is_chip_masked());
    let differing = product
        .versions()
        .iter()
        .find(|version| leaf.small_integer(version.oid) != claims.tcb.get(version.name).copied());
    let what = if is_vcek != (report.signer()? == "VCEK") {
        "kind of key".to_owned()
    } else if leaf.product_name().and_then(Product::named) != Some(product)
        || report.product().is_some_and(|its| its != product)
    {
        "generation of processor".to_owned()
    } else if is_vcek && !masked && chip != stated_chip {
        "chip id".to_owned()
    } else if let Some(version) = differing {
        format!("{} version", version.name)
    } else {
        return Ok(());
    };
    Err(Kind::CertificateMismatch
        .because(format_args!("the report states another {what} than its certificate has")))
}

/// Says whether a current CRL of the root was consulted. One that was issued after `at` counts too.
fn check_revocation(
    root: &Authority,
    issuer: &Authority,
    leaf: &Certificate,
    crls: &[Crl],
    roots: &Roots,
    at: Timestamp,
) -> Result<bool, Error> {
    let mut next_update = None;
    for crl in crls {
        let (serial, name) = if crl.signed.is_by(&root.key) {
            next_update = next_update.max(Some(crl.next_update));
            (&issuer.serial, issuer.name())
        } else if crl.signed.is_by(&issuer.key) {
            (&leaf.serial, "report's".to_owned())
        } else if roots.0.iter().any(|other| crl.signed.is_by(&other.key)) {
            continue;
        } else {
            return Err(
                Kind::InvalidSignature.because("a CRL is not signed by AMD; fetch it again")
            );
        };
        if crl.serials.contains(serial) {
            return Err(
                Kind::Revoked.because(format_args!("AMD has revoked the {name} certificate"))
            );
        }
    }
    match next_update {
        Some(due) if due < at => Err(Kind::CollateralExpired.because(format_args!(
            "the CRL held until {due}, and the time is {at:.0}; fetch a current one with `drpctl \
             tee collateral`"
        ))),
        _ => Ok(next_update.is_some()),
    }
}
