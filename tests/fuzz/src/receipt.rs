//! A receipt's file, from its bytes to the kernel's table.

use drp_protocol::compile::Compiled;
use drp_protocol::keys::SigningKey;
use drp_protocol::receipt::{Receipt, sign_body};
use drp_protocol::{json, text, verify};
use drp_testkit::Host;
use serde_json::json;

pub fn check(input: &[u8]) -> Option<String> {
    let receipt = Receipt::parse(&text::decode(input).ok()?).ok()?;
    // The log keeps the canonical form, and reads it back.
    let again = Receipt::parse(&json::canonical(&receipt.to_json())).unwrap();
    assert_eq!(again.id(), receipt.id());
    drop(Compiled::for_launch(&receipt, &[]));

    let (trusted, now) = (&[receipt.user().clone()], receipt.terms().window.not_before);
    drop(verify::verify(&receipt, &verify::Facts { revocation: None, trusted, now }));
    receipt.check_signature().ok().map(|()| receipt.id().to_string())
}

pub fn seeds() -> Vec<Vec<u8>> {
    let (directory, agent) = (tempfile::tempdir().unwrap(), SigningKey::generate().unwrap());
    let host = Host::new(directory.path(), None);
    let plain = host.issue("Do the task.");
    let parent = host.issue_with(|terms| {
        terms.delegatee = Some(agent.public());
        terms.temporary_directory = Some("/tmp/drp".into());
        terms.limits = serde_json::from_value(json!({"processes": 9})).unwrap();
        terms.scope.executes.push(format!("sha256:{}", "ab".repeat(32)));
    });
    let mut terms = plain.terms().clone();
    terms.scope.deletes.clear();
    let mut child = terms.body(&agent.public());
    (child["depth"], child["parentReceiptId"]) = (json!(1), json!(parent.id()));
    child["parentReceipt"] = parent.to_json();
    let receipts = [plain.to_json(), parent.to_json(), sign_body(child, &agent).unwrap()];
    receipts.map(|receipt| receipt.to_string().into_bytes()).into()
}
