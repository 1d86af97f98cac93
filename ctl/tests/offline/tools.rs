//! The flags for tool calls.

use serde_json::json;

use crate::home::{Home, ISSUE};

#[test]
fn the_flags_become_a_policy_that_is_reviewed_and_handed_on() {
    let home = Home::new();
    home.expect(0, &format!("{ISSUE} --yes --allow email:send"));
    assert_eq!(home.receipt().get("toolPolicy"), None);

    home.expect(0, "drpctl key new agent; for key in chief judge; do drpctl acta manifest $key.jsonl --key $key --version 1; done");
    let flags = "--allow email:send --allow email:read --delegatee agent.pub --rate email:send=2/90s --tier email:send=evidenced \
        --privileged chief.pub --evidence-issuer judge.pub --internal corp.test --approval-threshold 50 --block-threshold 60 \
        --trust-decay 1.5 --trust-recovery 0";
    home.says(0, &format!("{ISSUE} --yes --details {flags}"), "email:send at most 2 times in 90 s");
    let keys = |file: &str| home.json(0, &format!("cat {file}"))["keys"].take();
    let policy = json!({
        "rateLimits": [{"entry": "email:send", "calls": 2, "seconds": 90}],
        "requiredTiers": [{"entry": "email:send", "tier": "evidenced"}],
        "privilegedAgents": keys("chief.pub"),
        "evidenceIssuers": keys("judge.pub"),
        "internalNames": ["corp.test"],
        "approvalThreshold": 50,
        "blockThreshold": 60,
        "trustDecayRate": 1.5,
        "trustRecoveryRate": 0.0,
    });
    assert_eq!(home.receipt()["toolPolicy"], policy);
    home.expect(0, "drpctl delegate --yes --key agent --instructions ~/task.md --allow email:send");
    assert_eq!(home.json(0, "cat drp-child.json")["toolPolicy"], policy);
}

#[test]
fn one_that_would_not_be_enforced_is_not_signed() {
    let home = Home::new();
    for (flag, status, words) in [
        ("--rate email:send=0/1m", 2, "a number of calls"),
        ("--rate file:///a:read=1/m", 1, "not an application's entry"),
        ("--tier email:send=high", 2, "the tiers are"),
        ("--trust-decay 0,5", 2, "three decimals"),
        ("--privileged ~/.config/drp/key.pub", 1, "JWK Set"),
    ] {
        home.says(status, &format!("{ISSUE} --yes {flag}"), words);
    }
    assert!(!home.path("project/drp-receipt.json").exists());
}
