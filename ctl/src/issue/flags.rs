//! From the flags of `drpctl issue`, with its presets and defaults, to a draft.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{Connect, Create, Listen, Read, Run, Write};
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use super::draft::{Draft, not_in};
use super::protections::{Needs, SSH_SETTINGS};
use super::{defaults, paths, preset};

#[derive(clap::Args, Default)]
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

impl Grants {
    /// These alone.
    pub fn only(connect: &[String], deny: &[PathBuf], lift: &[String]) -> Self {
        Self {
            connect: connect.to_vec(),
            deny: deny.to_vec(),
            lift: lift.to_vec(),
            ..Self::default()
        }
    }
}

impl Draft {
    pub fn new(flags: &Grants, key: &Path, receipt: &Path, socket: &Path) -> Result<Self> {
        let mut draft = Self::granting(flags, socket)?;
        draft.protect(flags, key, receipt)?;
        Ok(draft)
    }

    /// With none of the default boundaries yet.
    pub fn granting(flags: &Grants, socket: &Path) -> Result<Self> {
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
        Ok(draft)
    }

    /// Adds the default boundaries, less those that are lifted.
    pub fn protect(&mut self, flags: &Grants, key: &Path, receipt: &Path) -> Result<()> {
        let needs = Needs {
            trees: self.trees(),
            ssh: self.add_ssh_settings()?,
            caches: !self.caches.is_empty(),
        };
        self.protections.add_defaults(key, receipt, &needs)?;
        self.lift_all(flags)
    }

    pub fn lift_all(&mut self, flags: &Grants) -> Result<()> {
        flags
            .lift
            .iter()
            .try_for_each(|given| self.lift(given).with_context(|| format!("--lift {given}")))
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
