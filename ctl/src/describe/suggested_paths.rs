//! Which path to suggest in a flag: one that will be the same next time, and that holds nobody else's files.

use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use drp_authoring::discovery::random_pattern;
use drp_authoring::{files, paths};
use drp_protocol::text::is_deceptive;

const TEMPORARY: [&str; 3] = ["/tmp", "/var/tmp", "/dev/shm"];
/// Besides these, every directory at the top of `/` is shared.
const SHARED: [&str; 9] = [
    "/dev/shm",
    "/run/user",
    "/usr/local",
    "/var/cache",
    "/var/lib",
    "/var/log",
    "/var/tmp",
    "/var/run",
    "/etc/ssl",
];
const SHARED_IN_HOME: [&str; 5] = [".cache", ".config", ".local", ".local/share", ".local/state"];

/// What to grant in place of a path that would have another name next time.
pub enum Stable {
    /// The path will do.
    Same,
    Directory(PathBuf),
    /// Files of the session's own, under this pattern.
    NewFiles(String),
    Nothing,
}

/// Whether granting a directory would grant the files of unrelated programs or projects.
fn is_shared(directory: &Path) -> bool {
    let (home, here) =
        (files::home().unwrap_or_default(), std::env::current_dir().unwrap_or_default());
    let home = paths::resolve(&home);
    directory.iter().count() <= 2
        || home.starts_with(directory)
        || (here.starts_with(directory) && here != directory && !directory.join(".git").exists())
        || directory
            .parent()
            .is_some_and(|parent| parent == Path::new("/run/user") || parent == Path::new("/home"))
        || SHARED.iter().any(|shared| directory == Path::new(shared))
        || SHARED_IN_HOME.iter().any(|shared| directory == home.join(shared))
}

fn is_typable(path: &Path) -> bool {
    path.to_str().is_some_and(|text| !text.contains(|letter| letter == '*' || is_deceptive(letter)))
}

/// The highest directory above `path` that could be suggested.
pub fn widest_directory(path: &Path) -> Option<PathBuf> {
    let widest = path.ancestors().skip(1).take_while(|above| !is_shared(above)).last()?;
    (is_typable(widest) && first_random(widest).is_none() && !path.starts_with("/proc"))
        .then(|| widest.to_owned())
}

/// The deepest directory that holds all of `paths`, and could be suggested. They have one widest directory.
pub fn common_directory(paths: &[PathBuf]) -> PathBuf {
    let above = paths.first().into_iter().flat_map(|first| first.ancestors().skip(1));
    let mut common = above.filter(|above| paths.iter().all(|path| path.starts_with(above)));
    common
        .find(|above| is_typable(above) && first_random(above).is_none())
        .map(Path::to_owned)
        .unwrap_or_default()
}

/// A name that lasts, as that of a release or a hash does, may look random too. So only a name that is
/// not there, or is in a temporary directory, is taken for a random one.
fn first_random(path: &Path) -> Option<(&Path, Vec<Vec<u8>>)> {
    let is_temporary = |step: &Path| {
        step.parent().is_some_and(|parent| TEMPORARY.iter().any(|top| parent == Path::new(top)))
    };
    let here = std::env::current_dir().unwrap_or_default();
    let passing = path.ancestors().filter(|step| {
        !here.starts_with(step) && (is_temporary(step) || step.symlink_metadata().is_err())
    });
    passing.filter_map(|step| Some((step, pattern_for(step.file_name()?.as_bytes())?))).last()
}

/// `mkstemp` and its like can choose letters alone, which only the prefix or their case gives away.
fn pattern_for(name: &[u8]) -> Option<Vec<Vec<u8>>> {
    // Programs put the user's number in names that last.
    let name = name.strip_suffix(format!("-{}", nix::unistd::geteuid()).as_bytes()).unwrap_or(name);
    random_pattern(name).or_else(|| {
        let (start, end) = name.split_at(name.len().checked_sub(6)?);
        let marker = start.windows(3).rposition(|three| three.eq_ignore_ascii_case(b"tmp"));
        let is_mixed =
            end[1..].iter().any(u8::is_ascii_uppercase) && end.iter().any(u8::is_ascii_lowercase);
        let has_joint = start.last().is_some_and(|last| b".-_".contains(last));
        let kept = match marker {
            Some(at) if !name[at + 3..].iter().skip(1).any(|&byte| byte == b'.') => {
                &start[..at + 3]
            }
            _ if is_mixed && has_joint && end.iter().all(u8::is_ascii_alphanumeric) => start,
            _ => return None,
        };
        Some(vec![kept.to_vec(), Vec::new()])
    })
}

/// `is_written` says whether the session tried to make or change the file.
pub fn stable(path: &Path, is_written: bool) -> Stable {
    let Some((step, pieces)) = first_random(path) else { return Stable::Same };
    let Some(directory) = step.parent().filter(|directory| is_typable(directory)) else {
        return Stable::Nothing;
    };
    let pattern = String::from_utf8(pieces.join(&b'*'))
        .ok()
        .filter(|pattern| !pattern.contains(is_deceptive));
    match pattern {
        _ if !is_shared(directory) => Stable::Directory(directory.to_owned()),
        Some(pattern) if is_written && step.symlink_metadata().is_err() => {
            Stable::NewFiles(directory.join(pattern).display().to_string())
        }
        _ => Stable::Nothing,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_random_name_becomes_a_pattern_and_a_chosen_one_stays() {
        for (name, expected) in [
            ("tmp.Xa81Zq9Lm2", Some("tmp.*")),
            ("tmpab_cdxyz", Some("tmp*")),
            (".tmpQwErTy", Some(".tmp*")),
            ("ssh-XkQpLm", Some("ssh-*")),
            ("agent.4242", Some("agent.*")),
            ("notes.txt", None),
            ("tmpfiles.conf", None),
            ("my-Report", None),
            ("README", None),
        ] {
            let pattern = pattern_for(name.as_bytes())
                .map(|pieces| String::from_utf8(pieces.join(&b'*')).unwrap());
            assert_eq!(pattern.as_deref(), expected, "{name}");
        }
    }
}
