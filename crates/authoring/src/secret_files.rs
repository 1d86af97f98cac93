//! Boundaries on the files in which projects keep secrets, such as `.env`.
//!
//! A file that is committed and unchanged is left readable. The agent could get it from git anyway, and
//! git fails on a tracked file that it cannot read. A boundary has no exceptions, so the pattern for such
//! a name gives way to a boundary on each other file that has the name now.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::Read;
use drp_protocol::scope::{Component, Glob};

use crate::draft::Draft;
use crate::files;
use crate::paths::{self, children, link_and_target};
use crate::project::Project;
use crate::protections::is_environment_file;

/// Templates such as `.env.example` are not among these, since projects commit them.
const ENVIRONMENT_FILES: &[&str] = &[
    ".env",
    ".env.local",
    ".env.*.local",
    ".env.dev",
    ".env.development",
    ".env.prod",
    ".env.production",
    ".env.staging",
];

/// Directories that are not searched for secrets, since tools fill them.
const GENERATED: [&str; 4] = [".git", ".venv", "node_modules", "target"];
const MAX_DIRECTORIES: usize = 20_000;

fn has_name(path: &Path, pattern: &Glob) -> bool {
    pattern.matches(path.file_name().unwrap_or_default().as_bytes())
}

/// Adds the boundaries, and returns patterns for the hidden files as `.gitignore` has them. `trees` are
/// the granted directories.
pub fn hide(draft: &mut Draft, project: &Project, trees: &[Glob]) -> Result<Vec<String>> {
    let in_home = Vec::from_iter(draft.secret_names.extract_if(.., |name| name.starts_with('~')));
    for path in in_home.iter().map(|name| paths::absolute(Path::new(name))) {
        let path = path?;
        if trees.iter().any(|tree| paths::resolve(&path).starts_with(paths::fixed_part(tree).0)) {
            draft.protections.hide(link_and_target(&path, &[Component::AnyDepth]));
        }
    }
    let names =
        ENVIRONMENT_FILES.iter().map(|&name| name.to_owned()).chain(draft.secret_names.clone());
    let names = Vec::from_iter(names);
    let patterns = names.iter().map(|name| format!("/{name}").parse());
    let patterns: Vec<Glob> = patterns.collect::<Result<_, _>>()?;
    let (committed, others) =
        if draft.has_git { committed(draft, project, &patterns) } else { Default::default() };
    let is_outside = |tree: &&Glob| {
        let tree = paths::fixed_part(tree).0;
        !tree.starts_with(&project.top) && !project.top.starts_with(tree)
    };
    let other_trees = Vec::from_iter(trees.iter().filter(is_outside).cloned());

    let (protections, mut ignored) = (&mut draft.protections, Vec::new());
    for (name, pattern) in names.iter().zip(&patterns) {
        let is_committed = committed.iter().any(|file| has_name(file, pattern));
        // Packages bring such files with them, which must be written and deleted in the project, and
        // read in the caches too.
        match (is_committed, draft.caches.is_empty()) {
            (true, _) => protections.hide_below(&other_trees, name, Some(Read))?,
            (false, false) => protections.hide_below(trees, name, Some(Read))?,
            (false, true) => protections.hide_below(&[Glob::default()], name, None)?,
        }
        // A secret that is a symbolic link is also protected where it really is.
        for directory in [&files::home()?, &project.here] {
            if !committed
                .iter()
                .any(|file| file.parent() == Some(directory) && has_name(file, pattern))
            {
                protections.hide(paths::both_names(&directory.join(name))?);
            }
        }
        ignored.push(name.clone());
    }
    for file in children(&project.here)
        .filter(|file| is_environment_file(file))
        .chain(others)
        .filter(|file| !committed.contains(file))
    {
        protections.hide(link_and_target(&file, &[]));
        let name = file.file_name().and_then(|name| name.to_str());
        let is_new = !patterns.iter().any(|pattern| has_name(&file, pattern));
        ignored.extend(
            name.filter(|name| is_new && !name.contains(['\n', '*', '?', '[', '\\']))
                .map(str::to_owned),
        );
    }
    Ok(ignored)
}

/// The secret files that are committed and unchanged, and all files of the project that one of their
/// patterns matches. The user is told of the first, and of tracked files that stay hidden.
fn committed(
    draft: &mut Draft,
    project: &Project,
    patterns: &[Glob],
) -> (Vec<PathBuf>, Vec<PathBuf>) {
    let Some(repository) = &project.repository else { return Default::default() };
    let is_listed = |name: &[u8]| patterns.iter().any(|pattern| pattern.matches(name));
    // Nearly every name is passed over by its first byte.
    let first_bytes = Vec::from_iter(
        draft.secret_names.iter().filter_map(|name| name.bytes().next()).chain([b'.']),
    );
    let may_be_secret =
        |name: &[u8]| first_bytes.iter().any(|first| *first == b'*' || name.first() == Some(first));
    let mut tracked = repository.tracked(|name| {
        may_be_secret(name)
            && (is_environment_file(Path::new(OsStr::from_bytes(name))) || is_listed(name))
    });
    tracked.retain(|file| {
        let is_hidden = file.path.parent() == Some(&project.here)
            || patterns.iter().any(|pattern| has_name(&file.path, pattern));
        is_hidden && !file.is_skipped && file.path.exists()
    });
    let (mut unchanged, mut hidden): (Vec<_>, Vec<_>) = tracked
        .into_iter()
        .partition(|file| paths::resolve(&file.path) == file.path && file.is_unchanged());
    let lifted = Vec::from_iter(
        patterns
            .iter()
            .filter(|pattern| unchanged.iter().any(|file| has_name(&file.path, pattern))),
    );
    let others = search(&project.top, &lifted).unwrap_or_else(|| {
        hidden.append(&mut unchanged);
        Vec::new()
    });

    let shown =
        |path: &Path| path.strip_prefix(&project.here).unwrap_or(path).display().to_string();
    if !unchanged.is_empty() {
        let names = Vec::from_iter(unchanged.iter().map(|file| shown(&file.path))).join(", ");
        draft.cautions.push(format!("Committed and unchanged, so not hidden: {names}."));
    }
    draft.cautions.extend(hidden.iter().map(|file| {
        format!("{0} is tracked and hidden, so `git add -A` fails until `git update-index --skip-worktree {0}`.", shown(&file.path))
    }));
    (unchanged.into_iter().map(|file| file.path).collect(), others)
}

/// The files below `top` that match a pattern. `None` if the tree is too large or cannot be listed.
fn search(top: &Path, patterns: &[&Glob]) -> Option<Vec<PathBuf>> {
    let (mut found, mut pending) =
        (Vec::new(), Vec::from_iter((!patterns.is_empty()).then(|| top.to_owned())));
    for _ in 0..MAX_DIRECTORIES {
        let Some(directory) = pending.pop() else {
            found.sort();
            return Some(found);
        };
        for entry in directory.read_dir().ok()? {
            let (entry, is_generated) =
                (entry.ok()?, |path: &Path| GENERATED.iter().any(|name| path.ends_with(name)));
            if entry.file_type().ok()?.is_dir() {
                pending.extend(Some(entry.path()).filter(|path| !is_generated(path)));
            } else if patterns.iter().any(|pattern| pattern.matches(entry.file_name().as_bytes())) {
                found.push(entry.path());
            }
        }
    }
    None
}
