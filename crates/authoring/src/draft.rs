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
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use crate::protections::Protections;
use crate::{credentials, deny, files, git, paths, programs};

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
    /// Directories to be made once the receipt is signed.
    pub caches: Vec<PathBuf>,
    /// The session's `TMPDIR`.
    pub temporary_directory: Option<String>,
    /// The actions that need approval, and by whom.
    pub approvals: Option<Approvals>,
    /// The enforcers that the receipt accepts. With `None` the member is left out, which means bpf.
    pub enforcers: Option<Enforcers>,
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
                if program.path.ends_with("git") {
                    self.add_git_settings()?;
                }
                self.program_paths.insert(program.digest, program.path);
            }
        }
        Ok(())
    }

    /// Grants reading the user's git settings. Git gives up if one exists and cannot be read.
    pub(crate) fn add_git_settings(&mut self) -> Result<()> {
        let settings = git::settings::of_user(&files::home()?);
        for file in settings.files_in_use() {
            if std::fs::read_to_string(&file).is_ok_and(|text| credentials::seem_to_be_in(&text)) {
                let caution = format!(
                    "{} seems to hold a credential, and is granted because git needs it.",
                    file.display()
                );
                if !self.cautions.contains(&caution) {
                    self.cautions.push(caution);
                }
            }
            self.add_system(&paths::literal(&paths::resolve(&file)), &[Read]);
        }
        if let Some(templates) = settings
            .path("init.templatedir")
            .filter(|path| path.is_absolute() && *path != settings.home)
        {
            self.add_system(&paths::literal(&paths::resolve(&templates)).and_below(), &[Read]);
        }
        Ok(())
    }

    /// Grants `Connect` or `Listen` on each `HOST:PORT`, URL or Unix socket path.
    pub fn add_peers(&mut self, peers: &[String], operation: Operation) -> Result<()> {
        for given in peers {
            let entry =
                peer(given).and_then(|peer| Ok(format!("{peer}:{}", operation.name()).parse()?));
            self.grants.push(entry.with_context(|| format!("--{} {given}", operation.name()))?);
        }
        Ok(())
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

/// The resource that `--connect` or `--listen` names.
fn peer(given: &str) -> Result<String> {
    let path = given.strip_prefix("unix://").unwrap_or(given);
    Ok(if ["/", "~", "./", "../"].iter().any(|start| path.starts_with(start)) {
        Resource::Unix(paths::target(Path::new(path))?).to_string()
    } else if given.contains("://") {
        given.to_owned()
    } else {
        format!("tcp://{given}")
    })
}
