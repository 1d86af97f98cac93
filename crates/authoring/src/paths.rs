//! From paths and patterns as users type them to the names that the kernel will see.

use std::cell::{LazyCell, RefCell};
use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Component as Part, Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::scope::{Component, Glob};

use crate::files;

/// As in the kernel.
const MAX_LINKS: usize = 40;

const DRAFTS: [&str; 8] =
    ["NAME.*", "NAME~", ".NAME*", "*.tmp", "tmp*", ".tmp*", "sed*", ".goutputstream-*"];

/// The pattern that matches only `path`, which is absolute.
pub fn literal(path: &Path) -> Glob {
    Glob::literal(path.as_os_str().as_bytes())
}

/// Resolves the symbolic links of an absolute path, even one whose target does not exist yet.
/// This process's own entry in `/proc` stays `/proc/self`, which in a scope means the session.
pub fn resolve(path: &Path) -> PathBuf {
    walk(path, |_| ())
}

type Links = HashMap<OsString, Option<PathBuf>>;

thread_local! {
    static LINKS: RefCell<Option<Links>> = const { RefCell::new(None) };
}

/// Runs `work`, and asks the kernel about each name only once meanwhile. A draft resolves hundreds of
/// paths below the same few directories.
pub(crate) fn remembering_links<T>(work: impl FnOnce() -> T) -> T {
    let outer = LINKS.replace(Some(Links::new()));
    let result = work();
    LINKS.set(outer);
    result
}

fn link_at(path: &Path) -> Option<PathBuf> {
    let read = || fs::read_link(path).ok();
    LINKS.with_borrow_mut(|links| match links {
        Some(known) => known.entry(path.into()).or_insert_with(read).clone(),
        None => read(),
    })
}

/// [`resolve`], which shows `visit` each name that it looks up.
fn walk(path: &Path, mut visit: impl FnMut(&Path)) -> PathBuf {
    let own = LazyCell::new(|| PathBuf::from(format!("/proc/{}", std::process::id())));
    let is_own =
        |path: &Path, part: &str| path.starts_with("/proc") && path.starts_with(own.join(part));
    let (mut resolved, mut links) = (PathBuf::new(), 0);
    let mut pending: Vec<OsString> = path.iter().rev().map(OsStr::to_owned).collect();
    while let Some(name) = pending.pop() {
        if name == ".." {
            resolved.pop();
            continue;
        }
        resolved.push(name);
        visit(&resolved);
        if let Some(target) = link_at(&resolved)
            && links < MAX_LINKS
            && !is_own(&resolved, "fd")
        {
            links += 1;
            resolved.pop();
            pending.extend(target.iter().rev().map(OsStr::to_owned));
        }
    }
    if is_own(&resolved, "") {
        resolved = Path::new("/proc/self").join(resolved.strip_prefix(&*own).unwrap_or(&resolved));
    }
    resolved.components().collect()
}

/// [`resolve`] for all but the last component: the name of a link itself.
pub fn unfollowed(path: &Path) -> PathBuf {
    path.parent()
        .zip(path.file_name())
        .map_or_else(|| resolve(path), |(parent, name)| resolve(parent).join(name))
}

/// The part of a pattern before its first wildcard, as a path, and the rest.
pub fn fixed_part(glob: &Glob) -> (PathBuf, &[Component]) {
    let (fixed, wild) = glob.0.split_at(glob.0.iter().take_while(is_literal).count());
    (
        Path::new("/").join(OsStr::from_bytes(&Glob(fixed.to_vec()).as_path().unwrap_or_default())),
        wild,
    )
}

/// Makes a path absolute. A leading `~` is expanded, since quotes keep the shell from doing so.
pub fn absolute(given: &Path) -> Result<PathBuf> {
    match given.strip_prefix("~") {
        Ok(rest) => Ok(files::home()?.join(rest)),
        Err(_) => std::path::absolute(given)
            .with_context(|| format!("cannot resolve `{}`", given.display())),
    }
}

/// What a grant of `given` covers: a file alone, a directory with all below it, or a pattern.
/// A name with a `*` that exists stands for itself, unless a link could make that grant more.
pub fn granted(given: &Path) -> Result<Glob> {
    let path = absolute(given)?;
    let from_a_star =
        path.ancestors().take_while(|step| step.as_os_str().as_bytes().contains(&b'*'));
    let is_literal = path.exists() && !from_a_star.into_iter().any(Path::is_symlink);
    let (fixed, wild) = if is_literal { (path, Vec::new()) } else { split(&path)? };
    let is_tree = wild.is_empty() && fixed.metadata().map_or(true, |found| found.is_dir());
    let glob = joined(&resolve(&fixed), &wild);
    Ok(if is_tree { glob.and_below() } else { glob })
}

/// The pattern for exactly where `given` leads.
pub fn target(given: &Path) -> Result<Glob> {
    let (fixed, wild) = split(&absolute(given)?)?;
    Ok(joined(&resolve(&fixed), &wild))
}

/// The same, but the last component stays as it is.
pub fn target_of_parent(given: &Path) -> Result<Glob> {
    let Glob(parent) = target(given.parent().unwrap_or(given))?;
    Ok(Glob([parent, components(Path::new(given.file_name().unwrap_or_default()))?].concat()))
}

