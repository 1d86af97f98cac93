//! The boundaries that `drpctl issue` writes without being asked.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::{Delete, Write};
use drp_protocol::scope::{Boundary, Component, Glob, Resource, Verb};

use super::paths::{self, children, covers};
use crate::input;

const SSH: &[&str] = &[".ssh/**"];

/// What `ssh` must read in `~/.ssh` to know whom it is talking to.
pub const SSH_SETTINGS: [&str; 2] = ["config", "known_hosts"];

/// Credentials, wherever they are.
const SECRETS: &[&str] = &[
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
];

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

/// A boundary has no exceptions. Where one is needed, it is put on the granted trees alone.
pub struct Needs {
    pub trees: Vec<Glob>,
    /// The agent may use SSH, and so needs [`SSH_SETTINGS`].
    pub ssh: bool,
    /// It has package caches. Packages bring `.env` files with them, and could not be unpacked.
    pub caches: bool,
}

#[derive(Default)]
pub struct Protections {
    /// Denied altogether: credentials and the signing key.
    pub secret: Vec<Boundary>,
    /// Kept from being changed: start-up files, git's hooks, the receipt, which is needed to revoke
    /// it, and the receipt that a later `launch` would find here.
    pub fixed: Vec<Boundary>,
}

impl Protections {
    pub fn add_defaults(&mut self, key: &Path, receipt: &Path, needs: &Needs) -> Result<()> {
        let (home, here) = (input::home()?, paths::absolute(Path::new("."))?);
        let mut secret: Vec<Glob> = Vec::new();
        let anywhere = [Glob::default()];
        let reach = |is_narrowed: bool| if is_narrowed { &needs.trees[..] } else { &anywhere };
        for (names, trees) in [
            (SSH, reach(needs.ssh)),
            (SECRETS, reach(false)),
            (ENVIRONMENT_FILES, reach(needs.caches)),
        ] {
            for (tree, name) in
                trees.iter().flat_map(|tree| names.iter().map(move |name| (tree, name)))
            {
                let Glob(name) = format!("/{name}").parse()?;
                secret.push(Glob([&tree.0[..], &[Component::AnyDepth], &name].concat()));
            }
        }
        // A secret that is a symbolic link is also protected where it really is.
        let names = SSH.iter().filter(|_| !needs.ssh).chain(SECRETS).chain(ENVIRONMENT_FILES);
        let linked = names.clone().flat_map(|name| [home.join(name), here.join(name)]);
        let mut found: Vec<PathBuf> = linked.chain([paths::absolute(key)?]).collect();
        let directories = names.filter_map(|name| name.strip_suffix("/**"));
        found.extend(
            directories
                .flat_map(|name| children(&home.join(name)))
                .filter(|path| path.is_symlink()),
        );
        found.extend(children(&here).filter(|path| is_environment_file(path)));
        if needs.ssh {
            let (directory, own) = (home.join(".ssh"), |path: &PathBuf| {
                SSH_SETTINGS.iter().any(|name| path.ends_with(name))
            });
            found.push(directory.join("id_*"));
            found
                .extend(children(&directory).filter(|path| !own(path)).map(|path| path.join("**")));
            self.fix_tree(&directory)?;
        }
        for path in found {
            for glob in paths::both_names(&path)? {
                if !secret.iter().any(|known| covers(known, &glob)) {
                    secret.push(glob);
                }
            }
        }
        self.secret.extend(
            secret.into_iter().map(|glob| Boundary { resource: Resource::File(glob), verb: None }),
        );

        let receipts = [paths::absolute(receipt)?, here.join(input::DEFAULT_RECEIPT)];
        START_UP_FILES
            .iter()
            .map(|name| home.join(name))
            .chain(receipts)
            .try_for_each(|path| self.fix(&path))
    }

    /// Keeps a file from being changed, and if it is a link, what it leads to.
    pub fn fix(&mut self, path: &Path) -> Result<()> {
        for glob in paths::both_names(path)? {
            for operation in [Write, Delete] {
                let boundary = Boundary {
                    resource: Resource::File(glob.clone()),
                    verb: Some(Verb::Kernel(operation)),
                };
                if !self.fixed.contains(&boundary) {
                    self.fixed.push(boundary);
                }
            }
        }
        Ok(())
    }

    pub fn fix_tree(&mut self, directory: &Path) -> Result<()> {
        self.fix(&directory.join("**"))
    }
}

/// Whether a file is called `.env.SOMETHING` and is not a template.
fn is_environment_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    name.starts_with(".env.") && !name.split('.').any(|part| TEMPLATES.contains(&part))
}
