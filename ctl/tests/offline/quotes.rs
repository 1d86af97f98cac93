//! `drpctl tee verify`, on recordings of real hardware.

use drp_testkit::vectors;
use serde_json::{Value, json};

use crate::home::Home;

const APRIL: &str = "--at 2026-04-01T00:00:00Z";

/// A home whose project has the recordings as `snp` and `tdx`.
pub fn with_recordings() -> Option<Home> {
    let (set, home) = (vectors("tee")?, Home::new());
    home.expect(0, &format!("ln -s {0}/snp {0}/tdx .", set.display()));
    Some(home)
}

fn snp(name: &str) -> String {
    format!("drpctl tee verify snp/{name}/report.bin --collateral snp/{name}/v?ek.der")
}

fn tdx(name: &str, collateral: &str, day: &str) -> String {
    format!(
        "drpctl tee verify tdx/{name}/quote.bin --collateral tdx/{name}/{collateral}.json --at {day}T00:00:00Z"
    )
}

#[test]
fn every_recording_gets_its_verdict() {
    let Some(home) = with_recordings() else { return };
    let april = |name| format!("{} {APRIL}", snp(name));
    let cases = [
        (april("milan-virtee"), None, "7a1e5c26", "d447b55d"),
        (april("milan-google"), Some("DEBUG_ALLOWED"), "b07af962", "01020304"),
        (snp("milan-vlek-trustee") + " --at 2025-06-15T00:00:00Z", None, "8922ebbd", "819770b7"),
        (april("milan-vlek-trustee"), Some("COLLATERAL_EXPIRED"), "", ""),
        (april("genoa-microsoft"), None, "5feee30d", "00000000"),
        (april("turin-microsoft"), None, "6d6c3545", "00000000"),
        (april("milan-azure-vtpm-trustee"), None, "9ac48fca", "b3fbad65"),
        (tdx("v4-phala", "collateral", "2025-07-01"), None, "91eb2b44", "9a9d48e7"),
        (tdx("v4-phala", "collateral", "2025-08-01"), Some("COLLATERAL_EXPIRED"), "", ""),
        (tdx("v4-phala", "collateral", "2025-06-01"), Some("COLLATERAL_EXPIRED"), "", ""),
        (
            tdx("v4-phala", "collateral-2026-10", "2026-10-15"),
            Some("TCB_NOT_ACCEPTED"),
            "91eb2b44",
            "9a9d48e7",
        ),
        (tdx("v5-phala-td15ex", "collateral", "2026-10-15"), None, "2a674327", "2945321c"),
        (tdx("v5-phala-outdated", "collateral", "2026-03-01"), Some("TCB_NOT_ACCEPTED"), "", ""),
        (tdx("v4-google-spr", "collateral", "2023-07-01"), Some("TCB_NOT_ACCEPTED"), "", ""),
    ];
    for name in home.expect(0, "ls snp/ tdx/ | grep -e '^[a-z0-9]*-' | grep -v pem").lines() {
        assert!(cases.iter().any(|(command, ..)| command.contains(name)), "{name} has no case");
    }
    for (command, reason, measurement, data) in cases {
        let answer = home.json(reason.is_some().into(), &format!("{command} --json"));
        assert_eq!(
            (&answer["reason"], &answer["valid"]),
            (&json!(reason), &json!(reason.is_none())),
            "{command}: {answer}"
        );
        let start = |value: &Value| value.as_str().map_or("", |text| &text[..8]).to_owned();
        let claims = &answer["claims"];
        assert_eq!(
            [start(&claims["launchMeasurement"]["measurement"]), start(&claims["reportData"])],
            [measurement, data]
        );
    }
}

