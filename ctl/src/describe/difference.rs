//! How the terms differ from those last signed, with what widens them first.

use drp_authoring::Draft;
use drp_authoring::run::Difference;
use drp_protocol::scope::{Boundary, Entry};

use super::receipt::by_resource;
use super::review::brief;
use super::rows::{MAX_LINES, first_lines};

const HEADING: &str = "The terms differ from those that you last signed here:";
const MAX_NOTES: usize = 3;

/// On one screen, unless a project's file could have pushed something that it asks for off that.
pub fn screen(difference: &Difference, draft: &Draft) -> Vec<String> {
    let notes = Vec::from_iter(draft.notes().iter().map(|note| format!("Note: {note}")));
    let notes = first_lines(notes, MAX_NOTES, "notes");
    let room = if draft.has_project_file { usize::MAX } else { MAX_LINES - 1 - notes.len() };
    let changes = first_lines(changes(difference, draft), room, "changes");
    [vec![HEADING.to_owned()], changes, notes].concat()
}

/// With none left out.
pub fn lines(difference: &Difference, draft: &Draft) -> Vec<String> {
    [vec![String::new(), HEADING.to_owned()], changes(difference, draft)].concat()
}

fn changes(difference: &Difference, draft: &Draft) -> Vec<String> {
    let grants = |lead: &str, entries: &[Entry]| {
        let each = by_resource(entries).into_iter();
        Vec::from_iter(
            each.map(|(verbs, resource)| format!("  {lead} {verbs} {}", brief(resource, draft))),
        )
    };
    let boundaries = |lead: &str, boundaries: &[Boundary]| {
        let mut resources = Vec::from_iter(boundaries.iter().map(|boundary| &boundary.resource));
        resources.dedup();
        Vec::from_iter(
            resources.into_iter().map(|resource| format!("  {lead} {}", brief(resource, draft))),
        )
    };
    [
        grants("+ may", &difference.granted),
        boundaries("+ no longer protects", &difference.lifted),
        difference.others.iter().map(|change| format!("  * {change}")).collect(),
        grants("- may no longer", &difference.withdrawn),
        boundaries("- now protects", &difference.imposed),
    ]
    .concat()
}
