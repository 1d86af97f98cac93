//! Directories, policies and Trust Receipts, as far as they need no daemon.

use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::Trust;
use drp_protocol::ep::{Directory, SoftwareKey, tree};
use drp_testkit::TestApprovers;
use jiff::Timestamp;
use serde_json::{Value, json};

use crate::home::{Home, ISSUE};

const CHANGE: &str = "drpctl ep directory";

/// With `one` enrolled as a chief.
fn with_directory() -> Home {
    let home = Home::new();
    home.expect(
        0,
        "drpctl key new org; drpctl key new --approver one; drpctl key new --approver new",
    );
    home.expect(0, &format!("{CHANGE} add all.json one one.pub --role chief --key org"));
    home
}

fn policy(entry: &str) -> Value {
    json!({
        "version": "1", "policy_id": "ep:policy:it@v1", "roles": ["chief"], "required_approvals": 1,
        "window_seconds": 900, "template": "Burn {/target/resource}", "rules": [{"id": "all", "entry": entry}],
    })
}

#[test]
fn a_key_is_rotated_and_removed_and_stays_listed() {
    let home = with_directory();
    let keys = || {
        let listed = home.json(0, &format!("{CHANGE} list --json all.json"));
        let describe = |key: &Value| {
            (
                key["roles"].to_string(),
                key["valid_to"].is_string(),
                key["compromised_at"].is_string(),
            )
        };
        let mut keys = Vec::from_iter(listed.as_object().unwrap().values().map(describe));
        keys.sort();
        keys
    };
    let chief = |ended, compromised| (r#"["chief"]"#.to_owned(), ended, compromised);
    home.says(
        0,
        &format!("{CHANGE} add all.json one new.pub --rotate --key org"),
        "Signed state 2",
    );
    assert_eq!(keys(), [chief(false, false), chief(true, false)]);
    home.says(0, &format!("{CHANGE} remove all.json one --compromised --key org"), "state 3");
    assert_eq!(keys(), [chief(true, true), chief(true, true)]);
}

#[test]
fn a_change_that_is_refused_leaves_the_directory_as_it_was() {
    let home = with_directory();
    let before = home.expect(0, "cat all.json");
    let mut huge = home.json(0, "cat org.pub");
    (huge["version"], huge["credentialId"], huge["attestationObject"]) =
        (json!("1"), json!("AA"), json!("A".repeat(1_000_000)));
    home.write("huge.pub", huge);
    for (change, cause) in [
        ("add all.json two new.pub", "name the organization's key"),
        ("add all.json two new.pub --key ~/.config/drp/key", "is signed by the key"),
        ("add all.json two one.pub --key org", "enrolled before"),
        ("add all.json two org.pub --key org", "neither a passkey's nor an Ed25519"),
        ("add all.json 'two words' new.pub --key org", "a name has 1 to 128"),
        ("add all.json eno new.pub --rotate --key org", "eno has no key to rotate"),
        ("add all.json two huge.pub --key org", "may take 1024 KiB"),
        ("remove all.json nobody --key org", "no such approver"),
        ("add ~/task.md two new.pub --key org", "`drpctl ep directory add` makes one"),
    ] {
        home.says(1, &format!("{CHANGE} {change}"), cause);
    }
    assert_eq!(home.expect(0, "cat all.json"), before);
    home.says(1, &format!("sed -i s/chief/king/ all.json; {CHANGE} list all.json"), "were changed");
}

#[test]
fn of_racing_changes_none_undoes_another() {
    let home = with_directory();
    let race = format!(
        "for n in $(seq 12); do drpctl key new --approver k$n; done >/dev/null
         for n in $(seq 12); do {CHANGE} add all.json a$n k$n.pub --key org & done; wait"
    );
    let saved = home.expect(0, &race).matches("Signed state").count();
    let listed = home.json(0, &format!("{CHANGE} list --json all.json"));
    assert_eq!(listed.as_object().unwrap().len(), saved + 1);
}

#[test]
fn a_mandate_replaces_no_other() {
    let home = with_directory();
    home.says(0, &format!("{CHANGE} add all.json two new.pub --key org"), "only a delegate");
    let delegate = "drpctl ep delegate two --directory all.json --role chief --for 1h --key one -y";
    home.says(0, delegate, "Wrote the mandate");
    home.says(1, delegate, "drp-mandate.json exists");
}

#[test]
fn a_policy_is_reviewed_and_pinned_unless_its_path_goes_through_a_link() {
    let home = with_directory();
    home.expect(0, "mkdir books; ln -s books link");
    let issue = format!("{ISSUE} --write . --policy it.json --directory all.json --yes");
    let gate = |name: &str| format!("file://{}/**:delete", home.path(name).display());
    home.write("it.json", policy(&gate("project/link")));
    home.says(1, &issue, "names ~/project/link, which leads to ~/project/books");

    let policy = policy(&gate("project/books"));
    home.write("it.json", &policy);
    home.says(0, &issue, "needs approval under ep:policy:it@v1");
    let issue = issue + " --details";
    home.says(0, &issue, "ep:policy:it@v1: 1 of the role chief, within 15m, for each");
    home.says(0, &issue, "Approvers are told: Burn {/target/resource}");
    home.says(1, "drpctl check file://$HOME/project/it.json:write", "ACTION_EXPLICITLY_DENIED");
    let pinned = json!([{"policyHash": drp_protocol::json::digest(&policy), "policy": policy}]);
    assert_eq!(home.receipt()["scope"]["approvals"]["policies"], pinned);
    let check = |verb: &str| format!("drpctl check file://$HOME/project/books/a:{verb}");
    home.says(1, &check("delete"), "APPROVAL_REQUIRED");
    home.expect(0, &check("write"));

    home.write("it.json", self::policy("tcp://*:443:connect"));
    home.says(1, &format!("{issue} --connect example.com:443"), "gates every address");
}

#[test]
fn a_trust_receipt_is_held_to_the_policy_that_is_named() {
    let (home, approvers) =
        (Home::new(), TestApprovers::new(Timestamp::from_second(1_700_000_000).unwrap()));
    let (_, mut receipt) = approvers.approve(&approvers.request(Digest::of("receipt"), "session"));
    receipt["log_proof"] = tree::prove(&[tree::leaf(&receipt)], 0, 0, &approvers.log);
    home.write("receipt.json", receipt);
    home.write("trust.json", json!(approvers.trust()));
    home.write("own.json", json!(approvers.policy));
    home.write("other.json", policy(drp_testkit::GATED));
    let verify = "drpctl ep verify receipt.json --trust trust.json --admit";
    home.says(0, &format!("{verify} --policy own.json"), "authentic at commit time, 2023-11-14");
    home.says(1, &format!("{verify} --policy other.json"), "under another policy");
    home.says(1, &format!("{verify} --at 2023-01-01T00:00:00Z"), "dated in the future");
    home.write("later.json", json!(Trust { directory_sequence: Some(2), ..approvers.trust() }));
    home.says(1, "drpctl ep verify receipt.json --trust later.json", "not enrolled");
    home.says(2, "drpctl ep verify own.json --trust trust.json", "is not a Trust Receipt");
}

/// These were written in a guest, and must be read by every later release.
#[test]
fn a_stored_log_of_schema_3_still_gives_its_trust_receipt_and_directory() {
    let (home, log) = Home::with_fixture("schema-3");
    let (stored, key) = (home.json(0, "cat receipt.json"), home.expect(0, "cat ep.key"));
    let id = stored["receipt_id"].as_str().unwrap().trim_start_matches("ep:receipt:");
    let again = log.trust_receipt(id, None, &SoftwareKey::parse(&key).unwrap()).unwrap();
    assert_eq!(again, Some(stored));
    home.expect(0, "drpctl ep verify receipt.json --trust trust.json --admit");
    let directory: Directory = serde_json::from_value(home.json(0, "cat directory")).unwrap();
    assert_eq!(log.directory(directory.key()).unwrap().unwrap().keys(), directory.keys());

    let audit =
        "drpctl audit verify --signer signer.pub --host host.json --accept simulated,untimestamped";
    let receipt = log.last().unwrap().unwrap().delegation_id.unwrap();
    home.expect(
        0,
        &format!(
            "drpctl audit export --state-dir . --receipt {receipt} --disclose all --out again.jsonl"
        ),
    );
    for bundle in ["bundle.jsonl", "again.jsonl"] {
        home.says(0, &format!("{audit} {bundle}"), "1 disclosed and verified");
    }
}
