//! `drpctl tee collateral`, against stand-ins on loopback for the vendors' services.

use std::fs;

use drp_testkit::Service;
use serde_json::Value;

use crate::home::Home;
use crate::quotes::with_recordings;

fn read(home: &Home, name: &str) -> Vec<u8> {
    fs::read(home.path("project").join(name)).unwrap()
}

fn fetch(service: &Service, rest: &str) -> String {
    format!("drpctl tee collateral --amd-url {0} --intel-url {0} {rest}", service.url)
}

#[test]
fn amds_service_is_asked_for_the_chip_and_firmware_of_the_report() {
    let Some(home) = with_recordings() else { return };
    let service = Service::start();
    for (name, product, chip, versions) in [
        ("milan-virtee", "Milan", 64, "blSPL=3&teeSPL=0&snpSPL=8&ucodeSPL=115"),
        ("turin-microsoft", "Turin", 8, "fmcSPL=1&blSPL=1&teeSPL=1&snpSPL=4&ucodeSPL=81"),
    ] {
        let report = format!("snp/{name}/report.bin --at 2026-04-01T00:00:00Z");
        let chip = hex::encode(&read(&home, &format!("snp/{name}/report.bin"))[0x1a0..][..chip]);
        let vcek = format!("/vcek/v1/{product}/{chip}?{versions}");
        let command = fetch(&service, &report);
        home.says(1, &command, "404");
        service.set(&vcek, "", read(&home, "snp/genoa-microsoft/vcek.der"));
        home.expect(1, &command);
        service.set(&vcek, "", read(&home, &format!("snp/{name}/vcek.der")));
        home.says(1, &command, &format!("{product}/crl"));
        service.throttle(5);
        home.says(1, &format!("{command} --no-crl"), "the status 429");
        service.throttle(4);
        home.says(0, &format!("{command} --no-crl"), "from the service");
        home.says(
            0,
            &format!("drpctl tee verify {report} --collateral drp-collateral.json"),
            "Verified",
        );
    }
    let vlek =
        fetch(&service, "snp/milan-vlek-trustee/report.bin --at 2025-06-15T00:00:00Z --no-crl");
    home.says(1, &vlek, "get the certificate from the host");

    home.says(
        0,
        &format!("{vlek} --collateral snp/milan-vlek-trustee/vlek.der"),
        "from the service",
    );
}

fn publish(service: &Service, collateral: &[u8]) {
    let collateral: Value = serde_json::from_slice(collateral).unwrap();
    let text = |name: &str| collateral[name].as_str().unwrap();
    let chain = |header: &str, of: &str| {
        let encoded =
            text(&format!("{of}_issuer_chain")).bytes().map(|byte| format!("%{byte:02X}"));
        format!("{header}-Issuer-Chain: {}\r\n", String::from_iter(encoded))
    };
    let signed = |member: &str, of: &str| {
        format!(r#"{{"{member}":{},"signature":"{}"}}"#, text(of), text(&format!("{of}_signature")))
    };
    service.set("/sgx/certification/v4/rootcacrl", "", text("root_ca_crl"));
    let pck_crl = hex::decode(text("pck_crl")).unwrap();
    service.set(
        "/sgx/certification/v4/pckcrl?ca=platform&encoding=der",
        &chain("SGX-PCK-CRL", "pck_crl"),
        pck_crl,
    );
    service.set(
        "/tdx/certification/v4/tcb?fmspc=B0C06F000000",
        &chain("TCB-Info", "tcb_info"),
        signed("tcbInfo", "tcb_info"),
    );
    let identity = signed("enclaveIdentity", "qe_identity");
    service.set(
        "/tdx/certification/v4/qe/identity",
        &chain("SGX-Enclave-Identity", "qe_identity"),
        identity,
    );
}

#[test]
fn intels_collateral_is_cached_only_if_it_is_genuine_and_for_a_day() {
    let Some(home) = with_recordings() else { return };
    let (service, genuine) = (Service::start(), read(&home, "tdx/v4-phala/collateral.json"));
    let quote = "tdx/v4-phala/quote.bin --at 2025-07-01T00:00:00Z";
    let command = fetch(&service, quote);

    publish(
        &service,
        String::from_utf8(genuine.clone()).unwrap().replace("OutOfDate", "UpToDate").as_bytes(),
    );
    home.says(1, &command, "does not verify the quote");
    home.expect(0, "test ! -e drp-collateral.json -a ! -e ~/.cache/drp");
    publish(&service, &genuine);
    service.asked();
    home.says(0, &command, "from the service");
    assert_eq!(service.asked().len(), 4);
    home.says(
        0,
        &format!("drpctl tee verify {quote} --collateral drp-collateral.json"),
        "UpToDate",
    );
    home.says(0, &command, "from the cache");
    assert_eq!(service.asked(), [""; 0]);

    let (age, damage) = (
        "touch -d '2 days ago' ~/.cache/drp/collateral/*",
        "truncate -s 99 ~/.cache/drp/collateral/*",
    );
    for again in [
        format!("{command} --refresh"),
        format!("{age}; {command}"),
        format!("{damage}; {command}"),
    ] {
        home.says(0, &again, "from the service");
    }
    service.clear();
    home.says(0, &format!("{age}; {command}"), "over a day old");
    home.says(
        1,
        &fetch(&service, "tdx/v4-phala/quote.bin --at 2026-10-15T00:00:00Z"),
        "cannot get",
    );
    home.says(1, &format!("{command} --out ~/task.md"), "is something else");
}
