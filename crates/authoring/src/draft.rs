//! The terms of a receipt while they are being put together.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::{self, Create, Delete, Read, Run, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::Enforcers;
use drp_protocol::ep::Approvals;
use drp_protocol::receipt::{Limits, Scope, Terms, TimeWindow};
use drp_protocol::scope::{Boundary, Component, Entry, Glob, Resource, Verb};

use crate::directories::NewDirectory;
use crate::git::edits::GitEdits;
use crate::paths::children;
use crate::project::Project;
use crate::protections::{Protections, is_environment_file};
use crate::variables::Variables;
use crate::{deny, paths, peers, programs};

/// The grants and boundaries of a receipt, grouped by origin so that a review can show where each
/// came from.
#[derive(Clone, Default)]
pub struct Draft {
    /// What the user asked for.
    pub grants: Vec<Entry>,
    /// What the user asked to deny.
    pub boundaries: Vec<Boundary>,
    /// The boundaries of the parent, in a delegated receipt.
    pub inherited: Vec<Boundary>,
    /// Temporary names beside each writable file, which editors need to save it.
    pub for_saving: Vec<Entry>,
    /// What the presets grant.
    pub from_presets: Vec<Entry>,
    /// What was added so that programs start.
    pub system: Vec<Entry>,
    /// The default boundaries.
    pub protections: Protections,
    /// Where each granted program was found.
    pub program_paths: BTreeMap<Digest, PathBuf>,
    /// What the user should know before signing.
    pub cautions: Vec<String>,
    /// Those of `from_presets` that come from the user's own files, which a review must name.
    pub customized: Vec<Entry>,
    /// The hosts that built-in presets grant, which a review names after the others.
    pub usual_hosts: Vec<Resource>,
    /// The same for package registries, which it only mentions.
    pub registries: Vec<Resource>,
    /// Directories to be made once the receipt is signed.
    pub directories: Vec<NewDirectory>,
    /// Files to be written then, with their content.
    pub files: BTreeMap<PathBuf, String>,
    /// Those of `directories` that are package caches.
    pub caches: Vec<PathBuf>,
    /// Whether the user uses any of those outside sessions.
    pub shares_caches: bool,
    /// The one that has the agent's own state.
    pub state: Option<PathBuf>,
    /// Whether build output above the working directory may be written.
    pub has_workspace: bool,
    /// Files of settings that the session gets without their credentials.
    pub redacted: Vec<PathBuf>,
    /// The session's environment.
    pub variables: Variables,
    /// How to start the agent, if a preset is its profile.
    pub profile: Option<Profile>,
    /// Names of files of secrets, besides `.env` and its like.
    pub secret_names: Vec<String>,
    /// What must not be changed, if the grants would let it be.
    pub to_fix: Vec<PathBuf>,
    /// Whether git is expected to work in the project.
    pub has_git: bool,
    /// Whether it is told to ignore the files of secrets.
    pub git_ignores_secrets: bool,
    /// How the repository's settings may change.
    pub git_edits: GitEdits,
    /// Whether some of the grants come from the project's own file, which anyone may have written.
    pub has_project_file: bool,
    /// The session's `TMPDIR`.
    pub temporary_directory: Option<String>,
    /// The actions that need approval, and by whom.
    pub approvals: Option<Approvals>,
    /// The enforcers that the receipt accepts. With `None` the member is left out, which means bpf.
    pub enforcers: Option<Enforcers>,
}

/// How to start an agent.
#[derive(Clone, Default)]
pub struct Profile {
    /// The agent's name, for people.
    pub title: String,
    /// These go before the user's own arguments.
    pub arguments: Vec<String>,
    /// These go after them if there is a task, which takes the place of `{task}`.
    pub task: Vec<String>,
    /// The files in a project from which the agent takes instructions.
    pub instructions: Vec<String>,
}

impl Draft {
    /// The terms to sign. Limits, pins, a tool policy and a delegatee can be set on the result.
    pub fn terms(&self, instructions: String, window: TimeWindow) -> Terms {
        Terms {
            scope: self.scope(),
            boundaries: self.boundaries(),
            window,
            instructions,
            limits: Limits::default(),
            temporary_directory: self.temporary_directory.clone(),
            tee: None,
            model: None,
            delegatee: None,
            tools: None,
        }
    }

