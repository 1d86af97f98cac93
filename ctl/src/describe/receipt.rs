//! The terms in plain words. Everything that is signed is shown.

use std::collections::HashMap;

use drp_authoring::{Draft, paths};
use drp_common::verdict::Operation::{Connect, Create, Listen, Read, Run};
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::keys::PublicKey;
use drp_protocol::receipt::{Limits, Scope, Terms};
use drp_protocol::scope::{Component, Entry, Glob, Resource, Verb};

use super::{approvals, pins, tools};
use crate::output;

const WIDTH: usize = 100;

pub fn lines(draft: &Draft, terms: &Terms, signer: &PublicKey) -> Vec<String> {
    let mut lines = vec!["The agent may:".to_owned()];
    for (verbs, resource) in by_resource(&draft.grants) {
        lines.push(format!("  {verbs} {}", in_words(resource, draft)));
    }
    for (entries, purpose) in [
        (&draft.for_saving, "to save single files"),
        (&draft.from_presets, "by the preset"),
        (&draft.system, "so that programs start"),
    ] {
        let mut groups = by_resource(entries);
        groups.sort_by(|a, b| a.0.cmp(&b.0));
        for same in groups.chunk_by(|a, b| a.0 == b.0) {
            lines.extend(wrapped(
                format!("  {}, {purpose}:", same[0].0),
                same.iter().map(|&(_, resource)| bare(resource)),
            ));
        }
    }
    lines.extend(
        terms
            .limits
            .memory_bytes
            .map(|bytes| format!("  use {} MiB of memory in each session", bytes.get() >> 20)),
    );
    lines.extend(
        terms
            .limits
            .processes
            .map(|count| format!("  have {count} processes and threads in each session")),
    );
    lines.extend(
        terms
            .temporary_directory
            .iter()
            .map(|directory| format!("  use {directory} as its TMPDIR")),
    );
    lines.push("Anything else is refused.".to_owned());

    lines.extend([String::new(), "Whatever is granted, it may never:".to_owned()]);
    for boundary in &draft.boundaries {
        let verb = boundary.verb.as_ref().map_or("touch".to_owned(), verb_in_words);
        lines.push(format!("  {verb} {}", in_words(&boundary.resource, draft)));
    }
    lines.extend((!draft.inherited.is_empty()).then(|| {
        format!("  do what any of the {} boundaries of its parent denies", draft.inherited.len())
    }));
    let (untouched, unread): (Vec<_>, Vec<_>) =
        draft.protections.secret.iter().cloned().partition(|boundary| boundary.verb.is_none());
    for (lead, boundaries) in [
        ("  touch keys and credentials:", &untouched),
        ("  read:", &unread),
        ("  change what runs outside the session, or this receipt:", &draft.protections.fixed),
    ] {
        let mut resources: Vec<&Resource> =
            boundaries.iter().map(|boundary| &boundary.resource).collect();
        resources.dedup();
        if !resources.is_empty() {
            lines.extend(wrapped(lead.to_owned(), resources.into_iter().map(bare)));
        }
    }

    if let Some(pinned) = &terms.scope.approvals {
        lines.extend([String::new(), "Even where it is granted, this needs approval:".to_owned()]);
        lines.extend(approvals::review(pinned).iter().map(|rule| format!("  {rule}")));
    }
    if let Some(policy) = &terms.tools {
        lines.extend([String::new(), "For tool calls:".to_owned()]);
        lines.extend(tools::review(policy).iter().map(|rule| format!("  {rule}")));
    }
    lines.extend(terms.delegatee.iter().flat_map(|key| {
        [
            String::new(),
            format!(
                "Whoever holds the key {} may hand parts of this on to sub-agents{}.",
                key.thumbprint(),
                if terms.limits == Limits::default() && terms.tools.is_none() {
                    ""
                } else {
                    ", each with limits of its own"
                }
            ),
        ]
    }));
    lines.extend(pins::review(terms));
    lines.extend([String::new(), "Its instructions are:".to_owned()]);
    lines.extend(
        terms.instructions.lines().map(|line| format!("  | {}", line.replace('\t', "    "))),
    );

    let (start, end) = (terms.window.not_before, terms.window.not_after);
    lines.push(String::new());
    lines.push(format!(
        "The receipt holds for {:#}, from {start} until {end}.",
        end.duration_since(start)
    ));
    lines.push(format!("It is signed with the key {}.", signer.thumbprint()));
    lines.extend(enforcers(&terms.scope));
    lines.extend(environment(draft));
    let anywhere = draft.grants.iter().filter_map(|entry| match (&entry.resource, &entry.verb) {
        (Resource::File(glob), Verb::Kernel(Run)) => {
            Some(format!("Any program in {glob} can be started, whoever put it there."))
        }
        _ => None,
    });
    lines.extend(anywhere.chain(draft.notes()).map(|note| format!("Note: {note}")));
    lines
}

