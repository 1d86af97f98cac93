//! Recordings of real hardware, which are kept outside the project.

use std::fs;
use std::path::Path;

use drp_tee::snp::{Authority, Product, Role, Roots};
use drp_tee::{Collateral, Kind, Quote, Verifier};
use drp_testkit::vectors;
use jiff::Timestamp;

/// Each quote with its collateral, a time at which that holds, and how much of it is signed.
const GENUINE: [(&str, &str, i64, usize); 8] = [
    ("snp/milan-virtee/report.bin", "vcek.der", 1775000000, 1184),
    ("snp/milan-google/report.bin", "vcek.der", 1775000000, 1184),
    ("snp/milan-vlek-trustee/report.bin", "vlek.der", 1750000000, 1184),
    ("snp/genoa-microsoft/report.bin", "vcek.der", 1775000000, 1184),
    ("snp/turin-microsoft/report.bin", "vcek.der", 1775000000, 1184),
    ("snp/milan-azure-vtpm-trustee/report.bin", "vcek.der", 1775000000, 1184),
    // The header and body, the signature and its key, and the quoting enclave's signed report.
    ("tdx/v4-phala/quote.bin", "collateral.json", 1751328000, 632 + 4 + 128 + 6 + 384 + 64 + 34),
    (
        "tdx/v5-phala-td15ex/quote.bin",
        "collateral.json",
        1792022400,
        939 + 4 + 128 + 6 + 384 + 64 + 34,
    ),
];

fn collateral(path: &Path) -> Collateral {
    Collateral::read(&fs::read(path).unwrap()).unwrap()
}

#[test]
fn no_signed_byte_can_be_changed() {
    let Some(set) = vectors("tee") else { return };
    let mut random = fastrand::Rng::with_seed(5);
    for (quote, with, at, signed) in GENUINE {
        let (path, at) = (set.join(quote), Timestamp::from_second(at).unwrap());
        let verifier =
            Verifier { collateral: collateral(&path.with_file_name(with)), ..Verifier::default() };
        let authenticate = |bytes| verifier.authenticate(&Quote::from_bytes(bytes)?, at);
        let original = fs::read(&path).unwrap();
        authenticate(original.clone()).unwrap();
        // A TDX quote states the type and length of its certification data outside any signature.
        let framing = signed - 488..signed - 482;
        for index in
            (0..signed).filter(|index| quote.starts_with("snp") || !framing.contains(index))
        {
            let mut changed = original.clone();
            changed[index] ^= random.u8(1..);
            let Err(error) = authenticate(changed) else { unreachable!("{quote}: byte {index}") };
            assert!(
                error.kind == Kind::InvalidSignature || quote.starts_with("tdx"),
                "{quote} {index}: {error}"
            );
        }
    }
}

#[test]
fn a_quote_that_is_cut_off_anywhere_is_said_to_be() {
    let Some(set) = vectors("tee") else { return };
    for (quote, ..) in GENUINE {
        let bytes = fs::read(set.join(quote)).unwrap();
        let read = |length: usize| Quote::from_bytes(bytes[..length].to_vec())?.unverified();
        let whole = (0..=bytes.len()).find(|&length| read(length).is_ok()).unwrap();
        assert!(bytes[whole..].iter().all(|&byte| byte == 0), "{quote} is whole at {whole}");
        for length in 0..whole {
            let error = read(length).unwrap_err();
            assert_eq!(error.kind, Kind::Truncated, "{quote} {length}: {error}");
            assert!(error.message.contains(&format!("cut off: it has {length} bytes")));
        }
    }
}

#[test]
fn damaged_collateral_is_refused_without_a_panic() {
    let Some(set) = vectors("tee") else { return };
    let mut random = fastrand::Rng::with_seed(6);
    for (quote, with, at, _) in [GENUINE[4], GENUINE[6]] {
        let (path, at) = (set.join(quote), Timestamp::from_second(at).unwrap());
        let (quote, original) = (
            Quote::from_bytes(fs::read(&path).unwrap()).unwrap(),
            fs::read(path.with_file_name(with)).unwrap(),
        );
        let authenticate = |bytes: &[u8]| {
            Verifier { collateral: Collateral::read(bytes)?, ..Verifier::default() }
                .authenticate(&quote, at)
        };
        let genuine = authenticate(&original).unwrap();
        for _ in 0..300 {
            let (mut changed, index) = (original.clone(), random.usize(..original.len() - 2));
            changed[index] ^= 1 << random.u8(..7);
            // Some bytes, such as those of a root that is pinned anyway, decide nothing.
            assert!(authenticate(&changed).ok().is_none_or(|claims| claims == genuine));
            assert!(authenticate(&original[..index]).is_err());
        }
    }
}

