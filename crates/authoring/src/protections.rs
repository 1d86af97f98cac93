//! The boundaries that every receipt gets by default.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_common::verdict::Operation::{self, Delete, Write};
use drp_protocol::scope::{Boundary, Component, Glob, Resource, Verb};

use crate::files;
use crate::paths::{self, children, covers, link_and_target};

const SSH: &str = ".ssh/**";

/// The names under which `ssh` looks for a private key.
const SSH_KEYS: [&str; 6] =
    ["id_dsa", "id_ecdsa", "id_ecdsa_sk", "id_ed25519", "id_ed25519_sk", "id_rsa"];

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
    /// `trees` are the granted directories, and `for_ssh` the files that SSH must read. Boundaries have no
    /// exceptions, so if any of those is in `~/.ssh`, that on `.ssh` is limited to the trees.
    pub(crate) fn add_defaults(
        &mut self,
        key: &Path,
        receipt: &Path,
        trees: &[Glob],
        for_ssh: &[PathBuf],
    ) -> Result<()> {
        let (home, here) = (files::home()?, paths::absolute(Path::new("."))?);
        let (anywhere, ssh) = ([Glob::default()], home.join(".ssh"));
        let opens_ssh = for_ssh.iter().any(|file| file.starts_with(&ssh));
        self.hide_below(if opens_ssh { trees } else { &anywhere }, SSH, None)?;
        SECRETS.iter().try_for_each(|name| self.hide_below(&anywhere, name, None))?;

        // A secret that is a symbolic link is also protected where it really is.
        for name in [&SSH].into_iter().filter(|_| !opens_ssh).chain(SECRETS) {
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
        if opens_ssh {
            SSH_KEYS.iter().for_each(|name| self.hide(link_and_target(&ssh.join(name), &[])));
            self.hide_all_but(&ssh, for_ssh);
            self.fix_tree(&ssh);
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

    fn hide_all_but(&mut self, directory: &Path, needed: &[PathBuf]) {
        for path in children(directory).filter(|path| !needed.contains(path)) {
            match needed.iter().any(|file| file.starts_with(&path)) {
                true => self.hide_all_but(&path, needed),
                false => self.hide(link_and_target(&path, &[Component::AnyDepth])),
            }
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

    /// Denies one operation, or all, on a name at any depth in each of `trees`.
    pub(crate) fn hide_below(
        &mut self,
        trees: &[Glob],
        name: &str,
        only: Option<Operation>,
    ) -> Result<()> {
        let Glob(name) = format!("/{name}").parse()?;
        let below = |tree: &Glob| Glob([&tree.0[..], &[Component::AnyDepth], &name].concat());
        self.secret.extend(trees.iter().map(|tree| boundary(below(tree), only)));
        Ok(())
    }

    pub(crate) fn hide(&mut self, globs: Vec<Glob>) {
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

/// Whether a file is called `.env` or `.env.SOMETHING`, and is not a template, which projects commit.
pub fn is_environment_file(path: &Path) -> bool {
    const TEMPLATES: [&str; 5] = ["example", "sample", "template", "dist", "defaults"];
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    (name == ".env" || name.starts_with(".env."))
        && !name.split('.').any(|part| TEMPLATES.contains(&part))
}

/// Whether a boundary is one of the default ones on keys and logins, which nobody is advised to lift.
pub fn guards_credentials(boundary: &str) -> bool {
    let guards = |name: &&str| boundary.contains(&format!("/{}", name.trim_end_matches("**")));
    boundary.starts_with("deny:*:") && SECRETS.iter().chain([&SSH]).any(guards)
}
