//! The flags of `drpctl issue`, as entries and boundaries.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{self, Connect, Create, Delete, Listen, Read, Run, Write};
use drp_protocol::compile::Compiled;
use drp_protocol::digest::Digest;
use drp_protocol::receipt::Scope;
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use super::protections::{Needs, Protections, SSH_SETTINGS};
use super::{defaults, deny, paths, preset, programs, repository};

#[derive(clap::Args)]
pub struct Grants {
    /// Add a preset, by name or file. `coding` is for development in the current directory
    #[arg(long, value_name = "NAME")]
    preset: Vec<String>,
    /// Grant reading a file, a directory and all below it, or a pattern
    #[arg(long, value_name = "PATH")]
    read: Vec<PathBuf>,
    /// Grant reading, writing and deleting
    #[arg(long, value_name = "PATH")]
    write: Vec<PathBuf>,
    /// Grant making new files in a directory or under a pattern, and using those alone
    #[arg(long, value_name = "PATH")]
    create: Vec<PathBuf>,
    /// Grant starting this program as it is now, and its interpreter if it is a script
    #[arg(long, value_name = "PROGRAM")]
    exec: Vec<OsString>,
    /// Grant starting any program there, such as one that the agent builds
    #[arg(long, value_name = "PATH")]
    run: Vec<PathBuf>,
    /// Grant reaching HOST:PORT over TCP by name or address, udp://HOST:PORT, or the path of a Unix socket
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
    /// Leave out a boundary that would be added, written as `drpctl why` shows it
    #[arg(long, value_name = "BOUNDARY")]
    lift: Vec<String>,
}

/// The terms of a receipt, kept apart by where they came from so that the review can say.
#[derive(Default)]
pub struct Draft {
    /// What the user asked for.
    pub grants: Vec<Entry>,
    pub boundaries: Vec<Boundary>,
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
}

impl Draft {
    pub fn new(flags: &Grants, key: &Path, receipt: &Path, socket: &Path) -> Result<Self> {
        let mut draft = Self::default();
        for (patterns, operations) in
            [(defaults::SYSTEM_READS, &[Read][..]), (defaults::SYSTEM_DEVICES, &[Read, Write])]
        {
            for pattern in patterns {
                draft.add_system(&paths::target(Path::new(pattern))?, operations);
            }
        }
        for name in &flags.preset {
            let presets = preset::load(name)?;
            presets
                .iter()
                .try_for_each(|preset| preset.apply(&mut draft))
                .with_context(|| format!("--preset {name}"))?;
        }
        draft.add_flags(flags)?;
        draft.add_why(socket)?;
        let needs = Needs {
            trees: draft.trees(),
            ssh: draft.add_ssh_settings()?,
            caches: !draft.caches.is_empty(),
        };
        draft.protections.add_defaults(key, receipt, &needs)?;
        flags
            .lift
            .iter()
            .try_for_each(|given| draft.lift(given).with_context(|| format!("--lift {given}")))?;
        Ok(draft)
    }

    fn add_flags(&mut self, flags: &Grants) -> Result<()> {
        for path in flags.write.iter().chain(&flags.read).chain(&flags.run) {
            if !path.to_string_lossy().contains('*') && !paths::absolute(path)?.exists() {
                self.cautions.push(format!("{} does not exist yet.", path.display()));
            }
        }
        flags.write.iter().try_for_each(|path| self.add_writable(path))?;
        for (given, operation) in [(&flags.read, Read), (&flags.run, Run)] {
            for path in given {
                self.add_paths(&paths::granted(path)?, &[operation]);
            }
        }
        for path in &flags.create {
            let pattern = if paths::absolute(path)?.is_dir() { &path.join("*") } else { path };
            self.add_paths(&paths::target(pattern)?, &[Create]);
        }
        self.add_programs(&flags.exec)?;
        self.add_peers(&flags.connect, Connect)?;
        self.add_peers(&flags.listen, Listen)?;
        for entry in &flags.allow {
            self.grants.push(entry.parse().with_context(|| format!("--allow {entry}"))?);
        }
        self.add_boundaries(&flags.deny)
    }

    pub fn scope(&self) -> Scope {
        let (mut scope, mut seen) = (Scope::default(), HashSet::new());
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

    fn entries(&self) -> impl Iterator<Item = &Entry> {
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

    /// Lets the session run `drpctl why`, unless it could put another program in that one's place.
    fn add_why(&mut self, socket: &Path) -> Result<()> {
        self.system.push(Entry::new(Resource::Unix(paths::target(socket)?), Connect));
        if let Ok(own) = std::env::current_exe().map(|own| paths::literal(&own))
            && not_in(self.entries(), &own, &[Write, Run]).len() == 2
        {
            self.add_system(&own, &[Run]);
        }
        Ok(())
    }

    /// Grants what `ssh` reads if some grant is for its port, and says whether one is.
    fn add_ssh_settings(&mut self) -> Result<bool> {
        let is_ssh = |entry: &Entry| {
            entry.verb == Verb::Kernel(Connect)
                && matches!(&entry.resource, Resource::Network(peer) if peer.as_port() == Some(22))
        };
        if !self.grants.iter().any(is_ssh) {
            return Ok(false);
        }
        let users = SSH_SETTINGS.map(|name| format!("~/.ssh/{name}"));
        for pattern in defaults::SSH_READS.iter().copied().chain(users.iter().map(String::as_str)) {
            self.add_system(&paths::target(Path::new(pattern))?, &[Read]);
        }
        Ok(true)
    }

    /// The directories below which the user has granted something.
    fn trees(&self) -> Vec<Glob> {
        let mut trees: Vec<PathBuf> = Vec::new();
        for entry in &self.grants {
            if let Resource::File(glob) = &entry.resource
                && let (tree, [_, ..]) = paths::fixed_part(glob)
            {
                trees.push(tree);
            }
        }
        trees.sort();
        trees.dedup_by(|inner, outer| inner.starts_with(outer));
        trees.iter().map(|tree| paths::literal(tree)).collect()
    }

    fn lift(&mut self, given: &str) -> Result<()> {
        let lifted: Boundary = given.parse()?;
        let lists =
            [&mut self.boundaries, &mut self.protections.secret, &mut self.protections.fixed];
        let removed: usize = lists
            .into_iter()
            .map(|list| list.extract_if(.., |boundary| *boundary == lifted).count())
            .sum();
        ensure!(removed > 0, "the receipt would have no such boundary; copy one from `drpctl why`");
        self.cautions.push(format!("The boundary {lifted} is lifted."));
        Ok(())
    }
}

/// Entries for those of `operations` that `known` does not plainly grant on `glob`.
fn not_in<'a>(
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
    Ok(if path.starts_with(['/', '~']) || path.starts_with("./") {
        Resource::Unix(paths::target(Path::new(path))?).to_string()
    } else if given.contains("://") {
        given.to_owned()
    } else {
        format!("tcp://{given}")
    })
}
