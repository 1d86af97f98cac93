//! The terms that `drpctl issue` is putting together.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::{self, Create, Delete, Read, Run, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::ep::Approvals;
use drp_protocol::receipt::{Limits, Scope, Terms, TimeWindow};
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use super::protections::Protections;
use super::{deny, paths, programs, repository};

/// The terms of a receipt, kept apart by where they came from so that the review can say.
#[derive(Clone, Default)]
pub struct Draft {
    /// What the user asked for.
    pub grants: Vec<Entry>,
    pub boundaries: Vec<Boundary>,
    /// The boundaries of a parent.
    pub inherited: Vec<Boundary>,
    /// The names beside single files under which they can be saved.
    pub for_saving: Vec<Entry>,
    pub from_presets: Vec<Entry>,
    /// What was added so that programs start.
    pub system: Vec<Entry>,
    pub protections: Protections,
    /// Where each granted program was found.
    pub program_paths: BTreeMap<Digest, PathBuf>,
    /// What the user should know before signing.
    pub cautions: Vec<String>,
    /// Directories to be made once the receipt is signed.
    pub caches: Vec<PathBuf>,
    pub temporary_directory: Option<String>,
    pub approvals: Option<Approvals>,
}

impl Draft {
    /// With no limits, pins or delegatee.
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

    pub fn scope(&self) -> Scope {
        let (mut scope, mut seen) =
            (Scope { approvals: self.approvals.clone(), ..Scope::default() }, HashSet::new());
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
    pub fn cancelled_grants(&self, scope: &Compiled) -> Vec<String> {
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

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        [&self.grants, &self.for_saving, &self.from_presets, &self.system].into_iter().flatten()
    }

    pub fn add_paths(&mut self, glob: &Glob, operations: &[Operation]) {
        let entry = |&operation: &Operation| Entry::new(Resource::File(glob.clone()), operation);
        self.grants.extend(operations.iter().map(entry));
    }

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

    pub fn add_programs(&mut self, names: &[OsString]) -> Result<()> {
        for name in names {
            for program in programs::with_interpreters(name)? {
                self.grants.push(Entry::new(Resource::Program(program.digest), Run));
                if program.is_script {
                    self.add_system(&paths::literal(&program.path), &[Read]);
                }
                if program.path.ends_with("git") {
                    repository::grant_settings(self)?;
                }
                self.program_paths.insert(program.digest, program.path);
            }
        }
        Ok(())
    }

    pub fn add_peers(&mut self, peers: &[String], operation: Operation) -> Result<()> {
        for given in peers {
            let entry =
                peer(given).and_then(|peer| Ok(format!("{peer}:{}", operation.name()).parse()?));
            self.grants.push(entry.with_context(|| format!("--{} {given}", operation.name()))?);
        }
        Ok(())
    }

    pub fn add_boundaries(&mut self, denied: &[PathBuf]) -> Result<()> {
        for given in denied {
            let boundaries =
                deny::boundaries(given).with_context(|| format!("--deny {}", given.display()))?;
            self.cautions.extend(boundaries.last().and_then(deny::caution));
            self.boundaries.extend(boundaries);
        }
        Ok(())
    }

    pub fn add_system(&mut self, glob: &Glob, operations: &[Operation]) {
        let missing = not_in(self.system.iter(), glob, operations);
        self.system.extend(missing);
    }

    pub fn add_for_preset(&mut self, glob: &Glob, operations: &[Operation]) {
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
