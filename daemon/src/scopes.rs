//! The scopes of the latest receipts, compiled. That is most of the work of a launch, and turns on
//! nothing but the receipt's rules and the daemon's own boundaries.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use drp_privsep::lock;
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::json;
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Boundary, Rules};

const KEPT: usize = 8;
/// Nothing larger is kept.
const MAX_CELLS: usize = 128 << 10;
const MAX_RULES: usize = 2000;

pub struct Scopes {
    /// Protect the daemon's files where the configuration puts them.
    pub own_boundaries: Vec<Boundary>,
    /// By [`rules_digest`]. The last used is first.
    kept: Mutex<VecDeque<(Digest, Arc<Compiled>)>>,
}

impl Scopes {
    pub fn new(own_boundaries: Vec<Boundary>) -> Self {
        Self { own_boundaries, kept: Mutex::default() }
    }

    /// A receipt's rules, with the daemon's own boundaries.
    pub fn rules(&self, receipt: &Receipt) -> Result<Rules, Refused> {
        let mut rules = Rules::parse(&receipt.terms().scope, &receipt.terms().boundaries)?;
        rules.boundaries.extend_from_slice(&self.own_boundaries);
        Ok(rules)
    }

    pub fn compiled(&self, receipt: &Receipt) -> Result<Arc<Compiled>, Refused> {
        let digest = rules_digest(receipt);
        let known = lock(&self.kept).iter().find(|(id, _)| *id == digest).cloned();
        let scope = match known {
            Some((_, scope)) => scope,
            None => Arc::new(Compiled::for_launch(receipt, &self.own_boundaries)?),
        };
        let rules = scope.rules().grants.len() + scope.rules().boundaries.len();
        if scope.cells().len() <= MAX_CELLS && rules <= MAX_RULES {
            let mut kept = lock(&self.kept);
            kept.retain(|(id, _)| *id != digest);
            kept.truncate(KEPT - 1);
            kept.push_front((digest, Arc::clone(&scope)));
        }
        Ok(scope)
    }
}

/// Covers all that is compiled. `drpctl run` signs the same rules again for each session.
fn rules_digest(receipt: &Receipt) -> Digest {
    let terms = receipt.lineage().map(Receipt::terms);
    let rules = Vec::from_iter(terms.map(|terms| (&terms.scope, &terms.boundaries, &terms.tools)));
    Digest::of(json::value(rules).to_string())
}

/// What an enforcer is given of a compiled scope.
pub fn for_enforcer(scope: &Compiled) -> drp_enforcer::Rules {
    drp_enforcer::Rules {
        fingerprint: scope.fingerprint().0,
        cells: scope.cells().to_vec(),
        programs: scope.programs().iter().map(|(digest, verdict)| (digest.0, verdict.0)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use drp_common::verdict::Operation;
    use drp_testkit::Host;

    use super::*;

    #[test]
    fn only_a_recent_receipt_with_the_same_rules_is_not_compiled_again() {
        let directory = tempfile::tempdir().unwrap();
        let (host, scopes) = (Host::new(directory.path(), None), Scopes::new(Vec::new()));
        let granting = |name: usize| {
            host.issue_with(|terms| terms.scope.reads.push(format!("file:///{name}:read")))
        };
        let receipt = granting(0);
        let first = scopes.compiled(&receipt).unwrap();
        assert!(Arc::ptr_eq(&first, &scopes.compiled(&receipt).unwrap()));

        let renewed = host.issue_with(|terms| {
            terms.scope.reads.push("file:///0:read".into());
            terms.instructions.push('!');
        });
        assert!(Arc::ptr_eq(&first, &scopes.compiled(&renewed).unwrap()));

        // It still claims the id of the first.
        let changed = receipt.to_json().to_string().replace("///0:", "///1:");
        let changed = scopes.compiled(&Receipt::parse(&changed).unwrap()).unwrap();
        let reads = |name: &[u8]| changed.verdict(name).unwrap().permits(Operation::Read);
        assert_eq!((reads(b"/0"), reads(b"/1")), (false, true));

        (2..=KEPT).for_each(|name| drop(scopes.compiled(&granting(name))));
        assert!(!Arc::ptr_eq(&first, &scopes.compiled(&receipt).unwrap()));
    }
}
