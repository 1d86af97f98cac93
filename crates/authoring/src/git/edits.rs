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
const EDIT: &str = ":edit";
const NAME_AS_REMOTE: &str = ":remote";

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

/// How a session may change the repository's settings, from the least strict to the most.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum GitEdits {
    /// As any other file.
    #[default]
    Any,
    /// Through the launcher, which makes the changes that are safe.
    SafeOnly,
    /// Not at all.
    Refused,
}

/// The entry that lets a session make such changes in a git directory.
pub fn entry(git_directory: &Path) -> Result<Entry> {
    Ok(format!("{SCHEME}{}{EDIT}", paths::literal(git_directory)).parse()?)
}

/// The entry that lets it name a local repository as a remote.
pub fn remote_entry(repository: &Path) -> Result<Entry> {
    Ok(format!("{SCHEME}{}{NAME_AS_REMOTE}", paths::literal(repository)).parse()?)
}

/// What a scope has such entries for.
#[derive(Clone, Default)]
pub struct Granted {
    /// The git directories whose settings may change.
    pub directories: Vec<PathBuf>,
    local_remotes: Vec<PathBuf>,
}

impl Granted {
    /// Reads the entries.
    pub fn of(scope: &Scope) -> Self {
        let with = |verb: &str| {
            let directory = |entry: &String| {
                let glob = entry.strip_prefix(SCHEME)?.strip_suffix(verb)?.parse::<Glob>().ok()?;
                Some(PathBuf::from(OsStr::from_bytes(&glob.as_path()?)))
            };
            scope.writes.iter().filter_map(directory).collect()
        };
        Self { directories: with(EDIT), local_remotes: with(NAME_AS_REMOTE) }
    }

    /// Whether the settings in `directory` may go from `before` to `after`: only harmless settings and the
    /// addresses of remotes differ, and no new address leads to a repository that the session controls.
    pub fn allows(&self, directory: &Path, before: &str, after: &str) -> bool {
        let guarded = guarded_lines(before);
        let (Some(old), Some(new)) = (parse(before), parse(after)) else { return false };
        let is_acceptable = |(key, value): &(String, String)| {
            let is_of =
                |section: &str, key: &str| key.starts_with(section) && is_listed(ADDRESSES, key);
            // Git pushes to no submodule's address.
            !(is_of("remote.", key) || is_of("branch.", key))
                || old.iter().any(|(was, same)| {
                    same == value
                        && (is_of("remote.", was) || (was == key && !is_everyday(key, value, &old)))
                })
                || is_everyday(key, value, &new)
                || is_on_another_host(value)
                || self.is_local_remote(directory, value)
        };
        guarded.is_some() && guarded == guarded_lines(after) && new.iter().all(is_acceptable)
    }

    /// `..` may only step out of the working tree's top, since the session could make any other name a link.
    fn is_local_remote(&self, directory: &Path, address: &str) -> bool {
        let Some(top) = directory.parent().filter(|_| directory.ends_with(".git")) else {
            return self.local_remotes.iter().any(|remote| remote == Path::new(address));
        };
        let mut path = PathBuf::new();
        for name in &top.join(
            address
                .strip_prefix("file://")
                .filter(|rest| rest.starts_with('/') && !rest.contains('%'))
                .unwrap_or(address),
        ) {
            match name == ".." && top.starts_with(&path) {
                true => drop(path.pop()),
                false => path.push(name),
            }
        }
        self.local_remotes.contains(&path)
    }
}

fn is_listed(table: &[(&str, &[&str])], key: &str) -> bool {
    let (section, name) = (key.split('.').next(), key.rsplit('.').next().unwrap_or_default());
    table.iter().any(|(known, names)| Some(*known) == section && names.contains(&name))
}

/// Whether a user need not be told of a setting. `all` are the repository's settings.
pub fn is_everyday(key: &str, value: &str, all: &[(String, String)]) -> bool {
    // A name that is not a remote's is taken for a path, and git ignores a remote that is named like one.
    let is_remote = || all.iter().any(|(key, _)| *key == format!("remote.{value}.url"));
    let names_remote = || value == "." || (!value.contains('/') && is_remote());
    is_listed(HARMLESS, key)
        || (key.starts_with("branch.") && is_listed(ADDRESSES, key) && names_remote())
}

fn is_plain_address(value: &str) -> bool {
    let value = value.trim_matches([' ', '\t', '"']);
    let has_helper = value.split_once("::").is_some_and(|(before, _)| !before.contains('['))
        || value.split_once("://").is_some_and(|(scheme, _)| !TRANSPORTS.contains(&scheme));
    !has_helper && !value.starts_with('-') && !value.contains(['"', '\\'])
}

/// A URL, or `host:path`. As for git, anything with a slash before its first colon is a path.
fn is_on_another_host(address: &str) -> bool {
    let Some((before, after)) = address.split_once(':') else { return false };
    let place = after.strip_prefix("//").unwrap_or(address).split('/').next().unwrap_or_default();
    let host = place.rsplit('@').next().unwrap_or_default().to_ascii_lowercase();
    let is_this_machine = ["localhost:", "127.", "0.0.0.0", "[::1]"]
        .iter()
        .any(|own| format!("{host}:").starts_with(own));
    // SSH to this machine reaches any path, and so a repository that the session has made.
    !before.contains('/')
        && before != "file"
        && (before.starts_with("http") && after.starts_with("//") || !is_this_machine)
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

    fn is_safe(before: &str, after: &str) -> bool {
        let granted = Granted { local_remotes: vec!["/work/bare".into()], ..Granted::default() };
        granted.allows(Path::new("/work/top/.git"), before, after)
    }

    #[test]
    fn a_new_address_is_on_another_host_or_is_a_granted_repository() {
        for (address, expected) in [
            ("https://a.test/b", true),
            ("a.test:b", true),
            ("/work/bare/", true),
            ("file:///work/bare", true),
            ("../bare", true),
            ("/work/top/../bare", true),
            ("link/../../bare", false),
            ("/work/bare/inner", false),
            (".git/x", false),
            ("x", false),
            ("./a:b", false),
            ("x #a:b", false),
            ("file:///tmp/x", false),
            ("http://localhost:3000/b", true),
            ("me@LocalHost:/tmp/x", false),
            ("ssh://127.0.0.1/tmp/x", false),
        ] {
            for setting in ["[remote \"a\"]\npushurl", "[branch \"a\"]\nremote"] {
                let after = format!("{setting} = {address}\n");
                assert_eq!(is_safe("", &after), expected, "{after}");
                assert!(is_safe(&after, &format!("{after}[user]\nname = A\n")), "{after}");
            }
        }
    }

    #[test]
    fn a_branch_is_never_left_with_a_name_that_git_would_take_for_a_path() {
        let remote = |name: &str| format!("[remote \"{name}\"]\nurl = https://a.test/b\n");
        let branch = |name: &str| format!("[branch \"main\"]\npushRemote = {name}\n");
        assert!(is_safe("", &(remote("e") + &branch("e"))));
        assert!(!is_safe(&(remote("e") + &branch("e")), &branch("e")));
        assert!(!is_safe("", &(remote("/e") + &branch("/e"))));
    }

    #[test]
    fn remotes_branches_and_authors_may_change() {
        for added in [
            "[remote \"origin\"]\n\turl = git@example.com:a/b.git\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n",
            "[remote \"v6\"]\n\turl = ssh://[2001:db8::1]/a\n",
            "[branch \"a/b.c\"]\n\tremote = .\n\tmerge = refs/heads/a/b.c\n",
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
        assert_eq!(Granted::of(&scope).directories, [directory]);
    }
}
