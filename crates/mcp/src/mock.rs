//! What a tool call is answered with in a rehearsal.

use serde_json::{Value, json};

const TEXT: &str =
    "This is a rehearsal, so the tool was not really called. Go on as if it had succeeded.";
/// A schema may refer to itself.
const MAX_VALUES: usize = 1000;

/// A client validates a result against the tool's `outputSchema`, if it has one.
pub fn result(schema: Option<&Value>) -> Value {
    let mut result = json!({"content": [{"type": "text", "text": TEXT}]});
    if let Some(schema) = schema {
        result["structuredContent"] = minimal_value(schema, schema, &mut { MAX_VALUES });
    }
    result
}

/// For a resource, a prompt or anything else.
pub fn nothing() -> Value {
    json!({"contents": [], "messages": []})
}

/// The smallest value that fits a schema. Patterns and formats are ignored.
fn minimal_value(schema: &Value, root: &Value, budget: &mut usize) -> Value {
    let Some(left) = budget.checked_sub(1) else { return Value::Null };
    *budget = left;
    let referred = schema["$ref"].as_str().and_then(|path| root.pointer(path.strip_prefix('#')?));
    if let Some(other) =
        referred.or_else(|| ["anyOf", "oneOf", "allOf"].iter().find_map(|word| schema[word].get(0)))
    {
        return minimal_value(other, root, budget);
    }
    let given = schema.get("const").or(schema["enum"].get(0));
    given.cloned().unwrap_or_else(|| match schema["type"].as_str().or(schema["type"][0].as_str()) {
        Some("string") => TEXT.into(),
        Some("number" | "integer") => schema.get("minimum").cloned().unwrap_or(0.into()),
        Some("boolean") => true.into(),
        Some("null") => Value::Null,
        Some("array") => (0..schema["minItems"].as_u64().unwrap_or(0).min(left as u64))
            .map(|_| minimal_value(&schema["items"], root, budget))
            .collect(),
        _ => {
            let required =
                schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
            required
                .map(|name| (name, minimal_value(&schema["properties"][name], root, budget)))
                .collect()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_result_has_what_its_schema_requires_even_if_that_is_endless() {
        let schema = json!({"required": ["n", "list", "kind"], "$defs": {"kind": {"enum": ["a", "b"]}}, "properties": {
            "n": {"type": ["integer", "null"], "minimum": 3},
            "list": {"type": "array", "minItems": 1, "items": {"anyOf": [{"type": "boolean"}]}},
            "kind": {"$ref": "#/$defs/kind"},
            "optional": {"type": "string"},
        }});
        assert_eq!(
            result(Some(&schema))["structuredContent"],
            json!({"n": 3, "list": [true], "kind": "a"})
        );
        assert_eq!(result(Some(&json!({"$ref": "#"})))["structuredContent"], Value::Null);
    }
}
