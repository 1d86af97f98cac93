//! Which changes to a repository's settings are safe to take from a session.
//!
//! Many settings name a program, which git would later run outside the session. So the session cannot
//! write the file. Its launcher puts a new version in place, if only settings on an allow list differ.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_protocol::receipt::Scope;
use drp_protocol::scope::{Entry, Glob};

use super::settings::parse;
use crate::paths;

/// The launcher writes the new version under this name in the git directory, and then renames it. The
/// session must not be able to write that name either.
pub const STAGING_NAME: &str = "config.drp";
const SCHEME: &str = "git-settings:/";
const VERB: &str = ":edit";

/// What everyday commands set, as section and names. None makes git run or fetch anything.
const HARMLESS: &[(&str, &[&str])] = &[
    ("branch", &["description", "gh-merge-base", "merge", "rebase", "vscode-merge-base"]),
    ("commit", &["gpgsign"]),
    (
        "core",
        &[
            "autocrlf",
            "bare",
            "filemode",
            "ignorecase",
            "logallrefupdates",
            "repositoryformatversion",
            "symlinks",
        ],
    ),
    ("lfs", &["repositoryformatversion"]),
    ("pull", &["ff", "rebase"]),
    ("push", &["autosetupremote", "default"]),
    ("remote", &["fetch", "gh-resolved", "tagopt"]),
    ("submodule", &["active"]),
    ("user", &["email", "name"]),
];

/// Settings that say where another repository is.
const ADDRESSES: &[(&str, &[&str])] = &[
    ("branch", &["pushremote", "remote"]),
    ("remote", &["pushurl", "url"]),
    ("submodule", &["url"]),
];

/// Any other scheme names a helper program.
const TRANSPORTS: [&str; 5] = ["file", "git", "http", "https", "ssh"];

/// The entry that lets a session make such changes in a git directory.
pub fn entry(git_directory: &Path) -> Result<Entry> {
    Ok(format!("{SCHEME}{}{VERB}", paths::literal(git_directory)).parse()?)
}

/// The git directories that a scope has such an entry for.
pub fn granted_in(scope: &Scope) -> Vec<PathBuf> {
    let directory = |entry: &String| {
        let path =
            entry.strip_prefix(SCHEME)?.strip_suffix(VERB)?.parse::<Glob>().ok()?.as_path()?;
        Some(PathBuf::from(OsStr::from_bytes(&path)))
    };
    scope.writes.iter().filter_map(directory).collect()
}

fn is_listed(table: &[(&str, &[&str])], key: &str) -> bool {
    let (section, name) = (key.split('.').next(), key.rsplit('.').next().unwrap_or_default());
    table.iter().any(|(known, names)| Some(*known) == section && names.contains(&name))
}

/// Whether a user need not be told of a setting. `all` are the repository's settings.
pub fn is_everyday(key: &str, value: &str, all: &[(String, String)]) -> bool {
    // A name that is not a remote's is taken for a path.
    let names_remote =
        || value == "." || all.iter().any(|(key, _)| *key == format!("remote.{value}.url"));
    is_listed(HARMLESS, key)
        || (key.starts_with("branch.") && is_listed(ADDRESSES, key) && names_remote())
}

fn is_plain_address(value: &str) -> bool {
    let value = value.trim_matches([' ', '\t', '"']);
    let has_helper = value.split_once("::").is_some_and(|(before, _)| !before.contains('['))
        || value.split_once("://").is_some_and(|(scheme, _)| !TRANSPORTS.contains(&scheme));
    !has_helper && !value.starts_with('-') && !value.contains(['"', '\\'])
}

/// Whether `after` differs from `before` only in harmless settings and in the addresses of remotes.
pub fn is_safe(before: &str, after: &str) -> bool {
    let before = guarded_lines(before);
    before.is_some() && before == guarded_lines(after) && parse(after).is_some()
}