#[test]
fn the_policy_is_the_users_to_tighten() {
    let Some(home) = with_recordings() else { return };
    let outdated = tdx("v4-phala", "collateral-2026-10", "2026-10-15");
    home.says(
        1,
        &outdated,
        "OutOfDate (INTEL-SA-01192, INTEL-SA-01245, INTEL-SA-01312, INTEL-SA-01313)",
    );
    home.says(1, &format!("{outdated} --accept-tcb SWHardeningNeeded"), "--accept-tcb OutOfDate");
    home.says(0, &format!("{outdated} --accept-tcb OutOfDate"), "INTEL-SA-01313");

    let turin = format!("{} {APRIL}", snp("turin-microsoft"));
    home.says(0, &turin, "bootloader=1, fmc=1, microcode=81, snp=4, tee=1");
    assert_eq!(home.json(0, &format!("{turin} --json"))["shortfalls"].as_array().unwrap().len(), 3);
    home.says(
        0,
        &format!("{turin} --min-tcb fmc=1,snp=4 --register vmpl=0 --report-data 00"),
        "No CRL was given",
    );
    home.says(1, &format!("{turin} --min-tcb fmc=1,snp=5"), "TCB_NOT_ACCEPTED");
    home.says(1, &format!("{turin} --register vmpl=1"), "vmpl is 0, and must be 1");
    home.says(1, &format!("{turin} --register rtmr3={}", "0".repeat(96)), "rtmr3 is missing");
    home.says(2, &format!("{turin} --measurement 6d6c"), "write 96 hex digits");

    for command in [turin, tdx("v5-phala-td15ex", "collateral", "2026-10-15")] {
        let claims = home.json(0, &format!("{command} --json"))["claims"].take();
        let (measurement, data) = (
            claims["launchMeasurement"]["measurement"].as_str().unwrap(),
            claims["reportData"].as_str().unwrap(),
        );
        let with = |measurement: &str, data: &str| {
            format!("{command} --measurement {measurement} --report-data {data}")
        };
        home.says(
            0,
            &with(&measurement.to_uppercase(), &format!("0x{data}")),
            "Verified: a genuine",
        );
        // On TDX that is only the firmware's.
        assert_eq!(
            home.expect(0, &with(measurement, data)).contains("may run anything"),
            command.contains("tdx")
        );
        home.says(1, &with(&"0".repeat(96), data), "MEASUREMENT_MISMATCH");
        home.says(1, &with(measurement, &format!("{}ff", &data[..126])), "REPORT_DATA_MISMATCH");
    }
}

#[test]
fn files_are_read_as_tools_save_them() {
    let Some(home) = with_recordings() else { return };
    home.expect(
        0,
        r"cp snp/genoa-microsoft/* .; od -An -v -tx1 report.bin >hex; base64 report.bin >base64
        cat report.bin >padded; truncate -s 4000 padded; head -c 1000 report.bin >short; : >empty
        openssl x509 -inform der -in vcek.der -text | cat - snp/roots/genoa/* >chain
        sed 's/^/  /; s/$/\r/' chain | iconv -t UTF-16 >windows; head -n 60 chain >half
        head -c 1184 tdx/v4-phala/quote.bin >short-tdx",
    );
    let verify = |quote: &str, collateral: &str| {
        format!("drpctl tee verify {quote} --collateral {collateral} {APRIL}")
    };
    for (quote, collateral) in [("hex", "chain"), ("base64", "windows"), ("padded", "vcek.der")] {
        home.says(0, &verify(quote, collateral), "ARK-Genoa > SEV-Genoa > VCEK");
    }
    for (quote, collateral, status, words) in [
        ("short", "chain", 2, "report is cut off: it has 1000 bytes and needs 1184"),
        ("short-tdx", "chain", 2, "TDX quote is cut off: it has 1184 bytes"),
        ("empty", "chain", 2, "it has 0 bytes"),
        ("vcek.der", "chain", 2, "it is not an SEV-SNP report"),
        ("report.bin", "half", 2, "cannot use half"),
        ("report.bin", "report.bin", 2, "it is not a certificate"),
        ("report.bin", "absent", 2, "no such file"),
        ("report.bin", "tdx/v4-phala/collateral.json", 2, "VCEK or VLEK certificate is needed"),
        ("tdx/v4-phala/quote.bin", "chain", 2, "Intel's collateral for the quote is needed"),
        ("report.bin", "snp/milan-virtee/vcek.der", 1, "another chip"),
    ] {
        home.says(status, &verify(quote, collateral), words);
    }
    assert_eq!(home.json(2, &(verify("empty", "chain") + " --json"))["reason"], "TRUNCATED");
}
