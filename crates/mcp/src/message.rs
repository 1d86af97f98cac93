//! JSON-RPC messages. A client's message is forwarded only if every server would parse it as the
//! proxy does.

use drp_protocol::json;
use drp_protocol::text::excerpt;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

/// The longest message from a client, and from a server, in bytes.
pub const MAX_FROM_CLIENT: usize = json::MAX_BYTES;
pub const MAX_FROM_SERVER: usize = 256 << 20;

pub const PARSE_ERROR: i32 = -32700;
pub const INVALID_REQUEST: i32 = -32600;
pub const INVALID_PARAMS: i32 = -32602;
pub const INTERNAL_ERROR: i32 = -32603;
/// One of the codes that are left to implementations.
pub const REFUSED: i32 = -32003;

const MEMBERS: [&str; 6] = ["jsonrpc", "id", "method", "params", "result", "error"];

/// A message from the client.
pub struct Message {
    /// As it came, on one line.
    pub bytes: Vec<u8>,
    pub value: Value,
}

/// An error response.
pub struct RpcError {
    pub id: Value,
    pub code: i32,
    pub message: String,
    /// Whether the bad message was a response, so that the server is the one waiting.
    pub is_about_response: bool,
}

impl RpcError {
    pub fn new(id: &Value, code: i32, message: impl ToString) -> Self {
        Self { id: id.clone(), code, message: message.to_string(), is_about_response: false }
    }

