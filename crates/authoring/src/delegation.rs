//! Drafting a narrower receipt under a parent (section 10.1).

use std::path::Path;

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::Run;
use drp_protocol::delegation::{self, Comparison};
use drp_protocol::keys::PublicKey;
use drp_protocol::receipt::{Limits, Receipt, Terms};
use drp_protocol::scope::{ENFORCER_BOUNDARIES, Entry, Resource, Rules};
use drp_protocol::verify;
use jiff::Timestamp;
use serde_json::Value;

use crate::draft::Draft;
use crate::grants::Grants;
use crate::{approvals, paths};

/// What a sub-agent is to be given.
pub struct Delegation<'a> {
    /// The receipt to delegate under.
    pub parent: &'a Receipt,
    /// A strict subset of what the parent grants.
    pub grants: &'a Grants,
    /// Whether the child expires with the parent, whatever its own terms say.
    pub ends_with_parent: bool,
    /// The key that the parent names as its delegatee.
    pub signer: &'a PublicKey,
    /// The file of that key, which the child is denied.
    pub key_file: &'a Path,
}

impl Delegation<'_> {
    /// Returns the child's draft, its terms, and the body to sign. `own_terms` supplies the
    /// instructions, window and limits, usually through [`Draft::terms`]. The parent's boundaries,
    /// pins and policies are carried forward, and so are its enforcers unless the grants name some.
    pub fn draft(
        &self,
        own_terms: impl Fn(&Draft) -> Result<Terms>,
    ) -> Result<(Draft, Terms, Value)> {
        let &Self { parent, grants, ends_with_parent, signer, key_file } = self;
        verify::check_window(parent, Timestamp::now())?;
        let above = parent.terms();
        let rules = Rules::parse(&above.scope, &above.boundaries)?;
        let mut draft = Draft::granting(grants)?;
        draft.lift_all(grants).context("a parent's boundaries cannot be lifted")?;
        approvals::set(&mut draft, above.scope.approvals.clone())?;
        draft.enforcers = draft.enforcers.or_else(|| above.scope.enforcers.clone());
        fit(&mut draft, &rules);

        let terms_of = |draft: &Draft| -> Result<Terms> {
            let mut terms = own_terms(draft)?;
            terms.window.not_before = terms.window.not_before.max(above.window.not_before);
            if ends_with_parent {
                terms.window.not_after = above.window.not_after;
            }
            let Limits { memory_bytes, processes } = terms.limits;
            terms.limits = Limits {
                memory_bytes: memory_bytes.or(above.limits.memory_bytes),
                processes: processes.or(above.limits.processes),
            };
            Ok(Terms {
                tee: above.tee.clone(),
                model: above.model.clone(),
                tools: above.tools.clone(),
                ..terms
            })
        };
        // The child must be narrower before the key is denied, since that alone narrows any scope.
        delegation::body(parent, &terms_of(&draft)?, signer)?;
        draft.protections.hide_key(key_file)?;
        let terms = terms_of(&draft)?;
        let body = delegation::body(parent, &terms, signer)?;
        Ok((draft, terms, body))
    }
}

/// Carries the parent's boundaries forward, and leaves out the defaults that the parent lacks.
fn fit(draft: &mut Draft, parent: &Rules) {
    let known = parent.grants.iter().map(|entry| &entry.resource);
    // A program that the parent grants only by path cannot be delegated by content hash.
    for entry in &mut draft.grants {
        if let Resource::Program(digest) = &entry.resource
            && known.clone().all(|resource| *resource != entry.resource)
            && let Some(path) = draft.program_paths.get(digest)
        {
            *entry = Entry::new(Resource::File(paths::literal(path)), Run);
        }
    }

    let grants_of = |grants: &[Entry]| Rules { grants: grants.to_vec(), boundaries: Vec::new() };
    let granted = grants_of(&parent.grants);
    let is_within = |entries: &[Entry]| {
        entries.iter().all(|entry| parent.grants.contains(entry))
            || delegation::compare(&granted, &grants_of(entries))
                .is_ok_and(|found| !matches!(found, Comparison::Wider(_)))
    };
    for implied in [&mut draft.system, &mut draft.from_presets, &mut draft.for_saving] {
        if !is_within(implied) {
            implied.retain(|entry| is_within(std::slice::from_ref(entry)));
        }
    }
    draft.inherited =
        parent.boundaries[..parent.boundaries.len() - ENFORCER_BOUNDARIES.len()].to_vec();
}
