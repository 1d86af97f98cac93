//! The terms on one screen, in plain words. What the user or the project asked for comes first in each
//! row, and what drp adds is summed up. [`super::receipt`] has every rule.

use std::path::{Path, PathBuf};

use drp_authoring::{Draft, files, paths};
use drp_common::verdict::Operation::{self, Connect, Create, Delete, Listen, Read, Run, Write};
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::receipt::Terms;
use drp_protocol::scope::{Boundary, Component, Entry, Glob, Resource, Verb};

use super::receipt::is_listing;
use super::rows::{self, Row};
use crate::output::counted;

const MAX_QUOTED: usize = 48;

/// `sources` say what the instructions are. With the question after it, this has 15 lines at most,
/// unless a project's file asks for more than fits: nothing that it asks for is left out.
pub fn screen(
    heading: Vec<String>,
    draft: &Draft,
    terms: &Terms,
    sources: Vec<String>,
) -> Vec<String> {
    let asked = Vec::from_iter(draft.grants.iter().chain(&draft.customized));
    let changed = resources(&asked, &[Write, Delete]);
    let mut read = resources(&asked, &[Read]);
    read.retain(|resource| !changed.contains(resource));
    let (start, end) = (terms.window.not_before, terms.window.not_after);
    let rows = [
        ("Change", or_nothing([named(&changed, draft), change_by_presets(draft, &asked)].concat())),
        ("Read", [named(&read, draft), read_by_presets(draft)].concat()),
        ("Start", or_nothing(start_programs(draft, &asked))),
        ("Hosts", or_nothing(hosts(draft, &asked))),
        ("Secrets", secrets(draft)),
        ("Never", never(draft)),
        ("Also", also(terms, &asked)),
        ("Task", sources),
        (
            "Time",
            vec![format!("{:#}, until {} UTC", end.duration_since(start), end.strftime("%F %R"))],
        ),
        ("Enforcer", vec![enforcer(terms).to_owned()]),
    ];
    let count = |operations: &[Operation]| resources(&asked, operations).len();
    let usual =
        |host: &&&Resource| draft.registries.contains(host) || draft.usual_hosts.contains(host);
    let row = |(label, items): (&'static str, Vec<String>)| {
        let own = match label {
            "Change" => changed.len() + count(&[Create]),
            "Read" => read.len(),
            "Start" => count(&[Run]),
            "Hosts" => {
                count(&[Listen])
                    + resources(&asked, &[Connect]).iter().filter(|host| !usual(host)).count()
            }
            "Secrets" | "Also" => items.len(),
            _ => 0,
        };
        Row { label, kept: if draft.has_project_file { own.min(items.len()) } else { 0 }, items }
    };
    let rows = rows.into_iter().filter(|(_, items)| !items.is_empty());
    rows::fit(heading, rows.map(row).collect(), &draft.notes())
}

/// The start of a text, and how much more there is.
pub fn quoted(text: &str) -> String {
    let (text, lines) = (text.trim(), text.trim().lines().count() as u64);
    let start = String::from_iter(text.lines().next().unwrap_or_default().chars().take(MAX_QUOTED));
    match start == text {
        true => format!("\"{start}\""),
        false => format!("\"{start}...\" ({})", counted(lines, "line")),
    }
}

fn or_nothing(items: Vec<String>) -> Vec<String> {
    if items.is_empty() { vec!["nothing".to_owned()] } else { items }
}

/// Each resource on which one of `operations` is granted, once.
fn resources<'a>(entries: &[&'a Entry], operations: &[Operation]) -> Vec<&'a Resource> {
    let mut seen = std::collections::HashSet::new();
    let granted = entries
        .iter()
        .filter(|entry| operations.iter().any(|&one| entry.verb == Verb::Kernel(one)));
    granted
        .map(|entry| &entry.resource)
        .filter(|resource| seen.insert(resource.to_string()))
        .collect()
}

fn named(resources: &[&Resource], draft: &Draft) -> Vec<String> {
    let lead = |resource: &Resource| if is_listing(resource) { "the names in " } else { "" };
    resources
        .iter()
        .map(|resource| format!("{}{}", lead(resource), brief(resource, draft)))
        .collect()
}