    /// For a message that cannot be parsed.
    fn unreadable(bytes: &[u8], code: i32, message: impl ToString) -> Self {
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(300)]);
        let first = |names: [&str; 2]| {
            names
                .iter()
                .filter_map(|name| start.find(&format!(r#""{name}""#)))
                .min()
                .unwrap_or(usize::MAX)
        };
        Self {
            is_about_response: first(["result", "error"]) < first(["method", "params"]),
            ..Self::new(&guess_id(bytes), code, message)
        }
    }

    /// For a message of which only the two ends were kept.
    pub fn too_long(ends: &[u8], limit: usize) -> Self {
        Self::unreadable(
            ends,
            INVALID_REQUEST,
            format_args!("the message is larger than the limit of {} MiB", limit >> 20),
        )
    }

    pub fn to_json(&self) -> Value {
        json!({"jsonrpc": "2.0", "id": self.id, "error": {"code": self.code, "message": format!("drp: {}", self.message)}})
    }
}

impl Message {
    pub fn parse(mut bytes: Vec<u8>) -> Result<Self, RpcError> {
        let parsed = str::from_utf8(&bytes)
            .map_err(|_| "it is not UTF-8".to_owned())
            .and_then(|text| json::parse(text).map_err(|error| error.to_string()));
        let value = parsed.map_err(|why| {
            RpcError::unreadable(
                &bytes,
                PARSE_ERROR,
                format_args!("the message cannot be read: {why}"),
            )
        })?;
        let invalid = |why: &str| {
            RpcError::new(
                Some(&value["id"]).filter(|id| is_id(id)).unwrap_or(&Value::Null),
                INVALID_REQUEST,
                why,
            )
        };
        let members = value
            .as_object()
            .ok_or_else(|| invalid("a message is one object; send a batch one by one"))?;
        // Go, for one, would take `Method` for `method`.
        if let Some(other) = members.keys().find(|name| !MEMBERS.contains(&name.as_str())) {
            return Err(invalid(&format!("JSON-RPC has no member `{}`", excerpt(other))));
        }
        let is_answer = members.contains_key("result") != members.contains_key("error");
        let is_whole = match &value["method"] {
            Value::String(method) => {
                !is_answer
                    && method.bytes().all(|byte| byte.is_ascii_graphic())
                    && members.get("id").is_none_or(is_id)
            }
            _ => is_answer && !members.contains_key("method") && members.contains_key("id"),
        };
        if value["jsonrpc"] != "2.0" || !is_whole {
            return Err(invalid("it is no request, notification or response of JSON-RPC 2.0"));
        }
        on_one_line(&mut bytes);
        Ok(Self { bytes, value })
    }

    pub fn method(&self) -> Option<&str> {
        self.value["method"].as_str()
    }

    /// Its id, if it is a request.
    pub fn request_id(&self) -> Option<&Value> {
        self.method().and(self.value.get("id"))
    }

    /// The id of the request that it cancels.
    pub fn cancels(&self) -> Option<&Value> {
        (self.method() == Some("notifications/cancelled"))
            .then(|| &self.value["params"]["requestId"])
    }

    /// A parameter, unless a lenient parser could confuse another with it, as `Name` with `name`.
    pub fn parameter(&self, name: &str) -> Option<&Value> {
        let is_lookalike = |other: &String| {
            other != name
                && (!other.bytes().all(|byte| byte.is_ascii_graphic())
                    || other.replace(['_', '-'], "").eq_ignore_ascii_case(name))
        };
        let parameters = &self.value["params"];
        (!parameters.as_object()?.keys().any(is_lookalike)).then(|| &parameters[name])
    }
}

/// What the proxy needs of a message from the server. The rest is passed over unread.
#[derive(Deserialize)]
pub struct Envelope {
    #[serde(rename = "jsonrpc")]
    _version: IgnoredAny,
    id: Option<Value>,
    method: Option<IgnoredAny>,
}

impl Envelope {
    /// The id of the request that it answers.
    pub fn answers(self) -> Option<Value> {
        self.id.filter(|_| self.method.is_none())
    }
}

/// In JSON a line break is only space. Some servers would split a message at a carriage return.
pub fn on_one_line(bytes: &mut [u8]) {
    for byte in bytes {
        *byte = if matches!(*byte, b'\r' | b'\n') { b' ' } else { *byte };
    }
}

fn is_id(id: &Value) -> bool {
    id.is_i64() || id.as_str().is_some_and(|id| id.len() <= 256)
}

/// The id of a message that cannot be parsed, if it comes first or last, as clients write it. A
/// client would wait in vain for an answer with none.
fn guess_id(bytes: &[u8]) -> Value {
    let compact = |part: &[u8]| {
        String::from_utf8_lossy(part)
            .replace(": ", ":")
            .replace(", ", ",")
            .replace(r#""jsonrpc":"2.0","#, "")
            .replace(r#","jsonrpc":"2.0""#, "")
    };
    let (head, tail) = (
        compact(&bytes[..bytes.len().min(300)]),
        compact(&bytes[bytes.len().saturating_sub(300)..]),
    );
    let first = head.strip_prefix(r#"{"id":"#).and_then(|rest| rest.split(',').next());
    let last =
        tail.trim_end().strip_suffix('}').and_then(|rest| Some(rest.rsplit_once(r#","id":"#)?.1));
    first
        .into_iter()
        .chain(last)
        .find_map(|id| serde_json::from_str(id).ok().filter(is_id))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(text: &str) -> (i32, Value) {
        let error = Message::parse(text.into()).err().unwrap();
        (error.code, error.id)
    }

    #[test]
    fn what_servers_could_read_in_two_ways_is_refused_with_its_id() {
        assert_eq!(
            error(r#"{"jsonrpc": "2.0", "id": 7, "method": "ping", "method": "tools/call"}"#),
            (PARSE_ERROR, json!(7))
        );
        assert_eq!(
            error(r#"{"method":"ping","params":{"id":1,"x":"\ud800"},"jsonrpc":"2.0","id":"a"}"#),
            (PARSE_ERROR, json!("a"))
        );
        assert!(
            Message::parse(br#"{"result":{"method":1e20},"id":3}"#.into())
                .err()
                .unwrap()
                .is_about_response
        );
        assert_eq!(error("nonsense"), (PARSE_ERROR, Value::Null));
        for rest in [
            r#""method":"ping","Method":"tools/call""#,
            r#""method":["tools/call"]"#,
            r#""method":"tools/call\u0000""#,
            r#""method":"ping","result":1"#,
            r#""params":{}"#,
        ] {
            assert_eq!(
                error(&format!(r#"{{"jsonrpc":"2.0","id":7,{rest}}}"#)),
                (INVALID_REQUEST, json!(7)),
                "{rest}"
            );
        }
        assert_eq!(
            error(r#"[{"jsonrpc":"2.0","id":7,"method":"tools/call"}]"#),
            (INVALID_REQUEST, Value::Null)
        );
    }

    #[test]
    fn a_parameter_has_no_twin_and_a_message_no_line_break() {
        let parse = |parameters: &str| {
            Message::parse(
                format!(r#"{{"jsonrpc":"2.0","method":"m","params":{parameters}}}"#).into(),
            )
            .ok()
            .unwrap()
        };
        assert_eq!(parse(r#"{"name":"a","_meta":{}}"#).parameter("name"), Some(&json!("a")));
        for twin in [
            r#"{"arguments":1,"Arguments":2}"#,
            r#"{"argumentſ":2}"#,
            r#"{"arguments\u0000":2}"#,
            "[]",
        ] {
            assert_eq!(parse(twin).parameter("arguments"), None, "{twin}");
        }
        assert!(parse("\r{}\r\n").bytes.ends_with(b": {}  }"));
    }
}