/// A sentence on the enforcers that a scope accepts, unless that is bpf alone.
pub fn enforcers(scope: &Scope) -> Option<String> {
    scope.accepts(EnforcerKind::Landlock).then(|| {
        if scope.accepts(EnforcerKind::Bpf) {
            "It accepts the enforcers bpf and landlock. Landlock is rootless, and weaker than bpf."
        } else {
            "It accepts only the landlock enforcer, which is rootless, and weaker than bpf."
        }
        .to_owned()
    })
}

fn environment(draft: &Draft) -> Vec<String> {
    let Some(environment) = draft.scope().environment else { return Vec::new() };
    let kept = environment.keep.into_iter().flat_map(|names| {
        wrapped("Its environment has only these of yours:".to_owned(), names.into_iter())
    });
    let set = environment.set.iter().map(|(name, value)| format!("It gets {name}={value}"));
    let redacted = draft
        .redacted
        .iter()
        .map(|file| format!("It gets a copy of {} without credentials.", file.display()));
    kept.chain(set).chain(redacted).collect()
}

/// Whether a resource is one directory, and nothing in it. Reading that only lists it.
pub fn is_listing(resource: &Resource) -> bool {
    matches!(resource, Resource::File(glob) if glob.as_path().is_some() && paths::fixed_part(glob).0.is_dir())
}

fn bare(resource: &Resource) -> String {
    resource.to_string().replacen("file://", "", 1)
}

/// Each resource once, in order, with what may be done to it: "read, write and delete".
pub fn by_resource(entries: &[Entry]) -> Vec<(String, &Resource)> {
    let mut groups: Vec<(Vec<String>, &Resource)> = Vec::new();
    let mut places: HashMap<String, usize> = HashMap::new();
    for entry in entries {
        let place = *places.entry(entry.resource.to_string()).or_insert_with(|| {
            groups.push((Vec::new(), &entry.resource));
            groups.len() - 1
        });
        let only_lists = entry.verb == Verb::Kernel(Read) && is_listing(&entry.resource);
        let verb =
            if only_lists { "list the names in".to_owned() } else { verb_in_words(&entry.verb) };
        let verbs = &mut groups[place].0;
        if !verbs.contains(&verb) {
            verbs.push(verb);
        }
    }
    let listed = |verbs: &[String]| match verbs {
        [most @ .., last] if !most.is_empty() => format!("{} and {last}", most.join(", ")),
        _ => verbs.concat(),
    };
    groups.iter().map(|(verbs, resource)| (listed(verbs), *resource)).collect()
}

fn verb_in_words(verb: &Verb) -> String {
    match verb {
        Verb::Kernel(Run) => "start".to_owned(),
        Verb::Kernel(Create) => "make its own files at".to_owned(),
        Verb::Kernel(Connect) => "connect to".to_owned(),
        Verb::Kernel(Listen) => "listen at".to_owned(),
        other => other.to_string(),
    }
}

fn in_words(resource: &Resource, draft: &Draft) -> String {
    match resource {
        Resource::File(Glob(components)) => match components.as_slice() {
            [top @ .., Component::AnyDepth] => {
                format!("{} and everything below it", Glob(top.to_vec()))
            }
            _ => Glob(components.clone()).to_string(),
        },
        Resource::Program(digest) => match draft.program_paths.get(digest) {
            Some(path) => {
                format!("{} as it is now (sha256:{}...)", path.display(), output::short(*digest))
            }
            None => format!("the program {digest}"),
        },
        other => other.to_string(),
    }
}

fn wrapped(lead: String, words: impl Iterator<Item = String>) -> Vec<String> {
    let mut lines = vec![lead];
    for word in words {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < WIDTH => *line += &format!(" {word}"),
            _ => lines.push(format!("      {word}")),
        }
    }
    lines
}
