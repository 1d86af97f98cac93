//! The `scope.environment` member of a receipt: which variables a session starts with.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use serde::{Deserialize, Serialize};

use crate::json::not_null;
use crate::reason::{Reason, Refused};
use crate::text::excerpt;

/// What the launcher does to its own environment before it starts the command.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Environment {
    /// The only variables that are inherited. A name that ends in `*` is a prefix. Absent, all are.
    #[serde(default, deserialize_with = "not_null", skip_serializing_if = "Option::is_none")]
    pub keep: Option<Vec<String>>,
    /// Variables that get these values. The values are signed and logged, so none is a secret.
    pub set: BTreeMap<String, String>,
}

impl Environment {
    /// Whether the session inherits the launcher's variable of this name.
    pub fn keeps(&self, name: &OsStr) -> bool {
        let name = name.as_encoded_bytes();
        let matches = |kept: &String| match kept.strip_suffix('*') {
            Some(prefix) => name.starts_with(prefix.as_bytes()),
            None => name == kept.as_bytes(),
        };
        self.keep.as_ref().is_none_or(|keep| keep.iter().any(matches))
    }

    /// Refuses a name or a value that no environment can hold.
    pub fn check(&self) -> Result<(), Refused> {
        let mut kept = self.keep.iter().flatten();
        let bad_name = kept.find(|name| !is_name(name.strip_suffix('*').unwrap_or(name)));
        let bad_setting = || {
            let mut set = self.set.iter();
            set.find(|(name, value)| !is_name(name) || value.contains('\0')).map(|(name, _)| name)
        };
        bad_name.or_else(bad_setting).map_or(Ok(()), |name| {
            Err(Reason::UnenforceableScope.because(format_args!(
                "`{}` cannot be an environment variable; a name has letters, digits and `_`, and a \
                 value has no NUL byte",
                excerpt(name)
            )))
        })
    }
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn keeping(names: &[&str]) -> Environment {
        serde_json::from_value(json!({"keep": names, "set": {}})).unwrap()
    }

    #[test]
    fn only_listed_names_and_prefixes_are_kept() {
        let filtered = keeping(&["PATH", "LC_*"]);
        let kept = ["PATH", "LC_ALL", "PATH2", "path", "XLC_ALL"]
            .map(|name| filtered.keeps(name.as_ref()));
        assert_eq!(kept, [true, true, false, false, false]);
        assert!(!keeping(&[]).keeps("PATH".as_ref()));
        assert!(Environment::default().keeps("TOKEN".as_ref()));
    }

    #[test]
    fn a_name_that_no_variable_has_is_refused() {
        assert_eq!(keeping(&["A_1", "B*"]).check(), Ok(()));
        for name in ["", "*", "A=B", "A*B", "A B"] {
            assert!(keeping(&[name]).check().is_err(), "{name}");
        }
        let set = BTreeMap::from([("A".to_owned(), "\0".to_owned())]);
        assert!(Environment { keep: None, set }.check().is_err());
    }

    #[test]
    fn a_form_that_would_be_written_back_differently_is_refused() {
        for form in
            [json!({"keep": null, "set": {}}), json!({"keep": []}), json!({"set": {}, "x": 1})]
        {
            assert!(serde_json::from_value::<Environment>(form.clone()).is_err(), "{form}");
        }
    }
}
