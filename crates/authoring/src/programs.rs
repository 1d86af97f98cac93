//! Finding programs, and the interpreters that scripts name.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read as _;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, bail};
use drp_protocol::digest::Digest;
use nix::unistd::{AccessFlags, access};

use crate::files;

/// The longest chain of `#!` interpreters that the kernel follows.
pub const MAX_INTERPRETERS: usize = 5;

/// An executable file.
pub struct Program {
    /// With symbolic links resolved.
    pub path: PathBuf,
    /// The hash of its content.
    pub digest: Digest,
    /// Whether it begins with `#!`.
    pub is_script: bool,
}

/// Where a shell would find `name`. One with a slash is not looked up.
pub fn locate(name: &OsStr) -> Option<PathBuf> {
    if name.as_bytes().contains(&b'/') {
        return Some(name.into());
    }
    let search = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let files =
        std::env::split_paths(&search).map(|directory| Path::new(".").join(directory).join(name));
    let files: Vec<PathBuf> = files.filter(|path| path.is_file()).collect();
    files.iter().find(|path| access(*path, AccessFlags::X_OK).is_ok()).or(files.first()).cloned()
}

/// The program `name`, and every interpreter that starting it would start.
pub fn with_interpreters(name: &OsStr) -> Result<Vec<Program>> {
    let mut found = Vec::new();
    add(name, MAX_INTERPRETERS, &mut found)
        .with_context(|| format!("cannot grant the program `{}`", name.display()))?;
    Ok(found)
}

fn add(name: &OsStr, depth: usize, found: &mut Vec<Program>) -> Result<()> {
    let path = locate(name)
        .with_context(|| format!("`{}` is not on PATH; give its path", name.display()))?;
    let path = fs::canonicalize(&path).with_context(|| path.display().to_string())?;
    if path.is_dir() {
        bail!("it is a directory; --run grants every program in one");
    }
    let digest = files::program_digest(&path).with_context(|| path.display().to_string())?;
    let mut head = Vec::new();
    File::open(&path)?.take(256).read_to_end(&mut head)?;
    let interpreters = interpreters(&head);
    found.push(Program { path, digest, is_script: !interpreters.is_empty() });
    interpreters.into_iter().try_for_each(|interpreter| {
        let depth = depth.checked_sub(1).context("its interpreters go round in a circle")?;
        add(OsStr::from_bytes(interpreter), depth, found)
    })
}

/// What a `#!` line starts: its interpreter and, if that is `env`, the program that `env` finds.
pub fn interpreters(head: &[u8]) -> Vec<&[u8]> {
    let line = head.strip_prefix(b"#!").and_then(|rest| rest.split(|&byte| byte == b'\n').next());
    let mut words =
        line.unwrap_or_default().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
    let Some(first) = words.next() else { return Vec::new() };
    let through_env = first
        .ends_with(b"/env")
        .then(|| words.find(|word| !word.starts_with(b"-") && !word.contains(&b'=')));
    [first].into_iter().chain(through_env.flatten()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_script_names_its_interpreters() {
        assert_eq!(interpreters(b"#! /bin/sh -e\necho"), [b"/bin/sh"]);
        assert_eq!(
            interpreters(b"#!/usr/bin/env -S A=1 node --x\n"),
            [&b"/usr/bin/env"[..], b"node"]
        );
        assert!(interpreters(b"\x7fELF").is_empty());
    }
}
