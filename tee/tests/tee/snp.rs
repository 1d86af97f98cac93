//! What no recording shows: reports and certificates that are signed, and wrong.

use std::sync::LazyLock;

use drp_tee::fetch::{Answer, Services};
use drp_tee::{Claims, Collateral, Error, Hardware, Kind, Policy, Quote, Vendor, Verifier};
use drp_testkit::Chip;
use jiff::{SignedDuration, Timestamp};

pub static CHIP: LazyLock<Chip> = LazyLock::new(Chip::generate);
const DATA: [u8; 64] = [7; 64];

fn verify(changes: &[(usize, &[u8])], files: &[&[u8]], days: i64) -> Result<Claims, Error> {
    let mut verifier = CHIP.verifier();
    files.iter().for_each(|file| verifier.collateral.extend(Collateral::read(file).unwrap()));
    let quote = Quote::from_bytes(CHIP.report(&DATA, changes))?;
    verifier.verify(&quote, &DATA, Timestamp::now() + SignedDuration::from_hours(24 * days))
}

#[track_caller]
fn assert_refused(outcome: Result<Claims, Error>, kind: Kind, words: &str) {
    let error = outcome.unwrap_err();
    assert!(error.kind == kind && error.message.contains(words), "wanted {kind} {words}: {error}");
}

#[test]
fn only_a_trusted_root_counts() {
    let claims = verify(&[], &[&CHIP.table()], 0).unwrap();
    assert_eq!(claims.chain, ["ARK-Milan", "SEV-Milan", "VCEK"]);
    assert!(!claims.revocation_checked);
    let with_root =
        Verifier { collateral: Collateral::read(&CHIP.ark).unwrap(), ..Verifier::default() };
    assert_refused(
        with_root.verify(&CHIP.quote(&DATA, &[]), &DATA, Timestamp::now()),
        Kind::InvalidSignature,
        "root of AMD's",
    );
    for issuer in [CHIP.intermediate("SEV-Milan", false), CHIP.intermediate("SEV-Genoa", true)] {
        assert_refused(
            verify(&[], &[&CHIP.vcek, &issuer], 0),
            Kind::InvalidSignature,
            "root of AMD's",
        );
    }
    assert_refused(verify(&[], &[&CHIP.ask], 0), Kind::CollateralMissing, "VCEK or VLEK");
}

#[test]
fn what_a_report_states_must_be_what_is_certified_and_safe() {
    let cases: [(usize, &[u8], Kind, &str); _] = [
        (0x0a, &[0x0b], Kind::DebugAllowed, "debugging off"),
        (0x0a, &[0x07], Kind::MigrationAllowed, "migration off"),
        (0x30, &[0xff; 4], Kind::UnsafeConfiguration, "the host asked"),
        (0x48, &[1 << 2], Kind::CertificateMismatch, "kind of key"),
        (0x48, &[7 << 2], Kind::InvalidSignature, "not signed"),
        (0x50, &[8], Kind::ReportDataMismatch, "something else"),
        (0x180, &[4], Kind::CertificateMismatch, "bootloader version"),
        (0x181, &[1], Kind::CertificateMismatch, "tee version"),
        (0x186, &[25], Kind::CertificateMismatch, "snp version"),
        (0x187, &[255], Kind::CertificateMismatch, "microcode version"),
        (0x189, &[0x11], Kind::CertificateMismatch, "generation"),
        (0x1df, &[0], Kind::CertificateMismatch, "chip id"),
        (0, &[6], Kind::Unreadable, "version 6"),
    ];
    for (offset, bytes, kind, words) in cases {
        assert_refused(verify(&[(offset, bytes)], &[&CHIP.table()], 0), kind, words);
    }
    assert_refused(
        verify(&[], &[&CHIP.leaf(("Milan", "Turin")), &CHIP.ask], 0),
        Kind::CertificateMismatch,
        "generation",
    );
    verify(&[(0x1a0, &[0; 64])], &[&CHIP.table()], 0).unwrap();
    let as_vlek =
        verify(&[(0x48, &[1 << 2])], &[&CHIP.vcek, &CHIP.intermediate("SEV-VLEK-Milan", true)], 0);
    assert_eq!(as_vlek.unwrap().chain[2], "VLEK");
}

#[test]
fn certificates_and_crls_hold_for_a_time() {
    let (table, of_another) = (CHIP.table(), CHIP.crl(9));
    for days in [-1, 31] {
        assert_refused(
            verify(&[], &[&table], days),
            Kind::CollateralExpired,
            "certificate holds from",
        );
    }
    assert!(verify(&[], &[&table, &of_another], 0).unwrap().revocation_checked);
    assert_refused(
        verify(&[], &[&table, &of_another], 2),
        Kind::CollateralExpired,
        "the CRL held until",
    );
    assert_refused(
        verify(&[], &[&table, &of_another, &CHIP.crl(2)], 0),
        Kind::Revoked,
        "SEV-Milan",
    );
    assert_refused(
        verify(&[], &[&table, &Chip::generate().crl(9)], 0),
        Kind::InvalidSignature,
        "CRL is not signed",
    );
}

#[test]
fn the_minimum_tcb_holds_for_the_launch_too() {
    let check = |changes: &[(usize, &[u8])], name: &str, least| {
        let claims = verify(changes, &[&CHIP.table()], 0)?;
        Policy { min_tcb: [(name.to_owned(), least)].into(), ..Policy::default() }
            .check(&claims, None)
            .map(|()| claims)
    };
    check(&[], "snp", 24).unwrap();
    assert_refused(
        check(&[], "snp", 25),
        Kind::TcbNotAccepted,
        "snp version is 24, below the minimum of 25",
    );
    assert_refused(check(&[(0x1f6, &[23])], "snp", 24), Kind::TcbNotAccepted, "snp version is 23");
    assert_refused(check(&[], "fmc", 0), Kind::TcbNotAccepted, "states no `fmc`");
}

#[test]
fn a_table_that_points_outside_itself_is_unreadable() {
    let table = CHIP.table();
    assert_eq!(Collateral::read(&table).unwrap().certificates.len(), 2);
    for length in 0..table.len() {
        assert_eq!(Collateral::read(&table[..length]).unwrap_err().kind, Kind::Unreadable);
    }
}

#[test]
fn the_crl_is_fetched_with_the_chain() {
    let chip = Chip::generate();
    let vcek = format!("{}?blSPL=3&teeSPL=0&snpSPL=24&ucodeSPL=213", hex::encode(Chip::ID));
    let get = |url: &str| {
        let body = match url.strip_prefix("mirror/vcek/v1/Milan/").unwrap() {
            "cert_chain" => chip.ask.clone(),
            "crl" => chip.crl(9),
            path => (path == vcek).then(|| chip.vcek.clone()).unwrap(),
        };
        Ok(Answer { body, ..Answer::default() })
    };
    let quote = Hardware::new(Vendor::Amd, chip.report(&DATA, &[]));
    let collateral =
        Services { amd: "mirror/", intel: "", with_crl: true, get: &get }.fetch(&quote).unwrap();
    let verifier = Verifier { collateral, ..chip.verifier() };
    assert!(verifier.verify(&quote.into(), &DATA, Timestamp::now()).unwrap().revocation_checked);
}
