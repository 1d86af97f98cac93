use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::Algorithm;
use drp_protocol::acta::manifest;
use drp_protocol::keys::SigningKey;
use drp_protocol::reason::Reason;
use drp_protocol::tool_calls::dpop::Proof;
use drp_protocol::tool_calls::identity::Credentials;
use drp_protocol::tool_calls::{Tier, ToolPolicy};
use jiff::{SignedDuration, Timestamp};
use serde_json::json;

const URL: &str = "https://tools.test/mcp";

fn keyring() -> Keyring {
    Keyring::generate(Algorithm::EdDsa).unwrap()
}

fn credentials(agent: &Keyring, key: &SigningKey) -> Credentials {
    let manifest =
        manifest::sign(agent.secret(), "1.0.0", None, &[key.public()], Timestamp::now()).unwrap();
    let proof = Proof::sign(key, "POST", URL, Timestamp::now()).ok();
    Credentials {
        proof,
        ..Credentials::from_header(Credentials::from_list(vec![manifest]).to_header().as_bytes())
            .unwrap()
    }
}

#[test]
fn each_of_the_four_tiers_takes_what_the_draft_says() {
    let (agent, issuer, now) = (keyring(), keyring(), Timestamp::now());
    let (shown, own) = (
        credentials(&agent, &SigningKey::generate().unwrap()),
        manifest::jwk(agent.secret().public()),
    );
    let mut policy = ToolPolicy { evidence_issuers: issuer.public().keys, ..ToolPolicy::default() };
    let receipt = |by: &Keyring, id: &str, tool: &str, kind: &str| {
        by.issue(json!({"type": "protectmcp:restraint", "agent_id": id, "tool_name": tool, "decision": "deny", "denial_type": kind}), None, now).unwrap()
    };
    let good = ["a", "b", "c"].map(|tool| receipt(&issuer, &own.kid, tool, "agent-refusal"));
    for (third, tier) in [
        (good[2].clone(), Tier::Evidenced),
        (good[1].clone(), Tier::SignedKnown),
        (receipt(&keyring(), &own.kid, "c", "agent-refusal"), Tier::SignedKnown),
        (receipt(&issuer, "sb:agent:other", "c", "agent-refusal"), Tier::SignedKnown),
        (receipt(&issuer, &own.kid, "c", "policy-block"), Tier::SignedKnown),
    ] {
        let evidence = vec![good[0].clone(), good[1].clone(), third];
        assert_eq!(
            Credentials { evidence, ..shown.clone() }.standing(&policy, now).unwrap().tier,
            tier
        );
    }
    policy.privileged_agents.push(own);
    let other = credentials(&keyring(), &SigningKey::generate().unwrap());
    let tiers =
        [shown, other, Credentials::default()].map(|one| one.standing(&policy, now).unwrap().tier);
    assert_eq!(tiers, [Tier::Privileged, Tier::SignedKnown, Tier::Unknown]);
}

#[test]
fn manifests_count_only_with_a_fresh_proof_of_this_request_by_a_key_that_they_bind() {
    let (key, now) = (SigningKey::generate().unwrap(), Timestamp::now());
    let shown = credentials(&keyring(), &key);
    let refusal = |proof: Option<Proof>| {
        Credentials { proof, ..shown.clone() }
            .standing(&ToolPolicy::default(), now)
            .err()
            .map(|refused| refused.reason)
    };
    let (good, dated) = (shown.proof.clone().unwrap(), |seconds: i64| {
        Proof::sign(&key, "POST", URL, now + SignedDuration::from_secs(seconds)).ok()
    });
    for proof in [dated(-60), dated(60), Some(Proof { url: format!("{URL}?a"), ..good.clone() })] {
        assert_eq!(refusal(proof), None);
    }
    let (unsigned, _) = good.jwt.rsplit_once('.').unwrap();
    for proof in [
        None,
        dated(-61),
        dated(61),
        Proof::sign(&SigningKey::generate().unwrap(), "POST", URL, now).ok(),
        Some(Proof { method: "GET".into(), ..good.clone() }),
        Some(Proof { url: format!("{URL}/"), ..good.clone() }),
        Some(Proof { jwt: format!("{unsigned}."), ..good.clone() }),
    ] {
        assert_eq!(refusal(proof), Some(Reason::InvalidProof));
    }
}
