//! Intel TDX. `dcap-qvl` checks a quote's signatures, its collateral and its TCB level against
//! Intel's root, and leaves it to its caller to refuse a TCB that is out of date.

use dcap_qvl::quote::{Quote, TDReport10};
use dcap_qvl::verify::QuoteVerifier;
use dcap_qvl::{QuoteCollateralV3, intel};
use der::Decode as _;
use drp_protocol::text::excerpt;
use jiff::Timestamp;
use serde_json::Value;
use x509_cert::crl::CertificateList;

use crate::{Claims, Collateral, Error, Kind, Versions, x509};

/// The platform's name.
pub const PLATFORM: &str = "intel-tdx";
/// The TCB statuses that an auditor may choose to accept.
pub const STATUSES: [&str; 7] = [
    "SWHardeningNeeded",
    "ConfigurationNeeded",
    "ConfigurationAndSWHardeningNeeded",
    "OutOfDate",
    "OutOfDateConfigurationNeeded",
    "TDRelaunchAdvised",
    "TDRelaunchAdvisedConfigurationNeeded",
];

const HEADER: usize = 48;
const BODY_OF_VERSION_4: usize = 584;
/// Debugging, and the three kinds of profiling.
const UNDER_DEBUG: u64 = 0x71;
const MIGRATABLE: u64 = 1 << 29;

/// Whether this is a quote, or the start of one: it names ECDSA P-256, and TDX.
pub(crate) fn is_quote(bytes: &[u8]) -> bool {
    matches!(bytes, [_, _, 2, 0, 0x81, ..] | [4 | 5, 0, 2, 0])
}

/// The parser cannot tell a quote that is cut off from one that is damaged, so that comes first.
pub(crate) fn parse(bytes: &[u8]) -> Result<Quote, Error> {
    let cut_off = |needs: usize| Error::truncated("TDX quote", bytes.len(), needs);
    // The position after a length, and after as many bytes as it counts.
    let skip = |at: usize| {
        let length = bytes
            .get(at..)
            .and_then(<[u8]>::first_chunk)
            .ok_or_else(|| cut_off(at.saturating_add(4)))?;
        Ok::<_, Error>((at + 4).saturating_add(u32::from_le_bytes(*length) as usize))
    };
    let end = match bytes {
        [4, 0, ..] => skip(HEADER + BODY_OF_VERSION_4)?,
        [5, 0, ..] => skip(skip(HEADER + 2)?)?,
        _ => {
            return Err(Kind::Unreadable.because(
                "this release reads TDX quotes of versions 4 and 5, and this is neither",
            ));
        }
    };
    Quote::parse(bytes.get(..end).ok_or_else(|| cut_off(end))?).map_err(|error| {
        Kind::Unreadable.because(format_args!("the TDX quote is damaged: {error:#}"))
    })
}

pub(crate) fn unverified(bytes: &[u8]) -> Result<Claims, Error> {
    let quote = parse(bytes)?;
    let report = quote.report.as_td10();
    report.map(claims).ok_or_else(|| Kind::Unreadable.because("it is the quote of an SGX enclave"))
}

pub(crate) fn authenticate(
    bytes: &[u8],
    collateral: &Collateral,
    at: Timestamp,
) -> Result<Claims, Error> {
    let claims = unverified(bytes)?;
    // The latest for this platform that had been issued. Any other serves to say what is wrong.
    let sets = sets_for(bytes, collateral);
    let latest = sets
        .iter()
        .filter(|(issued, _)| *issued <= at)
        .max_by_key(|(issued, _)| issued)
        .or(sets.first());
    let mut collateral =
        latest.map(|&(_, set)| set).or(collateral.intel.first()).cloned().ok_or_else(|| {
            Kind::CollateralMissing.because(
            "Intel's collateral for the quote is needed; give it with --collateral, or fetch it \
             with `drpctl tee collateral`",
        )
        })?;
    // A chain in the collateral would take the place of the quote's, and may be another machine's.
    if parse(bytes)?.raw_cert_chain().is_ok() {
        collateral.pck_certificate_chain = None;
    }
    // Debugging is refused by the policy, as on every platform.
    let verifier = QuoteVerifier::new_prod().allow_debug(true);
    let verified = verifier
        .verify(bytes, &collateral, at.as_second().try_into().unwrap_or(0))
        .map_err(|error| explain(&format!("{error:#}"), &collateral, at))?;
    Ok(Claims {
        chain: ["Intel SGX Root CA", "PCK", "quoting enclave"].map(str::to_owned).to_vec(),
        revocation_checked: true,
        tcb_status: Some(verified.status),
        advisories: verified.advisory_ids,
        ..claims
    })
}