    /// All grants, without duplicates.
    pub fn scope(&self) -> Scope {
        let mut scope = Scope {
            approvals: self.approvals.clone(),
            enforcers: self.enforcers.clone(),
            environment: self.variables.for_scope(),
            ..Scope::default()
        };
        let mut seen = HashSet::new();
        for entry in self.entries() {
            let class = match (entry.class(), &entry.verb) {
                (Some("executes"), _) => &mut scope.executes,
                (_, verb) if verb.to_string() == Read.name() => &mut scope.reads,
                (_, verb) if verb.to_string() == Delete.name() => &mut scope.deletes,
                _ => &mut scope.writes,
            };
            class.extend(seen.insert(entry.to_string()).then(|| entry.to_string()));
        }
        scope
    }

    /// All boundaries, without duplicates.
    pub fn boundaries(&self) -> Vec<String> {
        let all = self
            .boundaries
            .iter()
            .chain(&self.inherited)
            .cloned()
            .chain(self.protections.secret.iter().chain(&self.protections.fixed).cloned());
        let mut seen = HashSet::new();
        all.map(|boundary| boundary.to_string()).filter(|text| seen.insert(text.clone())).collect()
    }

    /// The cautions, and what else the user should know before signing, each once.
    pub fn notes(&self) -> Vec<String> {
        let useless = self.grants.iter().filter(|entry| entry.is_beyond_the_relay()).map(|entry| {
            format!("A name serves only for connecting over TCP, so {} lets nothing through. Grant its address.", entry.resource)
        });
        let caches = "The caches are your own, so the agent can alter what you later build.";
        let all = useless
            .chain(self.cautions.clone())
            .chain(self.shares_caches.then(|| caches.to_owned()));
        let mut seen = HashSet::new();
        all.filter(|note| seen.insert(note.clone())).collect()
    }

    /// A caution for each tree or program that is granted and yet denied.
    pub(crate) fn cancelled_grants(&self, scope: &Compiled) -> Vec<String> {
        let denies = |path: &Path, operation| {
            scope
                .verdict(path.as_os_str().as_bytes())
                .is_ok_and(|verdict| verdict.denies(operation))
        };
        let trees = self.grants.iter().chain(&self.system).filter_map(|entry| {
            match (&entry.resource, &entry.verb) {
                (Resource::File(glob), &Verb::Kernel(operation)) => {
                    Some((paths::fixed_part(glob).0, operation))
                }
                _ => None,
            }
        });
        let programs = self.program_paths.values().map(|path| (path.clone(), Run));
        let cancelled = trees.chain(programs).filter(|(path, operation)| denies(path, *operation));
        cancelled
            .map(|(path, operation)| {
                format!("A boundary cancels the grant to {} {}.", operation.name(), path.display())
            })
            .collect()
    }

