//! What the service refuses: bad requests, floods, and settings that would not keep its promises.

use std::fs;
use std::process::Command;

use drp_fleet::{Client, Signers};
use drp_ledger::checkpoint::LogKey;
use drp_protocol::api::RevokeRequest;
use drp_protocol::delegation;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Reason;
use drp_protocol::receipt::{MAX_INSTRUCTIONS, Receipt, Terms, sign_body};
use drp_testkit::{Fleet, eventually, revocation_of};
use drp_web::Roots;
use serde_json::json;

use crate::{DRPD, assert_fails, assert_refused, start};

#[test]
fn a_bad_request_gets_its_reason_and_the_service_lives_on() {
    let (fleet, replicas) = start(true, "");
    let huge = u64::MAX;
    for (route, body, status) in [
        ("v1/receipts", "{", 400),
        ("v1/receipts", r#"{"receipt": "{}"}"#, 400),
        ("v1/nonces", &"x".repeat(17 << 10), 400),
        ("v1/checkpoints", r#"{"note": "\u0000\n", "proof": []}"#, 403),
        ("v1/other", "{}", 404),
        ("v1/key", "{}", 404),
        ("v1/receipts", "", 404),
        ("tile/", "", 404),
        ("tile/0/000.p/1", "", 200),
        ("tile/%30/000.p/1", "", 404),
        ("v1/checkpoints?origin=%00", "", 400),
        ("v1/revocations?nonce=a%0Ab", "", 400),
        ("v1/revocations?from=-1", "", 400),
        (&format!("v1/revocations?from={huge}"), "", 200),
        (&format!("v1/inclusion?sequence=0&size={huge}"), "", 404),
        ("v1/inclusion?sequence=1&size=1", "", 404),
        ("v1/consistency?from=2&size=1", "", 404),
        ("v1/consistency?from=0&size=0", "", 200),
        ("healthz", "", 200),
    ] {
        assert_eq!(fleet.ask(&replicas[0], route, body).0, status, "{route}");
    }
}

#[test]
fn a_key_has_a_rate_for_each_kind_which_repeats_do_not_use_up() {
    let (fleet, replicas) = start(false, "per_key = 1\nper_address = 100000");
    let (member, client) =
        (fleet.member(fleet.client(&[&replicas[0]])), fleet.client(&[&replicas[0]]));
    let receipt = member.anchored();
    (0..30).for_each(|_| drop(client.anchor(&receipt).unwrap()));
    let flood = (0..1000).find_map(|_| client.anchor(&member.host.issue("")).err());
    assert_eq!(flood.unwrap().reason, Reason::RateLimitExceeded);
    client.revoke(&revocation_of(&receipt, &member.host.user, false)).unwrap();
}

#[test]
fn an_agent_uses_up_no_rate_of_its_users_and_has_none_after_a_cascade() {
    let (fleet, replicas) = start(false, "per_key = 1\nper_address = 100000");
    let (member, client) =
        (fleet.member(fleet.client(&[&replicas[0]])), fleet.client(&[&replicas[0]]));
    let agent = SigningKey::generate().unwrap();
    let parent = member.host.issue_with(|terms| terms.delegatee = Some(agent.public()));
    let child = |number: u32| {
        let mut terms = Terms { instructions: number.to_string(), ..parent.terms().clone() };
        terms.scope.deletes.clear();
        let body = delegation::body(&parent, &terms, &agent.public()).unwrap();
        Receipt::parse(&sign_body(body, &agent).unwrap().to_string()).unwrap()
    };
    let anchoring = (0..1000).find_map(|number| client.anchor(&child(number)).err());
    let revoking = (0..1000)
        .find_map(|number| client.revoke(&revocation_of(&child(number), &agent, false)).err());
    assert_eq!(
        [anchoring, revoking].map(|one| one.unwrap().reason),
        [Reason::RateLimitExceeded; 2]
    );
    member.anchored();
    client.revoke(&revocation_of(&parent, &member.host.user, true)).unwrap();
    assert_refused(client.anchor(&child(1000)), Reason::ReceiptRevoked, "with all under it");
}

#[test]
fn a_revocation_that_hosts_could_not_fetch_is_refused() {
    let (fleet, replicas) = start(false, "");
    let member = fleet.member(fleet.client(&[&replicas[0]]));
    let (receipt, at) =
        (member.anchored(), format!("2027-01-01T00:00:00Z{}", "[a=b]".repeat(4000)));
    let mut body = json!({"version": "1", "revokes": receipt.id(), "reason": "", "revokedAt": at});
    body["signature"] =
        json!(member.host.user.sign(drp_protocol::json::canonical(&body).as_bytes()).unwrap());
    let request =
        RevokeRequest { revocation: serde_json::from_value(body).unwrap(), receipt: None };
    assert_refused(
        member.follower.revoke(&request),
        Reason::InvalidRevocation,
        "longer than 16 KiB",
    );
}

#[test]
fn a_receipt_with_long_instructions_is_not_anchored_but_can_be_revoked() {
    let (fleet, replicas) = start(false, "");
    let (member, client) =
        (fleet.member(fleet.client(&[&replicas[0]])), fleet.client(&[&replicas[0]]));
    let receipt = member.host.issue(&"x".repeat(MAX_INSTRUCTIONS + 1));
    assert_refused(client.anchor(&receipt), Reason::MalformedReceipt, "the limit is 1 MiB");
    client.revoke(&revocation_of(&receipt, &member.host.user, false)).unwrap();
}

#[test]
fn an_address_has_a_rate() {
    let (fleet, replicas) = start(false, "per_address = 2");
    let client = fleet.client(&[&replicas[0]]);
    assert_eq!(
        (0..1000).find_map(|_| client.entries(0, 1).err()).unwrap().reason,
        Reason::RateLimitExceeded
    );
    eventually(|| client.entries(0, 1).ok());
}

#[test]
fn a_client_needs_the_right_certificate_and_the_right_key() {
    let (fleet, replicas) = start(false, "");
    let signers = |key| Signers::new(key, Vec::new(), None).unwrap();
    let update = |url: &str, roots, key| {
        Client::new(&[url.to_owned()], Some(&roots), signers(key))?.update(0, Default::default())
    };
    let (url, other) = (&replicas[0].url, LogKey::generate().unwrap().verifier().clone());
    update(url, fleet.roots(), fleet.key()).unwrap();
    assert_refused(
        update(url, Fleet::new(DRPD, false).roots(), fleet.key()),
        Reason::LogUnavailable,
        "certificate",
    );
    assert_refused(
        update(url, fleet.roots(), other),
        Reason::LogUnavailable,
        "not signed by the key",
    );
    let in_clear =
        Client::new(&["http://log.test".to_owned()], Some(&Roots::default()), signers(fleet.key()));
    assert_refused(in_clear, Reason::BadRequest, "https://");
}

#[test]
fn settings_that_would_break_a_promise_are_refused() {
    let fleet = Fleet::new(DRPD, true);
    for (text, words) in [
        ("listen = '0.0.0.0:7440'", "needs [tls]"),
        ("version = 2", "it is version 2"),
        ("state_dir = ''", "`state_dir` is empty"),
        ("state_dir = 'log'\ndatabase = 'postgresql://me:secret@[/'", "not a PostgreSQL URL"),
    ] {
        fs::write(fleet.path("bad"), text).unwrap();
        let output = Command::new(DRPD)
            .args(["log", "key", "--config", "bad"])
            .current_dir(&fleet.directory)
            .output();
        let said = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(said.contains(words) && !said.contains("secret"), "{said}");
    }
    fleet.key();
    fleet.sql("UPDATE drp_settings SET value = '2' WHERE name = 'schema'");
    assert_fails(fleet.drpd("log key"), "upgrade drp");
    fleet.sql("ALTER SYSTEM SET fsync = off");
    fleet.sql("SELECT pg_reload_conf()");
    eventually(|| fleet.drpd("log key").unwrap_err().contains("`fsync` off").then_some(()));
}