/// A resource as the user would type it. A directory that is granted with all below it ends in `/`.
pub fn brief(resource: &Resource, draft: &Draft) -> String {
    match resource {
        Resource::File(Glob(components)) => match components.as_slice() {
            [top @ .., Component::AnyDepth] => {
                format!("{}/", abbreviated(&Glob(top.to_vec())).trim_end_matches('/'))
            }
            _ => abbreviated(&Glob(components.clone())),
        },
        Resource::Unix(socket) => format!("the socket {}", abbreviated(socket)),
        Resource::Network(peers) => {
            let text = peers.to_string().replacen("tcp://", "", 1);
            let text = text.strip_suffix(":443").unwrap_or(&text);
            text.strip_prefix('*')
                .filter(|rest| !rest.starts_with('.'))
                .map_or(text.to_owned(), |port| format!("ANY HOST{port}"))
        }
        Resource::Program(digest) => {
            draft.program_paths.get(digest).map_or(digest.to_string(), |path| place(path))
        }
        Resource::Application { name, .. } => name.clone(),
    }
}

fn place(path: &Path) -> String {
    abbreviated(&paths::literal(path))
}

/// With `~` for the home directory.
pub fn abbreviated(glob: &Glob) -> String {
    let home = files::home()
        .map(|home| paths::literal(&paths::resolve(&home)))
        .ok()
        .filter(|home| !home.0.is_empty());
    match home.and_then(|home| glob.0.strip_prefix(&home.0[..])) {
        Some([]) => "~".to_owned(),
        Some(rest) => format!("~{}", Glob(rest.to_vec())),
        None => glob.to_string(),
    }
}

fn change_by_presets(draft: &Draft, asked: &[&Entry]) -> Vec<String> {
    let own = resources(asked, &[Create])
        .into_iter()
        .map(|place| format!("new files at {}", brief(place, draft)));
    let summed_up = [
        (draft.has_workspace, "the repository's build output"),
        (draft.shares_caches, "your package caches"),
        (draft.state.is_some(), "its own state"),
        (!draft.shares_caches && !draft.caches.is_empty(), "the agents' caches"),
        (draft.temporary_directory.is_some(), "its temporary files"),
    ];
    own.chain(those_that_hold(summed_up)).collect()
}

fn those_that_hold<const N: usize>(phrases: [(bool, &str); N]) -> impl Iterator<Item = String> {
    phrases.into_iter().filter(|(holds, _)| *holds).map(|(_, phrase)| phrase.to_owned())
}

/// Outside the system's directories, the trees are named, since the environment chooses some of them.
fn read_by_presets(draft: &Draft) -> Vec<String> {
    let home = files::home().map(|home| paths::resolve(&home)).unwrap_or_default();
    let implied = Vec::from_iter(
        draft
            .from_presets
            .iter()
            .chain(&draft.system)
            .filter(|entry| !draft.customized.contains(entry)),
    );
    let writable = resources(&implied, &[Write]);
    let (mut trees, mut has_settings, mut has_caches) = (Vec::<PathBuf>::new(), false, false);
    for resource in
        resources(&implied, &[Read]).into_iter().filter(|resource| !writable.contains(resource))
    {
        let Resource::File(glob) = resource else { continue };
        let (path, wild) = paths::fixed_part(glob);
        let is_systems =
            ["/usr", "/etc", "/proc", "/sys", "/dev", "/bin", "/sbin", "/lib", "/lib64"]
                .iter()
                .any(|top| path.starts_with(top));
        let is_generated =
            draft.files.keys().any(|file| file.starts_with(&path)) && !wild.is_empty();
        if wild.is_empty() || is_generated {
            has_settings |= path.starts_with(&home) && path.is_file();
        } else if draft.directories.iter().any(|cache| {
            cache.source.is_absolute() && path.starts_with(&cache.source) && !path.ends_with("bin")
        }) {
            has_caches |= path.exists();
        } else if !is_systems && path.exists() {
            // One name stands for all of a tool's directories.
            let top = path
                .ancestors()
                .find(|above| above.parent() == Some(&home) && !above.ends_with(".local"));
            let top = top.filter(|top| {
                top.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
            });
            trees.push(top.unwrap_or(&path).to_owned());
        }
    }
    trees.sort();
    trees.dedup_by(|inner, outer| inner.starts_with(outer));
    let summed_up = those_that_hold([
        (true, "system files"),
        (has_settings, "your tools' settings"),
        (has_caches, "your package caches"),
    ]);
    let tools = trees.iter().enumerate().map(|(index, tree)| {
        format!("{}{}", if index == 0 { "tools in " } else { "" }, place(tree))
    });
    summed_up.chain(tools).collect()
}

