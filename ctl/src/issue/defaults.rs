//! What `drpctl issue` writes without being asked. It is all in the receipt, and in the review.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::{self, Delete, Write};
use drp_protocol::scope::{Boundary, Glob, Resource, Verb};

use super::paths;
use crate::input;

/// What nearly every program reads as it starts.
pub const SYSTEM_READS: &[&str] = &[
    "/usr/**",
    "/bin/**",
    "/sbin/**",
    "/lib/**",
    "/lib64/**",
    "/etc/ld.so.cache",
    "/etc/ld.so.preload",
    "/etc/passwd",
    "/etc/group",
    "/etc/nsswitch.conf",
    "/etc/hosts",
    "/etc/host.conf",
    "/etc/gai.conf",
    "/etc/resolv.conf",
    "/etc/localtime",
    "/etc/locale.alias",
    "/etc/inputrc",
    "/etc/terminfo/**",
    "/etc/bash.bashrc",
    "/etc/debian_chroot",
    "/etc/os-release",
    "/etc/python3*/**",
    "/etc/ssl/certs/**",
    "/etc/ssl/openssl.cnf",
    "/dev/random",
    "/dev/urandom",
    "/proc/self/**",
    "/proc/cpuinfo",
    "/proc/filesystems",
    "/proc/meminfo",
    "/proc/sys/vm/overcommit_memory",
    "/sys/devices/system/cpu/**",
];

/// Devices that are read and written.
pub const SYSTEM_DEVICES: &[&str] = &["/dev/null", "/dev/zero", "/dev/tty"];

/// Git gives up if one of these exists and cannot be read.
pub const GIT_READS: &[&str] = &[
    "/etc/gitconfig",
    "/etc/gitattributes",
    "~/.gitconfig",
    "~/.config/git/config",
    "~/.config/git/ignore",
    "~/.config/git/attributes",
];

/// Credentials, wherever they are. Templates such as `.env.example` stay usable, since projects
/// commit them.
const SECRETS: &[&str] = &[
    ".ssh/**",
    ".gnupg/**",
    ".aws/**",
    ".azure/**",
    ".kube/**",
    ".oci/**",
    ".config/drp/**",
    ".config/gcloud/**",
    ".config/gh/**",
    ".docker/config.json",
    ".git-credentials",
    ".netrc",
    ".env",
    ".env.local",
    ".env.*.local",
    ".env.dev",
    ".env.development",
    ".env.prod",
    ".env.production",
    ".env.staging",
];

const TEMPLATES: &[&str] = &["example", "sample", "template", "dist", "defaults"];

/// Files in the home directory that a shell or login runs outside any session.
const START_UP_FILES: &[&str] = &[
    ".profile",
    ".bashrc",
    ".bash_profile",
    ".bash_login",
    ".bash_logout",
    ".bash_aliases",
    ".zshenv",
    ".zprofile",
    ".zshrc",
    ".zlogin",
    ".zlogout",
    ".kshrc",
    ".cshrc",
    ".tcshrc",
    ".login",
    ".config/fish/**",
];

/// Boundaries that every receipt gets.
pub struct Protections {
    /// Denied altogether: credentials and the signing key.
    pub secret: Vec<Glob>,
    /// Kept from being changed: start-up files, the receipt, which is needed to revoke it, and the
    /// receipt that a later `launch` would find here.
    pub fixed: Vec<Glob>,
}

impl Protections {
    pub fn new(key: &Path, receipt: &Path) -> Result<Self> {
        let (home, here) = (input::home()?, paths::absolute(Path::new("."))?);
        let mut secret: Vec<Glob> =
            SECRETS.iter().map(|name| format!("/**/{name}").parse()).collect::<Result<_, _>>()?;
        // A secret that is a symbolic link is also protected where it really is.
        let linked = SECRETS.iter().flat_map(|name| [home.join(name), here.join(name)]);
        let mut found: Vec<PathBuf> = linked.chain([paths::absolute(key)?]).collect();
        let directories = SECRETS.iter().filter_map(|name| name.strip_suffix("/**"));
        found.extend(
            directories
                .flat_map(|name| children(&home.join(name)))
                .filter(|path| path.is_symlink()),
        );
        found.extend(children(&here).filter(|path| is_environment_file(path)));
        for path in found {
            for glob in paths::both_names(&path)? {
                if !secret.iter().any(|known| covers(known, &glob)) {
                    secret.push(glob);
                }
            }
        }
        let mut fixed = Vec::new();
        for path in START_UP_FILES
            .iter()
            .map(|name| home.join(name))
            .chain([paths::absolute(receipt)?, here.join(input::DEFAULT_RECEIPT)])
        {
            fixed.extend(paths::both_names(&path)?);
        }
        fixed.dedup();
        Ok(Self { secret, fixed })
    }

    pub fn boundaries(&self) -> impl Iterator<Item = Boundary> {
        let deny = |glob: &Glob, operation: Option<Operation>| Boundary {
            resource: Resource::File(glob.clone()),
            verb: operation.map(Verb::Kernel),
        };
        let fixed = self
            .fixed
            .iter()
            .flat_map(move |glob| [deny(glob, Some(Write)), deny(glob, Some(Delete))]);
        self.secret.iter().map(move |glob| deny(glob, None)).chain(fixed)
    }
}

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let mut paths: Vec<PathBuf> =
        directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    paths.into_iter()
}

/// Whether a file is called `.env.SOMETHING` and is not a template.
fn is_environment_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(".env.") && !name.split('.').any(|part| TEMPLATES.contains(&part))
}

/// Whether `wide` is plainly no narrower than `narrow`: the same, or the same with `**` in place
/// of its beginning or end, or a match for its one path.
pub fn covers(wide: &Glob, narrow: &Glob) -> bool {
    use drp_protocol::scope::Component::AnyDepth;
    wide == narrow
        || wide.0.strip_prefix(&[AnyDepth]).is_some_and(|end| narrow.0.ends_with(end))
        || wide.0.strip_suffix(&[AnyDepth]).is_some_and(|start| narrow.0.starts_with(start))
        || narrow.as_path().is_some_and(|path| wide.matches(&path))
}
