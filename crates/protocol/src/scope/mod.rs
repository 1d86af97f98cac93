//! The meaning of scope entries and boundaries. `docs/scope.md` is the reference.

mod endpoint;
mod entry;
mod glob;

use drp_common::verdict::{Operation, Verdict};
pub use endpoint::{Endpoint, Host, address_words, is_host_name};
pub use entry::{Action, Boundary, Entry, Resource, Verb};
pub use glob::{Component, Glob, encode_path};

use crate::reason::{Reason, Refused};
use crate::text::excerpt;

/// The most entries and boundaries that a receipt may hold.
pub const MAX_RULES: usize = 50_000;

/// Boundaries that hold under every receipt, because a session could otherwise undo its own
/// confinement or its evidence.
pub const ENFORCER_BOUNDARIES: &[&str] = &[
    "deny:*:file:///var/lib/drp/**",
    "deny:*:file:///sys/fs/bpf/**",
    "deny:write:file:///etc/drp/**",
    "deny:delete:file:///etc/drp/**",
    "deny:write:file:///run/drp/**",
    "deny:delete:file:///run/drp/**",
    "deny:write:file:///sys/**",
    "deny:delete:file:///sys/**",
    "deny:write:file:///proc/sys/**",
    "deny:write:file:///proc/sysrq-trigger",
    // Character devices that reach a disk as a block device does, or type and read at the console.
    "deny:*:file:///dev/bsg/**",
    "deny:*:file:///dev/mtd*",
    "deny:*:file:///dev/ng*",
    "deny:*:file:///dev/nvme*",
    "deny:*:file:///dev/sg*",
    "deny:*:file:///dev/uinput",
    "deny:*:file:///dev/vcs*",
    // With these, a session could have the hardware vouch for a daemon's key of its own making.
    "deny:*:file:///dev/sev-guest",
    "deny:*:file:///dev/tdx_guest",
];

/// Text that is not an entry or boundary. The message names the cause and the remedy.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SyntaxError(String);

fn syntax<T>(message: impl Into<String>) -> Result<T, SyntaxError> {
    Err(SyntaxError(message.into()))
}

/// A scope and its boundaries, parsed.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    /// What is granted.
    pub grants: Vec<Entry>,
    /// What is denied: the receipt's boundaries, then the enforcer's.
    pub boundaries: Vec<Boundary>,
}

impl Rules {
    /// `classes` has the entries under each member of a receipt's `scope`, with the member's name.
    pub(crate) fn parse_classes(
        classes: [(&str, &Vec<String>); 4],
        boundaries: &[String],
    ) -> Result<Self, Refused> {
        let count = boundaries.len() + classes.iter().map(|(_, class)| class.len()).sum::<usize>();
        if count > MAX_RULES {
            return Err(Reason::UnenforceableScope.because(format_args!(
                "the receipt has {count} rules, and the limit is {MAX_RULES}; grant directories \
                 rather than single files"
            )));
        }

        let mut rules = Self::default();
        for (class, entries) in classes {
            for text in entries {
                let entry = text.parse().and_then(|entry| in_class(entry, class));
                rules.grants.push(entry.map_err(|error| unenforceable("entry", text, &error))?);
            }
        }
        for text in boundaries.iter().map(String::as_str).chain(ENFORCER_BOUNDARIES.iter().copied())
        {
            let boundary = text.parse().map_err(|error| unenforceable("boundary", text, &error))?;
            rules.boundaries.push(boundary);
        }
        Ok(rules)
    }

    /// Each rule's resource, with what it grants or denies there of all that the kernel decides.
    pub(crate) fn verdicts(&self) -> impl Iterator<Item = (&Resource, Verdict)> {
        let grants = self.grants.iter().map(|entry| match entry.verb {
            Verb::Kernel(operation) => (&entry.resource, Verdict::granting(operation)),
            Verb::Application(_) => (&entry.resource, Verdict::SILENT),
        });
        grants.chain(self.boundaries.iter().map(|boundary| {
            let operations = boundary.resource.operations().iter().copied();
            let denied = operations.filter(|&one| {
                boundary.verb.as_ref().is_none_or(|verb| *verb == Verb::Kernel(one))
            });
            (
                &boundary.resource,
                denied.fold(Verdict::SILENT, |all, one| all | Verdict::denying(one)),
            )
        }))
    }

    /// The first entry that grants `action`.
    pub fn grant_for(&self, action: &Action) -> Option<&Entry> {
        self.grants.iter().find(|entry| entry.grants(action))
    }

    /// The first boundary that denies `action`.
    pub fn boundary_for(&self, action: &Action) -> Option<&Boundary> {
        self.boundaries.iter().find(|boundary| boundary.denies(action))
    }

    /// Refuses a boundary that names a host, if some grant by address might reach that host.
    pub fn check_enforceable(&self) -> Result<(), Refused> {
        let connect = Verb::Kernel(Operation::Connect);
        let reaches_addresses = self.grants.iter().any(|entry| {
            entry.verb == connect
                && matches!(&entry.resource, Resource::Network(peer) if matches!(peer.host, Host::Any | Host::Block { .. }))
        });
        match self.boundaries.iter().find(|boundary| boundary.resource.names_a_host()) {
            Some(boundary) if reaches_addresses => Err(unenforceable(
                "boundary",
                &boundary.to_string(),
                &SyntaxError("the receipt also grants addresses, and the host may have one of them; deny the address".to_owned()),
            )),
            _ => Ok(()),
        }
    }
}

/// An entry in the wrong class would mislead whoever reads the receipt.
fn in_class(entry: Entry, class: &str) -> Result<Entry, SyntaxError> {
    match entry.class() {
        Some(right) if right != class => syntax(format!("it belongs in `{right}`, not `{class}`")),
        None if class == "executes" => syntax("`executes` holds only `sha256:<hex>` digests"),
        _ => Ok(entry),
    }
}

fn unenforceable(what: &str, text: &str, error: &SyntaxError) -> Refused {
    let text = excerpt(text);
    Reason::UnenforceableScope
        .because(format_args!("the {what} `{text}` cannot be enforced: {error}"))
}