/// What `--deny` covers, with all below it. As in `.gitignore`, a bare name matches anywhere.
pub fn denied(given: &Path) -> Result<Vec<Glob>> {
    let mut parts = given.components();
    let floats = match (parts.next(), parts.next()) {
        (Some(Part::Normal(first)), second) => first == "**" || (second.is_none() && first != "~"),
        _ => false,
    };
    let mut globs = both_names(&absolute(given)?)?;
    if floats {
        // Of the names under this directory, only those that links lead elsewhere add anything.
        let here = literal(&absolute(Path::new("."))?);
        globs.retain(|glob| !glob.0.starts_with(&here.0));
        let anywhere = given.strip_prefix("**").unwrap_or(given);
        globs.insert(
            0,
            Glob([Component::AnyDepth].into_iter().chain(components(anywhere)?).collect()),
        );
    }
    Ok(globs.into_iter().map(Glob::and_below).collect())
}

/// The pattern for an absolute path and, if the path is a symbolic link, for where it leads. A
/// boundary needs both: one keeps the link from being replaced, the other guards the content.
pub fn both_names(path: &Path) -> Result<Vec<Glob>> {
    let (fixed, wild) = split(path)?;
    Ok(link_and_target(&fixed, &wild))
}

/// [`both_names`] for a path that is already split.
pub fn link_and_target(fixed: &Path, wild: &[Component]) -> Vec<Glob> {
    let mut globs = [unfollowed(fixed), resolve(fixed)].map(|name| joined(&name, wild)).to_vec();
    globs.dedup();
    globs
}

/// Splits a path before its first wildcard. What exists has no say in that, or an agent could turn
/// a pattern into the name of a link. Only the working and home directories are taken as they are.
fn split(path: &Path) -> Result<(PathBuf, Vec<Component>)> {
    let own = LazyCell::new(|| [std::env::current_dir().ok(), files::home().ok()]);
    let is_wild = |prefix: &&Path| {
        prefix.file_name().is_some_and(|name| name.as_bytes().contains(&b'*'))
            && !own.iter().flatten().any(|directory| directory.starts_with(prefix))
    };
    let fixed = path.ancestors().filter(is_wild).last().and_then(Path::parent).unwrap_or(path);
    Ok((fixed.to_owned(), components(path.strip_prefix(fixed)?)?))
}

fn components(pattern: &Path) -> Result<Vec<Component>> {
    let component = |name: &OsStr| {
        let bytes = name.as_bytes();
        if bytes == b"**" {
            return Ok(Component::AnyDepth);
        }
        ensure!(
            bytes != b".." && !bytes.windows(2).any(|pair| pair == b"**"),
            "in `{}`, `**` must be a whole component, and `..` cannot follow a wildcard",
            pattern.display()
        );
        Ok(Component::Name(bytes.split(|&byte| byte == b'*').map(<[u8]>::to_vec).collect()))
    };
    pattern.iter().map(component).collect()
}

fn joined(fixed: &Path, wild: &[Component]) -> Glob {
    Glob([&literal(fixed).0, wild].concat())
}

/// What a directory holds, in order; nothing if it cannot be read.
pub fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let mut paths: Vec<PathBuf> =
        directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths.into_iter()
}

/// Whether `wide` is plainly no narrower than `narrow`: the same, or the same with `**` in place
/// of a part, or a match for its one path.
pub fn covers(wide: &Glob, narrow: &Glob) -> bool {
    use Component::AnyDepth;
    wide == narrow
        || wide.0.iter().position(|part| *part == AnyDepth).is_some_and(|at| {
            let (start, end) = (&wide.0[..at], &wide.0[at + 1..]);
            narrow.0.strip_prefix(start).is_some_and(|rest| rest.ends_with(end))
        })
        || (!start_apart(wide, narrow) && narrow.as_path().is_some_and(|path| wide.matches(&path)))
}

/// Whether two patterns name different directories before `wide` has a wildcard.
fn start_apart(wide: &Glob, narrow: &Glob) -> bool {
    wide.0.iter().take_while(is_literal).zip(&narrow.0).any(|(one, other)| one != other)
}

fn is_literal(component: &&Component) -> bool {
    matches!(component, Component::Name(pieces) if pieces.len() == 1)
}

/// Whether a path exists or, for a pattern, the part of it before its first wildcard.
pub fn may_match_something(path: &Path) -> bool {
    split(path).is_ok_and(|(fixed, _)| fixed.exists())
}

/// The names beside a file under which editors and libraries write its next version.
pub fn drafts_of(file: &Path) -> Vec<Glob> {
    let (directory, name) =
        (literal(file.parent().unwrap_or(file)), file.file_name().unwrap_or_default().as_bytes());
    let draft = |pattern: &&str| {
        let pieces = pattern
            .split('*')
            .map(|piece| piece.split("NAME").map(str::as_bytes).collect::<Vec<_>>().join(name));
        Glob([&directory.0[..], &[Component::Name(pieces.collect())]].concat())
    };
    DRAFTS.iter().map(draft).collect()
}

/// Whether `path` is in `directory` or leads through it, so that an agent there could redirect it.
pub fn passes_through(path: &Path, directory: &Path) -> bool {
    let mut does = false;
    walk(path, |step| does |= step.starts_with(directory));
    does
}

/// Whether granting this directory would grant all of the user's files, or that cannot be told.
pub fn holds_home(directory: &Path) -> bool {
    !files::home().is_ok_and(|home| !resolve(&home).starts_with(resolve(directory)))
}

/// A path as the value of a variable, which a receipt holds as text.
pub fn as_text(path: &Path) -> Result<String> {
    let text = path.to_str().map(str::to_owned);
    text.with_context(|| {
        format!(
            "{} is not UTF-8, so a receipt cannot name it in a variable; rename it",
            path.display()
        )
    })
}

/// The socket of the user's SSH agent, which has a new name at each login.
pub fn ssh_agent() -> Option<PathBuf> {
    let socket = PathBuf::from(std::env::var_os("SSH_AUTH_SOCK")?);
    socket.is_absolute().then(|| resolve(&socket))
}
