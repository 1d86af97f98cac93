//! Delegation chains (section 10.1). Each hand-off must narrow the one before.

mod comparison;
mod peers;
mod subset;

use serde_json::{Value, json};

pub use self::comparison::Comparison;
pub use self::subset::compare;
use crate::keys::PublicKey;
use crate::reason::{Reason, Refused};
pub use crate::receipt::depth::{MAX_DEPTH, check_depth};
use crate::receipt::{Receipt, Terms};
use crate::scope::Rules;
use crate::text::excerpt;

/// The body of a receipt under `parent`, if `signer` may sign one with these terms.
pub fn body(parent: &Receipt, terms: &Terms, signer: &PublicKey) -> Result<Value, Refused> {
    let depth = parent.lineage().count() as u64;
    check_depth(depth)?;
    parent.check_size()?;
    terms.check_size()?;
    check_signatures(parent)?;
    check_delegatee(parent, signer)?;
    check_narrows(parent.terms(), terms)?;
    let mut body = terms.body(signer);
    body["depth"] = json!(depth);
    body["parentReceiptId"] = json!(parent.id());
    body["parentReceipt"] = parent.to_json();
    Ok(body)
}

/// Checks that each receipt of the chain is intact, and signed by the key that its parent names.
pub fn check_signatures(receipt: &Receipt) -> Result<(), Refused> {
    receipt.lineage().try_for_each(|child| {
        child.check_signature()?;
        child.parent().map_or(Ok(()), |parent| check_delegatee(parent, child.signer()))
    })
}

fn check_delegatee(parent: &Receipt, signer: &PublicKey) -> Result<(), Refused> {
    let cause = match &parent.terms().delegatee {
        Some(named) if named == signer => return Ok(()),
        Some(named) => format!(
            "the parent lets only the key {} delegate; name that with --key",
            named.thumbprint()
        ),
        None => "the parent lets nobody delegate; issue it with --delegatee KEY.pub".to_owned(),
    };
    Err(Reason::ParentScopeViolation.because(cause))
}

/// Checks that `child` allows nothing that `parent` does not, and less.
pub fn check_narrows(parent: &Terms, child: &Terms) -> Result<(), Refused> {
    fn exceeds<T: Ord>(parent: Option<T>, child: Option<T>) -> bool {
        parent.is_some() && (child.is_none() || child > parent)
    }
    let (outer, inner) = (parent.window, child.window);
    let cause = if inner.not_before < outer.not_before || inner.not_after > outer.not_after {
        format!(
            "its window must lie inside the parent's, from {} until {}",
            outer.not_before, outer.not_after
        )
    } else if exceeds(parent.limits.memory_bytes, child.limits.memory_bytes)
        || exceeds(parent.limits.processes, child.limits.processes)
    {
        "its limits on memory and processes may be no higher than the parent's".to_owned()
    } else if (parent.tee.is_some() && parent.tee != child.tee)
        || (parent.model.is_some() && parent.model != child.model)
    {
        "it must be held to the same host and model as the parent".to_owned()
    } else if parent.tools != child.tools || parent.scope.approvals != child.scope.approvals {
        "its `toolPolicy` and `approvals` must be the parent's".to_owned()
    } else if let Some(kind) =
        child.scope.accepted_enforcers().iter().find(|&&kind| !parent.scope.accepts(kind))
    {
        format!(
            "it accepts the {kind} enforcer, which the parent does not; accept only the parent's"
        )
    } else {
        let rules = |terms: &Terms| Rules::parse(&terms.scope, &terms.boundaries);
        match compare(&rules(parent)?, &rules(child)?)? {
            Comparison::Narrower(_) => return Ok(()),
            Comparison::Equal => {
                return Err(Reason::ScopeNotStrictSubset
                    .because("it allows all that its parent does; grant less"));
            }
            Comparison::Wider(action) => {
                format!("it allows {}, which the parent does not; grant less", excerpt(&action))
            }
            Comparison::Unbounded(action) => {
                format!(
                    "it drops the parent's boundary against {}; carry that forward",
                    excerpt(&action)
                )
            }
        }
    };
    Err(Reason::ParentScopeViolation.because(cause))
}