fn start_programs(draft: &Draft, asked: &[&Entry]) -> Vec<String> {
    let own = resources(asked, &[Run]).into_iter().map(|resource| match resource {
        Resource::File(glob) if glob.as_path().is_none() => {
            format!("any program in {}", brief(resource, draft))
        }
        _ => brief(resource, draft),
    });
    let by_preset = draft
        .from_presets
        .iter()
        .any(|entry| entry.verb == Verb::Kernel(Run) && !draft.customized.contains(entry));
    own.chain(those_that_hold([(by_preset, "installed programs, and any that it builds")]))
        .collect()
}

fn hosts(draft: &Draft, asked: &[&Entry]) -> Vec<String> {
    let (registries, others): (Vec<_>, Vec<_>) =
        resources(asked, &[Connect]).into_iter().partition(|host| draft.registries.contains(host));
    let (usual, own): (Vec<_>, Vec<_>) =
        others.into_iter().partition(|host| draft.usual_hosts.contains(host));
    let listening = resources(asked, &[Listen])
        .into_iter()
        .map(|local| format!("listening at {}", brief(local, draft)));
    let registries = those_that_hold([(!registries.is_empty(), "public package registries")]);
    [named(&own, draft), listening.collect(), named(&usual, draft), registries.collect()].concat()
}

fn secrets(draft: &Draft) -> Vec<String> {
    let variables = &draft.variables;
    if !variables.is_filtered {
        return vec!["whatever is in your environment".to_owned()];
    }
    let passed = Vec::from_iter(
        variables.requested.union(&variables.secrets).map(|name| format!("${name}")),
    );
    if passed.is_empty() { vec!["none: your environment is filtered".to_owned()] } else { passed }
}

fn never(draft: &Draft) -> Vec<String> {
    let own = draft.boundaries.iter().map(|Boundary { resource, verb }| {
        let verb = verb.as_ref().map_or("touch".to_owned(), Verb::to_string);
        format!(
            "{verb} {}",
            brief(resource, draft).trim_start_matches("/**/").trim_end_matches('/')
        )
    });
    let has_settings = !draft.to_fix.is_empty();
    let summed_up = [
        (!draft.inherited.is_empty(), "what its parent may not"),
        (draft.inherited.is_empty(), "read keys or .env files"),
        (has_settings, "or alter git, agent or editor settings"),
        (!has_settings && draft.has_git, "or alter git's hooks"),
    ];
    own.chain(those_that_hold(summed_up)).collect()
}

/// Terms that few receipts have.
fn also(terms: &Terms, asked: &[&Entry]) -> Vec<String> {
    let actions = asked
        .iter()
        .filter(|entry| matches!(entry.verb, Verb::Application(_)))
        .map(|entry| format!("may do {entry}"));
    let policies = terms.scope.approvals.iter().flat_map(|approvals| &approvals.policies);
    let is_simulated =
        terms.tee.as_ref().is_some_and(|pin| pin.platform.as_deref() == Some("simulated"));
    let limits = [
        terms
            .limits
            .memory_bytes
            .map(|bytes| format!("may use {} MiB of memory", bytes.get() >> 20)),
        terms.limits.processes.map(|count| format!("may have {count} processes")),
    ];
    let summed_up = [
        (terms.delegatee.is_some(), "may delegate to sub-agents"),
        (terms.tools.is_some(), "has a policy for tool calls"),
        (terms.tee.is_some() && !is_simulated, "is pinned to one host"),
        (is_simulated, "is pinned to one host, whose quotes are SIMULATED"),
        (terms.model.is_some(), "is bound to a model"),
    ];
    let approvals =
        policies.map(|pinned| format!("needs approval under {}", pinned.policy.policy_id));
    actions
        .chain(approvals)
        .chain(those_that_hold(summed_up))
        .chain(limits.into_iter().flatten())
        .collect()
}

fn enforcer(terms: &Terms) -> &'static str {
    match [EnforcerKind::Bpf, EnforcerKind::Landlock].map(|kind| terms.scope.accepts(kind)) {
        [true, true] => "bpf, or landlock, which is rootless, and weaker than bpf",
        [false, true] => "landlock, which is rootless, and weaker than bpf",
        _ => "bpf",
    }
}