#[test]
fn the_pinned_keys_are_those_of_amds_certificates() {
    let Some(set) = vectors("tee/snp/roots") else { return };
    let mut published = Vec::new();
    for product in [Product::Milan, Product::Genoa, Product::Turin] {
        for role in [Role::Ark, Role::Ask, Role::Asvk] {
            let path = set.join(format!("{product}/{role:?}.pem").to_lowercase());
            if path.exists() {
                published.push(
                    Authority::new(product, role, &collateral(&path).certificates[0].0).unwrap(),
                );
            }
        }
    }
    assert_eq!(published.len(), 7);
    assert_eq!(Roots(published), Roots::default());
}

#[test]
fn each_report_leads_to_its_root_without_the_pinned_intermediate_keys() {
    let Some(set) = vectors("tee") else { return };
    for (index, product, issuer) in [
        (0, Product::Milan, "ask"),
        (2, Product::Milan, "asvk"),
        (3, Product::Genoa, "ask"),
        (4, Product::Turin, "ask"),
    ] {
        let (quote, with, at, _) = GENUINE[index];
        let published =
            |role| collateral(&set.join(format!("snp/roots/{product}/{role}.pem").to_lowercase()));
        let root = Authority::new(product, Role::Ark, &published("ark").certificates[0].0).unwrap();
        let mut verifier = Verifier { amd: Roots(vec![root]), ..Verifier::default() };
        verifier.collateral = collateral(&set.join(quote).with_file_name(with));
        let (quote, at) = (
            Quote::from_bytes(fs::read(set.join(quote)).unwrap()).unwrap(),
            Timestamp::from_second(at).unwrap(),
        );
        assert_eq!(verifier.authenticate(&quote, at).unwrap_err().kind, Kind::InvalidSignature);
        verifier.collateral.extend(published(issuer));
        assert_eq!(verifier.authenticate(&quote, at).unwrap().chain[0], format!("ARK-{product}"));
    }
}

#[test]
fn an_auditors_later_collateral_is_judged_at_its_own_time() {
    let Some(set) = vectors("tee/tdx/v4-phala") else { return };
    let quote = Quote::from_bytes(fs::read(set.join("quote.bin")).unwrap()).unwrap();
    let made = Timestamp::from_second(1751328000).unwrap();
    for (file, status) in
        [("collateral.json", "UpToDate"), ("collateral-2026-10.json", "OutOfDate")]
    {
        let verifier = Verifier { collateral: collateral(&set.join(file)), ..Verifier::default() };
        let claims = verifier.authenticate(&quote, verifier.time_for(&quote, made)).unwrap();
        assert_eq!(claims.tcb_status.unwrap(), status);
    }
}

#[test]
fn the_debug_and_migration_bits_of_a_tdx_quote_are_refused() {
    let Some(set) = vectors("tee/tdx/v4-phala") else { return };
    for (byte, bit, kind) in [
        (168, 0x01, Kind::DebugAllowed),
        (168, 0x10, Kind::DebugAllowed),
        (171, 0x20, Kind::MigrationAllowed),
    ] {
        let mut bytes = fs::read(set.join("quote.bin")).unwrap();
        bytes[byte] |= bit;
        let claims = Quote::from_bytes(bytes).unwrap().unverified().unwrap();
        assert_eq!(Verifier::default().policy.check(&claims, None).unwrap_err().kind, kind);
    }
}

#[test]
fn a_vcek_that_was_fetched_after_the_launch_serves_an_auditor() {
    let Some(set) = vectors("tee/snp/genoa-microsoft") else { return };
    let quote = Quote::from_bytes(fs::read(set.join("report.bin")).unwrap()).unwrap();
    let verifier =
        Verifier { collateral: collateral(&set.join("vcek.der")), ..Verifier::default() };
    let made = "2026-01-01T00:00:00Z".parse().unwrap();
    assert_eq!(verifier.authenticate(&quote, made).unwrap_err().kind, Kind::CollateralExpired);
    let at = verifier.time_for(&quote, made);
    assert_eq!(
        (at.to_string().as_str(), verifier.authenticate(&quote, at).is_ok()),
        ("2026-02-05T02:05:07Z", true)
    );
}

#[test]
fn of_several_sets_of_intels_the_one_for_the_platform_and_time_is_used() {
    let Some(set) = vectors("tee/tdx") else { return };
    let quote = Quote::from_bytes(fs::read(set.join("v4-phala/quote.bin")).unwrap()).unwrap();
    let mut verifier = Verifier::default();
    for file in [
        "v5-phala-outdated/collateral",
        "v4-phala/collateral",
        "v5-phala-td15ex/collateral",
        "v4-google-spr/collateral",
    ] {
        verifier.collateral.extend(collateral(&set.join(format!("{file}.json"))));
    }
    for (at, status) in [(1751328000, "UpToDate"), (1792022400, "OutOfDate")] {
        let claims = verifier.authenticate(&quote, Timestamp::from_second(at).unwrap()).unwrap();
        assert_eq!(claims.tcb_status.unwrap(), status);
    }
}
