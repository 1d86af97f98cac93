//! The flags of `drpctl issue`, as entries and boundaries.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::{self, Connect, Delete, Listen, Read, Run, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::receipt::Scope;
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use super::defaults::{self, Protections};
use super::{deny, paths, programs};

#[derive(clap::Args)]
pub struct Grants {
    /// Grant reading a file, a directory and all below it, or a pattern
    #[arg(long, value_name = "PATH")]
    read: Vec<PathBuf>,
    /// Grant reading, writing and deleting
    #[arg(long, value_name = "PATH")]
    write: Vec<PathBuf>,
    /// Grant starting this program as it is now, and its interpreter if it is a script
    #[arg(long, value_name = "PROGRAM")]
    exec: Vec<OsString>,
    /// Grant starting any program there, such as one that the agent builds
    #[arg(long, value_name = "PATH")]
    run: Vec<PathBuf>,
    /// Grant reaching HOST:PORT over TCP, udp://HOST:PORT, or the path of a Unix socket
    #[arg(long, value_name = "HOST:PORT")]
    connect: Vec<String>,
    /// Grant listening at HOST:PORT over TCP, or udp://HOST:PORT
    #[arg(long, value_name = "HOST:PORT")]
    listen: Vec<String>,
    /// Grant a scope entry as written, such as file:///var/log/app.log:write
    #[arg(long, value_name = "ENTRY")]
    allow: Vec<String>,
    /// Deny a path or pattern whatever is granted (a bare name matches anywhere), or add a
    /// boundary as written, such as deny:write:file:///srv/app/.git/**
    #[arg(long, value_name = "GLOB")]
    deny: Vec<PathBuf>,
}

/// The terms of a receipt, kept apart by where they came from so that the review can say.
pub struct Draft {
    /// What the user asked for.
    pub grants: Vec<Entry>,
    pub boundaries: Vec<Boundary>,
    /// What was added so that programs start.
    pub system: Vec<Entry>,
    pub protections: Protections,
    /// Where each granted program was found.
    pub program_paths: BTreeMap<Digest, PathBuf>,
    /// What the user should know before signing.
    pub cautions: Vec<String>,
}

impl Draft {
    pub fn new(flags: &Grants, key: &Path, receipt: &Path) -> Result<Self> {
        let mut draft = Self {
            grants: Vec::new(),
            boundaries: Vec::new(),
            system: Vec::new(),
            protections: Protections::new(key, receipt)?,
            program_paths: BTreeMap::new(),
            cautions: Vec::new(),
        };
        draft.add_system(defaults::SYSTEM_READS, &[Read])?;
        draft.add_system(defaults::SYSTEM_DEVICES, &[Read, Write])?;
        draft.add_paths(&flags.write, &[Read, Write, Delete])?;
        draft.add_paths(&flags.read, &[Read])?;
        draft.add_paths(&flags.run, &[Run])?;
        draft.add_programs(&flags.exec)?;
        for (peers, operation) in [(&flags.connect, Connect), (&flags.listen, Listen)] {
            for given in peers {
                let entry = peer(given)
                    .and_then(|peer| Ok(format!("{peer}:{}", operation.name()).parse()?));
                draft
                    .grants
                    .push(entry.with_context(|| format!("--{} {given}", operation.name()))?);
            }
        }
        for entry in &flags.allow {
            draft.grants.push(entry.parse().with_context(|| format!("--allow {entry}"))?);
        }
        for given in &flags.deny {
            let boundaries =
                deny::boundaries(given).with_context(|| format!("--deny {}", given.display()))?;
            draft.cautions.extend(boundaries.last().and_then(deny::caution));
            draft.boundaries.extend(boundaries);
        }
        Ok(draft)
    }

    pub fn scope(&self) -> Scope {
        let (mut scope, mut seen) = (Scope::default(), HashSet::new());
        for entry in self.grants.iter().chain(&self.system) {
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
        let all = self.boundaries.iter().cloned().chain(self.protections.boundaries());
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

    fn add_paths(&mut self, given: &[PathBuf], operations: &[Operation]) -> Result<()> {
        for path in given {
            let resource = Resource::File(paths::granted(path)?);
            if !path.to_string_lossy().contains('*') && !paths::absolute(path)?.exists() {
                self.cautions.push(format!("{} does not exist yet.", path.display()));
            }
            self.grants.extend(
                operations.iter().map(|&operation| Entry::new(resource.clone(), operation)),
            );
        }
        Ok(())
    }

    fn add_programs(&mut self, names: &[OsString]) -> Result<()> {
        for name in names {
            for program in programs::with_interpreters(name)? {
                self.grants.push(Entry::new(Resource::Program(program.digest), Run));
                if program.is_script {
                    self.add_if_missing(paths::literal(&program.path), Read);
                }
                if program.path.ends_with("git") {
                    self.add_system(defaults::GIT_READS, &[Read])?;
                }
                self.program_paths.insert(program.digest, program.path);
            }
        }
        Ok(())
    }

    fn add_system(&mut self, patterns: &[&str], operations: &[Operation]) -> Result<()> {
        for pattern in patterns {
            let resolved = paths::target(Path::new(pattern))?;
            for &operation in operations {
                self.add_if_missing(resolved.clone(), operation);
            }
        }
        Ok(())
    }

    fn add_if_missing(&mut self, glob: Glob, operation: Operation) {
        let is_covered = self.system.iter().any(|entry| {
            entry.verb == Verb::Kernel(operation)
                && matches!(&entry.resource, Resource::File(wide) if defaults::covers(wide, &glob))
        });
        if !is_covered {
            self.system.push(Entry::new(Resource::File(glob), operation));
        }
    }
}

/// The resource that `--connect` or `--listen` names.
fn peer(given: &str) -> Result<String> {
    let path = given.strip_prefix("unix://").unwrap_or(given);
    Ok(if path.starts_with(['/', '~']) || path.starts_with("./") {
        Resource::Unix(paths::target(Path::new(path))?).to_string()
    } else if given.contains("://") {
        given.to_owned()
    } else {
        format!("tcp://{given}")
    })
}