fn claims(report: &TDReport10) -> Claims {
    let attributes = u64::from_le_bytes(report.td_attributes);
    let registers = [
        ("measurement", report.mr_td),
        ("mrconfigid", report.mr_config_id),
        ("rtmr0", report.rt_mr0),
        ("rtmr1", report.rt_mr1),
        ("rtmr2", report.rt_mr2),
        ("rtmr3", report.rt_mr3),
    ];
    Claims {
        platform: PLATFORM,
        report_data: report.report_data.to_vec(),
        launch_measurement: registers
            .map(|(name, value)| (name.to_owned(), hex::encode(value)))
            .into(),
        debug: attributes & UNDER_DEBUG != 0,
        migration: attributes & MIGRATABLE != 0,
        tcb: Versions::from([("module".to_owned(), report.tee_tcb_svn[0])]),
        ..Claims::default()
    }
}

/// The library's errors are only text. Whichever kind one is taken for, the quote is refused.
fn explain(error: &str, collateral: &QuoteCollateralV3, at: Timestamp) -> Error {
    let lower = error.to_lowercase();
    let says = |words: &[&str]| words.iter().any(|word| lower.contains(word));
    let (kind, remedy) = if says(&["expired", "in the future", "notvalidyet"]) {
        let date = |member| date_in(&collateral.tcb_info, member).unwrap_or_default();
        let remedy = format!(
            "the TCB info holds from {} until {}, and the time is {at:.0}; fetch current collateral \
             with `drpctl tee collateral`, or give the quote's time with --at",
            date("issueDate"),
            date("nextUpdate")
        );
        (Kind::CollateralExpired, remedy)
    } else if says(&["revoked"]) {
        (Kind::Revoked, "use another host".to_owned())
    } else if says(&["tcb level", "below minimum"]) {
        (
            Kind::TcbNotAccepted,
            "its firmware is older than any that Intel rates; have it updated".to_owned(),
        )
    } else if says(&["fmspc", "non-tdx"]) {
        (
            Kind::CertificateMismatch,
            "the collateral is for another platform; fetch the quote's own".to_owned(),
        )
    } else if says(&["migration"]) {
        (Kind::MigrationAllowed, "launch the guest with migration off".to_owned())
    } else if says(&["td attributes", "servtd", "service td", "sept_ve"]) {
        (Kind::UnsafeConfiguration, "launch the guest with Intel's default attributes".to_owned())
    } else {
        (Kind::InvalidSignature, "it or its collateral was changed, or is not Intel's".to_owned())
    };
    kind.because(format_args!("the TDX quote is refused ({}); {remedy}", excerpt(error)))
}

/// The platform's model (FMSPC), and the authority that certified its key.
pub(crate) fn platform_of(bytes: &[u8]) -> Result<(String, &'static str), Error> {
    let quote = parse(bytes)?;
    let read = intel::quote_fmspc(&quote)
        .and_then(|fmspc| Ok((hex::encode_upper(fmspc), intel::quote_ca(&quote)?.as_id_str())));
    read.map_err(|error| {
        Kind::Unreadable.because(format_args!("the quote has no PCK certificate: {error:#}"))
    })
}

/// The sets that say that they are for the quote's platform, each with when it was issued.
pub(crate) fn sets_for<'a>(
    bytes: &[u8],
    collateral: &'a Collateral,
) -> Vec<(Timestamp, &'a QuoteCollateralV3)> {
    let model = platform_of(bytes).ok().map(|(fmspc, _)| fmspc);
    let is_for_it = |set: &&QuoteCollateralV3| {
        member_of(&set.tcb_info, "fmspc").map(|its| its.to_uppercase()) == model
    };
    collateral
        .intel
        .iter()
        .filter(is_for_it)
        .filter_map(|set| Some((issued_at(set)?, set)))
        .collect()
}

/// The first time at which all of a set had been issued.
fn issued_at(collateral: &QuoteCollateralV3) -> Option<Timestamp> {
    let of_crl = |der: &Vec<u8>| {
        let crl: CertificateList = CertificateList::from_der(der).ok()?;
        Some(x509::time(crl.tbs_cert_list.this_update))
    };
    let lists =
        [&collateral.tcb_info, &collateral.qe_identity].map(|list| date_in(list, "issueDate"));
    lists.into_iter().chain([&collateral.pck_crl, &collateral.root_ca_crl].map(of_crl)).max()?
}

fn date_in(list: &str, name: &str) -> Option<Timestamp> {
    member_of(list, name)?.parse().ok()
}

fn member_of(list: &str, name: &str) -> Option<String> {
    Some(serde_json::from_str::<Value>(list).ok()?[name].as_str()?.to_owned())
}