/// The settings that may not change, each as its key and its line, in order.
///
/// Lines are compared as text, so it does not matter how git would unquote them. `None` unless each
/// line can be read by itself: git also takes continued lines, and a setting after a section's header.
fn guarded_lines(text: &str) -> Option<Vec<(String, &str)>> {
    let (mut section, mut guarded) = (None, Vec::new());
    for line in text.split('\n').map(|line| line.trim_matches([' ', '\t'])) {
        if line.ends_with('\\')
            || line.contains(|letter: char| letter.is_control() && letter != '\t')
        {
            return None;
        } else if let Some(header) = line.strip_prefix('[') {
            section = Some(section_of(header.strip_suffix(']')?)?);
        } else if !line.is_empty() && !line.starts_with(['#', ';']) {
            let (name, value) = line.split_once('=').unwrap_or((line, ""));
            let key =
                format!("{}.{}", section.as_ref()?, word(name.trim_end_matches([' ', '\t']))?);
            if !(is_listed(HARMLESS, &key)
                || (is_listed(ADDRESSES, &key) && is_plain_address(value)))
            {
                guarded.push((key, line));
            }
        }
    }
    Some(guarded)
}

/// `name` or `name "subsection"`.
fn section_of(header: &str) -> Option<String> {
    let Some((name, quoted)) = header.split_once(" \"") else { return word(header) };
    let subsection = quoted.strip_suffix('"').filter(|inner| !inner.contains(['"', '\\']))?;
    Some(format!("{}.{subsection}", word(name)?))
}

fn word(text: &str) -> Option<String> {
    let is_word = text.starts_with(|first: char| first.is_ascii_alphabetic())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    is_word.then(|| text.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    const BEFORE: &str =
        "# Mine\n[core]\n\tbare = false\n\thooksPath = hooks\n[alias]\n\tl = \"!a \\\"b\\\"\"\n";

    #[test]
    fn remotes_branches_and_authors_may_change() {
        for added in [
            "[remote \"origin\"]\n\turl = git@example.com:a/b.git\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n",
            "[remote \"v6\"]\n\turl = ssh://[::1]/a\n",
            "[branch \"a/b.c\"]\n\tremote = origin\n\tmerge = refs/heads/a/b.c\n",
            "[User]\n\tName = \"A; B\"\n",
        ] {
            let after = format!("{BEFORE}{added}");
            assert!(is_safe(BEFORE, &after) && is_safe(&after, BEFORE), "{added}");
        }
    }

    #[test]
    fn nothing_else_may_change_however_it_is_spelled() {
        for added in [
            "[core]\n\tfsmonitor = a\n",
            "[include]\n\tpath = a\n",
            "[remote \"a\"]\n\tuploadpack = a\n",
            "[remote \"a\"]\n\turl = ext::sh\n",
            "[remote \"a\"]\n\turl = ext:\"\":sh\n",
            "[remote \"a\"]\n\turl = helper://a\n",
            "[remote \"a\"]\n\turl = \"-oProxyCommand=a\"\n",
            "[core] fsmonitor = a ;]\n",
            "[core \"\"] [core] fsmonitor = a ;\"]\n",
            "[core]\n\tbare = a\\\n[user]\n\tname = a\n",
            "[user]\n\tname = a\r[core]fsmonitor=a\n",
            "[user]\n\tname = \"a\n",
            "[alias \"user\"]\n\tname = !a\n",
            "\tname = !a\n",
        ] {
            assert!(!is_safe(BEFORE, &format!("{BEFORE}{added}")), "{added}");
        }
        for (old, new) in
            [("= hooks", "= \"hooks \""), ("\thooksPath = hooks\n", ""), ("[alias]", "[pager]")]
        {
            assert!(!is_safe(BEFORE, &BEFORE.replace(old, new)), "{new}");
        }
    }

    #[test]
    fn an_entry_names_its_directory() {
        let directory = Path::new("/a b/*/.git");
        let scope =
            Scope { writes: vec![entry(directory).unwrap().to_string()], ..Scope::default() };
        assert_eq!(granted_in(&scope), [directory]);
    }
}
