//! Model state: its measurement, and the classes of drift.

use drp_protocol::digest::Digest;
use drp_protocol::model::{Class, Component, Drift, State, UpdatePolicy, normalize};
use drp_protocol::reason::Reason;

fn state(id: &str, version: &str) -> State {
    State {
        model_id: id.to_owned(),
        model_version: version.to_owned(),
        system_prompt_hash: Digest([0x11; 32]),
        runtime_config_hash: Digest([0x22; 32]),
        weights_hash: None,
    }
}

#[test]
fn the_measurement_is_the_hash_of_the_five_components() {
    assert_eq!(normalize("\u{a0} CAFE\u{301}-X\n"), "caf\u{e9}-x");
    let (hosted, text) = (
        state(" CAFE\u{301}", "V1 "),
        ["caf\u{e9}v1", &"11".repeat(32), &"22".repeat(32)].concat(),
    );
    assert_eq!(hosted.hash(), Digest::of(&text));
    assert_eq!(hosted.measurement(Digest([0x44; 32])), Digest::of(text.clone() + &"44".repeat(32)));
    assert!(hosted.changes(&state("caf\u{e9}", "v1")).is_empty());
    let local = State { weights_hash: Some(Digest([0x33; 32])), ..hosted };
    assert_eq!(local.hash(), Digest::of(text + &"33".repeat(32)));
}

#[test]
fn states_with_one_measurement_are_told_apart() {
    let (committed, found) = (state("model-4", "o-mini"), state("model-4o", "-mini"));
    assert_eq!(committed.hash(), found.hash());
    assert_eq!(Vec::from(committed.changes(&found)), [Component::ModelId, Component::ModelVersion]);
}

#[test]
fn only_a_version_alone_is_an_update_and_only_one_policy_lets_it_be_accepted() {
    let (committed, other) = (state("m", "1"), Digest([9; 32]));
    for bits in 1..32 {
        let differs = |bit: u8| bits >> bit & 1 == 1;
        let mut found =
            state(if differs(0) { "n" } else { "m" }, if differs(1) { "2" } else { "1" });
        found.system_prompt_hash = if differs(2) { other } else { found.system_prompt_hash };
        found.runtime_config_hash = if differs(3) { other } else { found.runtime_config_hash };
        found.weights_hash = differs(4).then_some(other);
        let changed = committed.changes(&found);
        assert_eq!(changed.iter().fold(0, |all, component| all | 1 << component as u8), bits);
        for policy in [UpdatePolicy::Block, UpdatePolicy::Reauthorize] {
            let drift = Drift::of(changed, "2", policy).unwrap();
            assert_eq!(drift.class == Class::ProviderUpdate, bits == 2);
            let reason = match (bits, policy) {
                (2, UpdatePolicy::Reauthorize) => Reason::ProviderUpdateDetected,
                _ => Reason::MaliciousModelSubstitution,
            };
            assert_eq!(drift.refusal().reason, reason);
        }
    }
}