    /// Every grant, whatever its origin.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        [&self.grants, &self.for_saving, &self.from_presets, &self.system].into_iter().flatten()
    }

    /// Grants `operations` on the paths that match `glob`.
    pub fn add_paths(&mut self, glob: &Glob, operations: &[Operation]) {
        let entry = |&operation: &Operation| Entry::new(Resource::File(glob.clone()), operation);
        self.grants.extend(operations.iter().map(entry));
    }

    /// Grants reading, writing and deleting a file, a directory tree or a pattern.
    pub fn add_writable(&mut self, given: &Path) -> Result<()> {
        self.add_paths(&paths::granted(given)?, &[Read, Write, Delete]);
        let path = paths::resolve(&paths::absolute(given)?);
        if paths::absolute(given)?.is_symlink() {
            self.cautions.push(format!(
                "{} is a link, so it is {} that can be written.",
                given.display(),
                path.display()
            ));
        }
        let will_be_a_file =
            !path.exists() && path.extension().is_some() && !given.to_string_lossy().contains('*');
        if path.is_file() || will_be_a_file {
            self.for_saving.extend(
                paths::drafts_of(&path)
                    .into_iter()
                    .map(|glob| Entry::new(Resource::File(glob), Create)),
            );
        }
        Ok(())
    }

    /// Grants starting these programs and their interpreters, by content hash.
    pub fn add_programs(&mut self, names: &[OsString]) -> Result<()> {
        for name in names {
            for program in programs::with_interpreters(name)? {
                self.grants.push(Entry::new(Resource::Program(program.digest), Run));
                if program.is_script {
                    self.add_system(&paths::literal(&program.path), &[Read]);
                }
                self.program_paths.insert(program.digest, program.path);
            }
        }
        Ok(())
    }

    /// Grants `Connect` or `Listen` on each `HOST:PORT`, URL or Unix socket path.
    pub fn add_peers(&mut self, peers: &[String], operation: Operation) -> Result<()> {
        for given in peers {
            let entries = peers::entries(given, operation);
            self.grants.extend(entries.with_context(|| format!("--{} {given}", operation.name()))?);
            if peers::has_path(given) {
                self.cautions
                    .push("A URL's path is ignored: all of its host is granted.".to_owned());
            }
        }
        Ok(())
    }

    /// Grants reading and running a resolved directory, or one program.
    pub(crate) fn add_installation(&mut self, path: &Path) {
        let (glob, before) = (paths::literal(path), self.from_presets.len());
        self.add_for_preset(&if path.is_dir() { glob.and_below() } else { glob }, &[Read, Run]);
        if self.from_presets.len() > before {
            for file in children(path).filter(|file| is_environment_file(file)) {
                self.protections.hide(paths::link_and_target(&file, &[]));
            }
        }
    }

    /// Grants listing each directory above a resolved path. Bundlers and some runtimes open them all.
    pub(crate) fn add_ancestors(&mut self, path: &Path) {
        path.ancestors()
            .skip(1)
            .for_each(|above| self.add_for_preset(&paths::literal(above), &[Read]));
    }

    /// Grants all rights inside a directory. The directory itself is made beforehand and cannot be
    /// deleted, or an agent could put a link in its place, and the next receipt would grant wherever that
    /// leads.
    pub(crate) fn add_directory(&mut self, directory: NewDirectory) -> &mut NewDirectory {
        let known = self.directories.iter().position(|known| known.path == directory.path);
        let index = known.unwrap_or_else(|| {
            let mut contents = paths::literal(&directory.path);
            self.add_for_preset(&contents.clone().and_below(), &[Read, Write, Run]);
            contents.0.push(Component::Name(vec![Vec::new(); 2]));
            self.add_for_preset(&contents.and_below(), &[Delete]);
            self.directories.push(directory);
            self.directories.len() - 1
        });
        &mut self.directories[index]
    }

    /// Gives the session a file that it may only read, and returns its path.
    pub(crate) fn add_file(&mut self, project: &Project, name: &str, content: String) -> PathBuf {
        let directory = project.storage.generated();
        self.add_system(&paths::literal(&directory).and_below(), &[Read]);
        self.files.insert(directory.join(name), content);
        directory.join(name)
    }

    /// Denies each path, pattern or boundary, written as for `--deny`.
    pub fn add_boundaries(&mut self, denied: &[PathBuf]) -> Result<()> {
        for given in denied {
            let boundaries =
                deny::boundaries(given).with_context(|| format!("--deny {}", given.display()))?;
            self.cautions.extend(boundaries.last().and_then(deny::caution));
            self.boundaries.extend(boundaries);
        }
        Ok(())
    }

    pub(crate) fn add_system(&mut self, glob: &Glob, operations: &[Operation]) {
        let missing = not_in(self.system.iter(), glob, operations);
        self.system.extend(missing);
    }

    pub(crate) fn add_for_preset(&mut self, glob: &Glob, operations: &[Operation]) {
        let missing = not_in(self.entries(), glob, operations);
        self.from_presets.extend(missing);
    }
}

/// Entries for those of `operations` that `known` does not plainly grant on `glob`.
pub fn not_in<'a>(
    known: impl Iterator<Item = &'a Entry>,
    glob: &Glob,
    operations: &[Operation],
) -> Vec<Entry> {
    let covering = known.filter(
        |entry| matches!(&entry.resource, Resource::File(wide) if paths::covers(wide, glob)),
    );
    let granted: Vec<&Verb> = covering.map(|entry| &entry.verb).collect();
    let missing =
        operations.iter().filter(|&&operation| !granted.contains(&&Verb::Kernel(operation)));
    missing.map(|&operation| Entry::new(Resource::File(glob.clone()), operation)).collect()
}
