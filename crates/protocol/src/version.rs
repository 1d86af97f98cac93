//! The `version` member that every stored format carries.

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

/// Version "1". Any other fails to deserialize, and is named in the error.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct V1;

impl Serialize for V1 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str("1")
    }
}

impl<'de> Deserialize<'de> for V1 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Value::deserialize(deserializer)? {
            version if version == "1" => Ok(Self),
            other => Err(D::Error::custom(format_args!(
                "version {} is not supported; this release reads version \"1\"",
                crate::text::excerpt(&other.to_string())
            ))),
        }
    }
}
