//! The `scope` member of a receipt, and how it is handed to the parsers of rules and policies.

use serde::{Deserialize, Serialize};

use crate::enforcer::{EnforcerKind, Enforcers};
use crate::environment::Environment;
use crate::ep::{Approvals, Gates};
use crate::json::not_null;
use crate::reason::Refused;
use crate::scope::Rules;

/// The `scope` member as written. [`Rules`] gives it meaning.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// What may be read.
    pub reads: Vec<String>,
    /// What may be written, run by location, reached or listened on.
    pub writes: Vec<String>,
    /// What may be deleted.
    pub deletes: Vec<String>,
    /// The digests of programs that may be started.
    pub executes: Vec<String>,
    /// Which of all that needs approval too. It stands here, where unknown members are refused, so
    /// that no daemon can run a receipt and overlook it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approvals: Option<Approvals>,
    /// The enforcers that the signer accepts. Absent, it means bpf alone.
    #[serde(default, deserialize_with = "not_null", skip_serializing_if = "Option::is_none")]
    pub enforcers: Option<Enforcers>,
    /// The variables that a session starts with. Absent, it inherits the launcher's.
    #[serde(default, deserialize_with = "not_null", skip_serializing_if = "Option::is_none")]
    pub environment: Option<Environment>,
}

impl Scope {
    /// The enforcers that a session of this scope may run under.
    pub fn accepted_enforcers(&self) -> &[EnforcerKind] {
        self.enforcers.as_ref().map_or(&[EnforcerKind::Bpf], Enforcers::as_slice)
    }

    /// Whether a session of this scope may run under `kind`.
    pub fn accepts(&self, kind: EnforcerKind) -> bool {
        self.accepted_enforcers().contains(&kind)
    }
}

impl Rules {
    /// Parses every entry and boundary. One that cannot be parsed cannot be enforced, so it is
    /// refused by name.
    pub fn parse(scope: &Scope, boundaries: &[String]) -> Result<Self, Refused> {
        scope.environment.as_ref().map_or(Ok(()), Environment::check)?;
        let classes = [
            ("reads", &scope.reads),
            ("writes", &scope.writes),
            ("deletes", &scope.deletes),
            ("executes", &scope.executes),
        ];
        Self::parse_classes(classes, boundaries)
    }
}

impl Gates {
    /// The approval policies of `scope`, or why they cannot be enforced.
    pub fn of(scope: &Scope) -> Result<Self, Refused> {
        Self::parse(scope.approvals.as_ref().map_or(&[], |approvals| &approvals.policies))
    }
}
