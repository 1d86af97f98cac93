//! What a person is shown before they sign, in the terminal or on the passkey page. It is rendered
//! from the value that is hashed, and omits none of it.

use drp_protocol::digest::Digest;
use drp_protocol::ep::{Attestation, Piece, Policy};
use drp_protocol::json;
use drp_protocol::text::printable;
use serde_json::Value;

/// A value that would take a table past this many rows is shown as one row, so that an agent cannot
/// bury its action.
const MAX_ROWS: usize = 200;
/// So is a value under a longer path than this, which each of its rows would repeat.
const MAX_PATH: usize = 100;
/// How many characters of a statement go on a line, so that no terminal wraps it out of its margin.
const MARGIN: usize = 36;

pub struct SigningSummary {
    pub title: String,
    /// Whether signing says no.
    pub is_denial: bool,
    /// The action, in one sentence.
    pub sentence: Vec<Piece>,
    /// What `drpctl` has to say about it, laid out for a terminal.
    pub remarks: Vec<String>,
    pub tables: Vec<Table>,
    /// What an initiator says, which nothing has checked.
    pub claim: Option<Attestation>,
    /// What is signed.
    pub digest: Digest,
}

/// Each leaf of a value, with its path, as canonical JSON.
pub struct Table {
    pub heading: &'static str,
    pub rows: Vec<(String, String)>,
}

impl Table {
    fn of(heading: &'static str, value: &Value) -> Self {
        let mut table = Self { heading, rows: Vec::new() };
        table.add(String::new(), value);
        table
    }

    fn add(&mut self, path: String, value: &Value) {
        let fits = |count: usize| {
            count > 0
                && (path.is_empty() || self.rows.len() + count <= MAX_ROWS)
                && path.len() <= MAX_PATH
        };
        match value {
            Value::Object(members) if fits(members.len()) => {
                let mut members = Vec::from_iter(members);
                members.sort_by_key(|&(name, _)| name);
                for (name, member) in members {
                    // An agent chooses some names, which must not pass for a path or for words.
                    let is_plain = !name.is_empty()
                        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
                    let name = if is_plain {
                        name.clone()
                    } else {
                        Value::from(name.as_str()).to_string()
                    };
                    self.add(if path.is_empty() { name } else { format!("{path}.{name}") }, member);
                }
            }
            Value::Array(items) if fits(items.len()) => {
                (0..).zip(items).for_each(|(index, item): (usize, _)| {
                    self.add(format!("{path}[{index}]"), item)
                });
            }
            leaf => self.rows.push((path, json::canonical(leaf))),
        }
    }
}

impl SigningSummary {
    /// For a receipt, a revocation or any other record.
    pub fn of_record(title: &str, remarks: &[String], body: &Value) -> Self {
        Self {
            title: title.to_owned(),
            is_denial: false,
            sentence: Vec::new(),
            remarks: remarks.to_vec(),
            tables: vec![Table::of("All that is signed", body)],
            claim: None,
            digest: json::digest(body),
        }
    }

    /// For an approver's context. `None` unless that commits to this action and this policy.
    pub fn of_approval(context: &Value, action: &Value, policy: &Policy) -> Option<Self> {
        let mut terms = context.clone();
        let claim = terms.as_object_mut()?.remove("initiator_attestation");
        let claim: Attestation = serde_json::from_value(claim?).ok()?;
        let is_denial = context.get("decision").is_some();
        (context["action_hash"] == json::digest(action).to_string()
            && context["policy_hash"] == policy.digest().to_string()
            && claim.check().is_ok())
        .then(|| Self {
            title: if is_denial { "Deny this action" } else { "Approve this action, once" }
                .to_owned(),
            is_denial,
            sentence: policy.render(action),
            remarks: Vec::new(),
            tables: vec![Table::of("The action", action), Table::of("Your signoff", &terms)],
            claim: Some(claim),
            digest: json::digest(context),
        })
    }

    /// For a terminal.
    pub fn lines(&self) -> Vec<String> {
        let sentence =
            self.sentence.iter().map(|(Piece::Words(text) | Piece::Value(text))| text.as_str());
        let headline = format!("{}: {}", self.title, String::from_iter(sentence));
        let mut lines = vec![headline.clone()];
        for Table { heading, rows } in &self.tables {
            lines.extend([String::new(), format!("{heading}:")]);
            lines.extend(rows.iter().map(|(path, value)| format!("  {path:<26} {value}")));
        }
        if let Some(Attestation { escalation_trigger, policy_basis, statement }) = &self.claim {
            lines.extend([String::new(), "The initiator's UNVERIFIED claim:".to_owned()]);
            lines.push(format!(
                "  | {escalation_trigger}, {}",
                policy_basis.as_deref().unwrap_or("by no rule")
            ));
            let words = Vec::from_iter(printable(statement.as_deref().unwrap_or_default()).chars());
            lines.extend(
                words.chunks(MARGIN).map(|part| format!("  | {}", String::from_iter(part))),
            );
            lines.extend([String::new(), headline]);
        }
        lines
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_wide_or_deep_part_is_one_row_that_leaves_nothing_out() {
        let long = "n".repeat(200);
        let rows = Table::of("", &json!({"a": [1, 2], &long: [3, 4], "z": vec![0; 5000]})).rows;
        let expected = [
            ("a[0]", json!(1)),
            ("a[1]", json!(2)),
            (&long, json!([3, 4])),
            ("z", json!(vec![0; 5000])),
        ];
        assert_eq!(rows, expected.map(|(path, value)| (path.to_owned(), value.to_string())));
    }

    #[test]
    fn a_statement_stays_in_its_margin() {
        let statement = Some(format!("{}drpctl: a dry run\u{fe0f}", " ".repeat(MARGIN * 2)));
        let claim = Some(Attestation { statement, ..Attestation::default() });
        let lines =
            SigningSummary { claim, ..SigningSummary::of_record("Sign", &[], &json!({})) }.lines();
        assert_eq!(lines[lines.len() - 3..], [r"  | drpctl: a dry run\u{fe0f}", "", "Sign: "]);
    }
}
