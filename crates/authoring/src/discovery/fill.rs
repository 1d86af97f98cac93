//! Putting the result of a rehearsal into a draft.

use anyhow::Result;
use drp_common::verdict::Operation::Run;
use drp_protocol::receipt::Terms;
use drp_protocol::scope::{Boundary, Resource, Verb};
use serde_json::{Value, json};

use super::generalize::generalize;
use super::places::Places;
use super::seen::Seen;
use crate::draft::Draft;
use crate::repository;

/// Gives the draft a grant for all that was seen, and for nothing else.
pub fn fill(draft: &mut Draft, seen: &Seen, places: &Places) -> Result<()> {
    let actions = || seen.actions.iter().map(|(action, _)| action);
    // Those for `drpctl why` and `drpctl request` stay, though no rehearsal uses them.
    draft.system.retain(|entry| {
        matches!(entry.resource, Resource::Unix(_))
            || entry.verb == Verb::Kernel(Run)
            || actions().any(|action| entry.grants(action))
    });
    let rest = actions().filter(|action| !draft.system.iter().any(|entry| entry.grants(action)));
    let drawn = generalize(&Vec::from_iter(rest), places);
    (draft.grants, draft.program_paths) = (drawn.entries, drawn.programs);
    drawn.repositories.iter().try_for_each(|top| repository::fix_hooks(draft, top))
}

/// The `scopeSchema` member of a receipt: its scope in structured form. It is informative; `scope`
/// and `boundaries` are what is enforced.
pub fn schema(draft: &Draft, terms: &Terms) -> Value {
    let pair = |resource: &Resource, verb: String| json!({"resource": resource.to_string(), "operation": verb});
    let boundaries = terms.boundaries.iter().filter_map(|text| text.parse::<Boundary>().ok());
    json!({
        "version": "1",
        "allowedActions": Vec::from_iter(draft.entries().map(|entry| pair(&entry.resource, entry.verb.to_string()))),
        "deniedActions": Vec::from_iter(boundaries.map(|one| pair(&one.resource, one.verb.map_or("*".to_owned(), |verb| verb.to_string())))),
    })
}
