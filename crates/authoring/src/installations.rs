//! From a program, or a directory of programs, to the files that it needs in order to run.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Read as _;
use std::os::unix::ffi::OsStrExt as _;
use std::os::unix::fs::PermissionsExt as _;
use std::path::{Path, PathBuf};

use crate::paths::{self, holds_home};
use crate::programs::{MAX_INTERPRETERS, interpreters, locate};
use crate::project::Project;

/// The installation that a directory of programs belongs to, or else the directory itself.
pub fn of_directory(programs: &Path) -> PathBuf {
    let resolved = paths::resolve(programs);
    packaged(&resolved).unwrap_or(resolved)
}

/// The tree around a resolved directory, if that is laid out as an installation.
fn packaged(directory: &Path) -> Option<PathBuf> {
    // Node looks for a package's dependencies in each `node_modules` above it.
    let modules = directory.ancestors().filter(|above| above.ends_with("node_modules")).last();
    let prefix = || {
        directory.parent().filter(|prefix| {
            directory.ends_with("bin")
                // This one also holds every application's data.
                && !prefix.ends_with(".local")
                && ["lib", "libexec"].iter().any(|beside| prefix.join(beside).is_dir())
                // A project has such directories too.
                && !prefix.join(".git").exists()
        })
    };
    modules.or_else(prefix).filter(|tree| !holds_home(tree)).map(Path::to_owned)
}

/// The installations of a program and of its interpreters. One that belongs to none stands for itself.
pub fn of_program(program: &Path, project: &Project) -> Vec<PathBuf> {
    let (mut found, mut pending) = (Vec::new(), vec![program.to_owned()]);
    while let Some(named) = pending.pop().filter(|_| found.len() <= 2 * MAX_INTERPRETERS) {
        let file = paths::resolve(&named);
        let is_program =
            file.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0);
        if !is_program || !project.is_elsewhere(&named) {
            continue;
        }
        // A virtual environment's `python` is a link out of it.
        found.extend(named.parent().map(paths::resolve).as_deref().and_then(packaged));
        let in_opt = file.ancestors().find(|above| above.parent() == Some(Path::new("/opt")));
        let tree = file
            .parent()
            .and_then(packaged)
            .or(in_opt.filter(|tree| !holds_home(tree)).map(Path::to_owned));
        found.push(tree.unwrap_or(file.clone()));

        let mut head = Vec::new();
        drop(File::open(&file).and_then(|file| file.take(256).read_to_end(&mut head)));
        let located =
            interpreters(&head).into_iter().filter_map(|name| locate(OsStr::from_bytes(name)));
        pending.extend(located.filter(|path| path.is_absolute()));
    }
    found
}

/// The installations that the symbolic links in a directory of programs lead to.
pub fn linked_from(programs: &Path, project: &Project) -> Vec<PathBuf> {
    let entries = fs::read_dir(programs).into_iter().flatten().flatten();
    let links = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink()));
    let mut links = Vec::from_iter(links.map(|link| link.path()).filter(|link| may_lead_out(link)));
    links.sort();
    links.iter().flat_map(|link| of_program(link, project)).collect()
}

/// `/usr/bin` has hundreds of links, and this passes over most of them with one call or two.
fn may_lead_out(link: &Path) -> bool {
    let Ok(mut target) = fs::read_link(link) else { return false };
    if target.starts_with("/etc/alternatives") {
        target = fs::read_link(&target).unwrap_or(target);
    }
    let is_systems =
        |path: &Path| ["/usr", "/bin", "/sbin", "/lib"].iter().any(|top| path.starts_with(top));
    !is_systems(if target.is_absolute() { &target } else { link })
}
