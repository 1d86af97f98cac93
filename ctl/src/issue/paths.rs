//! From paths and patterns as users type them to the names that the kernel will see.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Component as Part, Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::scope::{Component, Glob};

use crate::input;

/// The pattern that matches only `path`, which is absolute.
pub fn literal(path: &Path) -> Glob {
    Glob::literal(path.as_os_str().as_bytes())
}

/// Resolves the symbolic links of an absolute path as far as it exists. `/proc/self` stays,
/// because in a scope it means the session.
pub fn resolve(path: &Path) -> PathBuf {
    if path.starts_with("/proc/self") {
        return path.to_owned();
    }
    let resolved = path.ancestors().find_map(|ancestor| {
        let rest = path.strip_prefix(ancestor).ok()?;
        Some(fs::canonicalize(ancestor).ok()?.components().chain(rest.components()).collect())
    });
    resolved.unwrap_or_else(|| path.to_owned())
}

/// Makes a path absolute. A leading `~` is expanded, since quotes keep the shell from doing so.
pub fn absolute(given: &Path) -> Result<PathBuf> {
    match given.strip_prefix("~") {
        Ok(rest) => Ok(input::home()?.join(rest)),
        Err(_) => std::path::absolute(given)
            .with_context(|| format!("cannot resolve `{}`", given.display())),
    }
}

/// What a grant of `given` covers: a file alone, a directory with all below it, or a pattern.
pub fn granted(given: &Path) -> Result<Glob> {
    let (fixed, wild) = split(&absolute(given)?)?;
    let is_tree = wild.is_empty() && fixed.metadata().map_or(true, |found| found.is_dir());
    let glob = joined(&resolve(&fixed), &wild);
    Ok(if is_tree { glob.and_below() } else { glob })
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
    let link =
        fixed.parent().zip(fixed.file_name()).map(|(parent, name)| resolve(parent).join(name));
    let mut globs: Vec<Glob> =
        link.into_iter().chain([resolve(&fixed)]).map(|name| joined(&name, &wild)).collect();
    globs.dedup();
    Ok(globs)
}

/// Splits a path before its first wildcard. A name that exists is not one, whatever it holds.
fn split(path: &Path) -> Result<(PathBuf, Vec<Component>)> {
    let is_wild = |prefix: &&Path| {
        prefix.file_name().is_some_and(|name| name.as_bytes().contains(&b'*'))
            && prefix.symlink_metadata().is_err()
    };
    let fixed = path.ancestors().filter(is_wild).last().and_then(Path::parent).unwrap_or(path);
    ensure!(
        !resolve(fixed).components().any(|part| part == Part::ParentDir),
        "`{}` goes up from a directory that does not exist; write it without `..`",
        path.display()
    );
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
