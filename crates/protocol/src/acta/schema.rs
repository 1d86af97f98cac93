//! The members that each type of receipt must have, and the values that they may take.

use serde_json::Value;

use super::manifest_rules;

/// What a member may be.
#[derive(Clone, Copy)]
enum Shape {
    Text,
    OneOf(&'static [&'static str]),
    /// `{"id", "manifest_version"}`.
    Participant,
    /// A SHA-256 in bare, lower-case hex.
    Hash,
}

use Shape::{Hash, OneOf, Participant, Text};

/// A member's name, whether it is required, and its shape.
type Member = (&'static str, bool, Shape);

const TIER: Shape = OneOf(&["unknown", "signed-known", "evidenced", "privileged"]);

const COMMON: &[Member] = &[
    ("sandbox_state", false, OneOf(&["enabled", "disabled", "unavailable"])),
    ("committed_fields_root", false, Hash),
];

/// Other types are allowed, and need only what is common to all.
fn members_of(kind: &str) -> &'static [Member] {
    match kind {
        "protectmcp:decision" => &[
            ("tool_name", true, Text),
            ("decision", true, OneOf(&["allow", "deny", "rate_limit"])),
            ("agent_tier", false, TIER),
            ("required_tier", false, TIER),
        ],
        "protectmcp:restraint" => &[
            ("agent_id", true, Text),
            ("agent_manifest_version", false, Text),
            ("tool_name", true, Text),
            ("decision", true, OneOf(&["allow", "deny"])),
            ("denial_type", false, OneOf(&["policy-block", "agent-refusal"])),
        ],
        "protectmcp:lifecycle" => &[(
            "lifecycle_event",
            true,
            OneOf(&[
                "subagent_start",
                "subagent_stop",
                "session_start",
                "session_end",
                "task_created",
                "task_completed",
                "teammate_idle",
                "config_change",
            ]),
        )],
        "blindllm:arena-battle" => &[
            ("battle_id", true, Text),
            ("agent_a", true, Participant),
            ("agent_b", true, Participant),
            ("winner", true, OneOf(&["A", "B", "tie"])),
        ],
        "blindllm:formal-debate" => {
            &[("debate_id", true, Text), ("pro", true, Participant), ("con", true, Participant)]
        }
        manifest_rules::TYPE => &[("version", true, Text), ("public_key", true, Text)],
        _ => &[],
    }
}

/// Says what is wrong with the first member that is.
pub fn check(kind: &str, payload: &Value) -> Result<(), String> {
    for &(name, is_required, shape) in COMMON.iter().chain(members_of(kind)) {
        let value = &payload[name];
        let text = value.as_str();
        let wanted = match shape {
            _ if value.is_null() && !is_required => continue,
            Text if text.is_none() => "text".to_owned(),
            OneOf(words) if !text.is_some_and(|text| words.contains(&text)) => {
                format!("one of {}", words.join(", "))
            }
            Participant if !value["id"].is_string() => "an object with an `id`".to_owned(),
            Hash if text.and_then(crate::digest::Digest::from_hex).is_none() => {
                "64 lower-case hex digits".to_owned()
            }
            _ => continue,
        };
        return Err(format!("`{name}` must be {wanted}"));
    }
    Ok(())
}
