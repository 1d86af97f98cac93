//! What SSH, and git's signing with an SSH key, must read in `~/.ssh`. No private key is among it.

use std::path::{Path, PathBuf};

use drp_protocol::scope::Glob;

use crate::git::Repository;
use crate::git::settings::{self, Settings, content};
use crate::paths::{self, children};

const PUBLIC_KEY_TYPES: [&str; 3] = ["ssh-", "ecdsa-", "sk-"];
const MAX_FILES: usize = 256;

/// The files that `ssh` reads to reach a host with a key in an agent.
pub fn for_connecting(home: &Path) -> Vec<PathBuf> {
    let directory = home.join(".ssh");
    let mut files = vec![directory.join("config")];
    let mut known_hosts = vec![directory.join("known_hosts")];
    known_hosts.extend(Some(directory.join("known_hosts2")).filter(|file| file.exists()));
    let mut next = 0;
    while let Some(file) = files.get(next).filter(|_| next < MAX_FILES) {
        let text = String::from_utf8_lossy(&content(file).unwrap_or_default()).into_owned();
        let included = named_by("include", &text, home);
        files.extend(Vec::from_iter(included.into_iter().filter(|file| !files.contains(file))));
        known_hosts.extend(named_by("userknownhostsfile", &text, home));
        next += 1;
    }
    files.extend(known_hosts);
    files.retain(|file| !holds_private_key(file));
    files.extend(public_keys(&directory));
    files
}

/// The files that git reads to sign and verify commits, if it does that with SSH. A repository's own
/// settings can choose any of the public keys.
pub fn for_signing(home: &Path, repository: Option<&Repository>) -> Vec<PathBuf> {
    let git = settings::of_user(home);
    let signs_with_ssh =
        |git: &Settings| git.path("gpg.format").is_some_and(|format| format == Path::new("ssh"));
    if !signs_with_ssh(&git)
        && !repository.is_some_and(|found| signs_with_ssh(&found.settings(home)))
    {
        return Vec::new();
    }
    let named = ["user.signingkey", "gpg.ssh.allowedsignersfile", "gpg.ssh.revocationfile"];
    let named = named.into_iter().filter_map(|key| git.path(key));
    let named =
        named.filter(|file| file.is_absolute() && file.is_file() && !holds_private_key(file));
    named.chain(public_keys(&home.join(".ssh"))).collect()
}

fn public_keys(directory: &Path) -> Vec<PathBuf> {
    let is_public = |file: &PathBuf| {
        file.extension().is_some_and(|extension| extension == "pub")
            && content(file).is_some_and(|key| {
                PUBLIC_KEY_TYPES.iter().any(|kind| key.starts_with(kind.as_bytes()))
            })
            && !holds_private_key(file)
    };
    children(directory).filter(is_public).collect()
}

fn holds_private_key(file: &Path) -> bool {
    content(file).is_some_and(|bytes| String::from_utf8_lossy(&bytes).contains("PRIVATE KEY"))
}

/// The existing files that a keyword names in a configuration. The last component may have a `*`.
fn named_by(keyword: &str, configuration: &str, home: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for line in configuration.lines() {
        let mut words = line.split([' ', '\t', '=', '"']).filter(|word| !word.is_empty());
        if !words.next().is_some_and(|first| first.eq_ignore_ascii_case(keyword)) {
            continue;
        }
        for word in words {
            let path = word
                .strip_prefix("~/")
                .map_or_else(|| home.join(".ssh").join(word), |rest| home.join(rest));
            let (Some(parent), Ok(pattern)) = (path.parent(), paths::target_of_parent(&path))
            else {
                continue;
            };
            let matches = |file: &PathBuf| {
                Glob::matches(&pattern, paths::unfollowed(file).as_os_str().as_encoded_bytes())
            };
            files.extend(children(parent).filter(|file| file.is_file()).filter(matches));
        }
    }
    files
}
