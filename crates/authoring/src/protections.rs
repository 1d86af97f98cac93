//! The boundaries that every receipt gets by default.

use std::path::Path;

use anyhow::Result;
use drp_common::verdict::Operation::{self, Delete, Read, Write};
use drp_protocol::scope::{Boundary, Component, Glob, Resource, Verb};

use crate::files;
use crate::paths::{self, children, covers, link_and_target};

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
    ".local/state/drp/**",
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

/// What the grants need left uncovered. Boundaries have no exceptions, so a default boundary that
/// would conflict is limited to the granted trees.
pub struct Needs {
    pub trees: Vec<Glob>,
    /// The agent may use SSH, and so needs [`SSH_SETTINGS`].
    pub ssh: bool,
    /// It has package caches. Packages bring `.env` files with them, which must be written and
    /// deleted in the project, and read in the caches too.
    pub caches: bool,
}

/// The default boundaries: credentials, and files that run outside the session.
#[derive(Clone, Default)]
pub struct Protections {
    /// Credentials and the signing key.
    pub secret: Vec<Boundary>,
    /// What may not be written or deleted: shell start-up files, git's hooks, this receipt
    /// (revoking needs it), and the default receipt of the working directory.
    pub fixed: Vec<Boundary>,
}

impl Protections {
    pub(crate) fn add_defaults(&mut self, key: &Path, receipt: &Path, needs: &Needs) -> Result<()> {
        let (home, here) = (files::home()?, paths::absolute(Path::new("."))?);
        let anywhere = [Glob::default()];
        self.hide_below(if needs.ssh { &needs.trees } else { &anywhere }, SSH, None)?;
        self.hide_below(&anywhere, SECRETS, None)?;
        match needs.caches {
            true => self.hide_below(&needs.trees, ENVIRONMENT_FILES, Some(Read))?,
            false => self.hide_below(&anywhere, ENVIRONMENT_FILES, None)?,
        }

        // A secret that is a symbolic link is also protected where it really is.
        for name in SSH.iter().filter(|_| !needs.ssh).chain(SECRETS).chain(ENVIRONMENT_FILES) {
            for directory in [&home, &here] {
                self.hide(paths::both_names(&directory.join(name))?);
            }
            let inside =
                name.strip_suffix("/**").into_iter().flat_map(|name| children(&home.join(name)));
            inside
                .filter(|path| path.is_symlink())
                .for_each(|link| self.hide(link_and_target(&link, &[])));
        }
        self.hide_key(key)?;
        self.hide_environment_files(&here);
        if needs.ssh {
            let directory = home.join(".ssh");
            self.hide(paths::both_names(&directory.join("id_*"))?);
            for path in children(&directory)
                .filter(|path| !SSH_SETTINGS.iter().any(|name| path.ends_with(name)))
            {
                self.hide(link_and_target(&path, &[Component::AnyDepth]));
            }
            self.fix_tree(&directory);
        }

        for name in START_UP_FILES {
            self.keep(paths::both_names(&home.join(name))?);
        }
        self.fix(&paths::absolute(receipt)?);
        self.fix(&here.join(files::DEFAULT_RECEIPT));
        Ok(())
    }

    /// Denies all access to the signing key.
    pub fn hide_key(&mut self, key: &Path) -> Result<()> {
        self.hide(link_and_target(&paths::absolute(key)?, &[]));
        Ok(())
    }

    /// Denies the `.env` files that are in `directory` now.
    pub fn hide_environment_files(&mut self, directory: &Path) {
        for path in children(directory).filter(|path| is_environment_file(path)) {
            self.hide(link_and_target(&path, &[]));
        }
    }

    /// Denies writing or deleting a file and, if it is a symbolic link, its target.
    pub fn fix(&mut self, path: &Path) {
        self.keep(link_and_target(path, &[]));
    }

    /// The same for a directory and all below it.
    pub fn fix_tree(&mut self, directory: &Path) {
        self.keep(link_and_target(directory, &[Component::AnyDepth]));
    }

    fn hide_below(
        &mut self,
        trees: &[Glob],
        names: &[&str],
        only: Option<Operation>,
    ) -> Result<()> {
        for (tree, name) in trees.iter().flat_map(|tree| names.iter().map(move |name| (tree, name)))
        {
            let Glob(name) = format!("/{name}").parse()?;
            self.secret
                .push(boundary(Glob([&tree.0[..], &[Component::AnyDepth], &name].concat()), only));
        }
        Ok(())
    }

    fn hide(&mut self, globs: Vec<Glob>) {
        for glob in globs {
            let is_hidden = |known: &Boundary| {
                known.verb.is_none()
                    && matches!(&known.resource, Resource::File(wide) if covers(wide, &glob))
            };
            if !self.secret.iter().any(is_hidden) {
                self.secret.push(boundary(glob, None));
            }
        }
    }

    fn keep(&mut self, globs: Vec<Glob>) {
        for new in globs
            .iter()
            .flat_map(|glob| [Write, Delete].map(|change| boundary(glob.clone(), Some(change))))
        {
            if !self.fixed.contains(&new) {
                self.fixed.push(new);
            }
        }
    }
}

fn boundary(glob: Glob, operation: Option<Operation>) -> Boundary {
    Boundary { resource: Resource::File(glob), verb: operation.map(Verb::Kernel) }
}

/// Whether a file is called `.env` or `.env.SOMETHING`, and is not a template.
fn is_environment_file(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    (name == ".env" || name.starts_with(".env."))
        && !name.split('.').any(|part| TEMPLATES.contains(&part))
}
