//! From what the user asks for, with presets and defaults, to a draft.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{Connect, Create, Listen, Read, Run, Write};
use drp_protocol::enforcer::{EnforcerKind, Enforcers};
use drp_protocol::scope::{Boundary, Entry, Glob, Resource, Verb};

use crate::draft::{Draft, not_in};
use crate::project::Project;
use crate::{
    defaults, files, git_grants, installations, paths, preset, repository, secret_files, ssh,
};

const FILTERED_ENV: &str = "filtered-env";

/// What the user asks for. The lists are the flags of `drpctl issue` with the same names.
#[derive(Clone, Debug, Default)]
pub struct Grants {
    /// Presets, by name or file.
    pub preset: Vec<String>,
    /// Files, directory trees or patterns that may be read.
    pub read: Vec<PathBuf>,
    /// Those that may be read, written and deleted.
    pub write: Vec<PathBuf>,
    /// Directories or patterns where the agent may make new files, and use only those.
    pub create: Vec<PathBuf>,
    /// Programs that may be started, by content hash, with their interpreters.
    pub exec: Vec<OsString>,
    /// Paths under which any program may be started.
    pub run: Vec<PathBuf>,
    /// Peers to reach: `HOST:PORT` over TCP, `udp://HOST:PORT`, or the path of a Unix socket.
    pub connect: Vec<String>,
    /// Where the agent may listen: `HOST:PORT` over TCP, or `udp://HOST:PORT`.
    pub listen: Vec<String>,
    /// Scope entries as written, such as `file:///var/log/app.log:write`.
    pub allow: Vec<String>,
    /// Paths, patterns or boundaries that are denied whatever is granted.
    pub deny: Vec<PathBuf>,
    /// Default boundaries to leave out.
    pub lift: Vec<String>,
    /// The enforcers to accept. With none, a receipt accepts bpf, and a delegated one its parent's.
    pub enforcer: Vec<EnforcerKind>,
    /// Variables to pass on. With any, all but these and those of the `filtered-env` preset are removed.
    pub env: Vec<String>,
    /// A program whose installation is granted, as a preset grants those on `PATH`.
    pub program: Option<PathBuf>,
    /// Whether a preset may grant writing the whole home directory.
    pub may_write_home: bool,
    /// The `TMPDIR` that a preset grants, in place of a new one.
    pub temporary_directory: Option<PathBuf>,
    /// The daemon's socket, if the session may call the API.
    pub daemon_socket: Option<PathBuf>,
    /// The resolved path of `drpctl`, if the session may run it.
    pub drpctl: Option<PathBuf>,
}

impl Draft {
    /// A draft with the default grants and boundaries. The session can neither touch the signing
    /// key at `key` nor change the file at `receipt`.
    pub fn new(grants: &Grants, key: &Path, receipt: &Path) -> Result<Self> {
        let mut draft = Self::granting(grants)?;
        draft.protect(grants, key, receipt)?;
        Ok(draft)
    }

    /// A draft with the default grants, and no default boundaries yet.
    pub fn granting(grants: &Grants) -> Result<Self> {
        let mut draft = Self { enforcers: Enforcers::of(&grants.enforcer), ..Self::default() };
        for (patterns, operations) in
            [(defaults::SYSTEM_READS, &[Read][..]), (defaults::SYSTEM_DEVICES, &[Read, Write])]
        {
            for pattern in patterns {
                draft.add_system(&paths::target(Path::new(pattern))?, operations);
            }
        }
        let project = Project::current()?;
        let filter = (!grants.env.is_empty()).then_some(FILTERED_ENV);
        let mut presets = Vec::new();
        for name in grants.preset.iter().map(String::as_str).chain(filter) {
            if presets.iter().all(|(known, _)| *known != name) {
                presets.push((name, preset::load(name)?));
            }
        }
        let mut context =
            preset::Context::new(&project, presets.iter().flat_map(|(_, files)| files));
        context.may_write_home = grants.may_write_home;
        context.temporary_directory = grants.temporary_directory.as_deref();
        for (name, files) in &presets {
            let applied = files.iter().try_for_each(|preset| preset.apply(&mut draft, &context));
            applied.with_context(|| format!("--preset {name}"))?;
        }
        for installation in
            grants.program.iter().flat_map(|program| installations::of_program(program, &project))
        {
            draft.add_installation(&installation);
            // The terms should not turn on which of the system's programs is run.
            if draft.profile.is_some() {
                draft.add_ancestors(&installation);
            }
        }
        draft.add_grants(grants)?;
        repository::limit_edits(&mut draft, &project)?;
        if !draft.has_git && draft.program_paths.values().any(|program| program.ends_with("git")) {
            git_grants::add_users_settings(&mut draft, None)?;
        }
        draft.add_drpctl(grants)?;
        Ok(draft)
    }

    /// Adds the default boundaries, less those that are lifted.
    pub fn protect(&mut self, grants: &Grants, key: &Path, receipt: &Path) -> Result<()> {
        let project = Project::current()?;
        let (trees, for_ssh) = (self.trees(), self.add_ssh_settings(&project)?);
        self.protections.add_defaults(key, receipt, &trees, &for_ssh)?;
        let hidden = secret_files::hide(self, &project, &trees)?;
        if self.git_ignores_secrets {
            git_grants::ignore(self, &project, &hidden)?;
        }
        self.fix_what_is_writable(&project);
        self.lift_all(grants)
    }

    /// Removes the boundaries in [`Grants::lift`]. It is an error if the draft lacks one.
    pub fn lift_all(&mut self, grants: &Grants) -> Result<()> {
        grants
            .lift
            .iter()
            .try_for_each(|given| self.lift(given).with_context(|| format!("--lift {given}")))
    }

    fn add_grants(&mut self, grants: &Grants) -> Result<()> {
        for path in grants.write.iter().chain(&grants.read).chain(&grants.run) {
            if !path.to_string_lossy().contains('*') && !paths::absolute(path)?.exists() {
                self.cautions.push(format!("{} does not exist yet.", path.display()));
            }
        }
        grants.write.iter().try_for_each(|path| self.add_writable(path))?;
        for (given, operation) in [(&grants.read, Read), (&grants.run, Run)] {
            for path in given {
                self.add_paths(&paths::granted(path)?, &[operation]);
            }
        }
        for path in &grants.create {
            let pattern = if paths::absolute(path)?.is_dir() { &path.join("*") } else { path };
            self.add_paths(&paths::target(pattern)?, &[Create]);
        }
        self.add_programs(&grants.exec)?;
        self.add_peers(&grants.connect, Connect)?;
        self.add_peers(&grants.listen, Listen)?;
        for entry in &grants.allow {
            self.grants.push(entry.parse().with_context(|| format!("--allow {entry}"))?);
        }
        grants.env.iter().try_for_each(|names| self.variables.request(names))?;
        self.add_boundaries(&grants.deny)
    }

    /// Lets the session run `drpctl why`, unless it could put another program in that one's place.
    fn add_drpctl(&mut self, grants: &Grants) -> Result<()> {
        if let Some(socket) = &grants.daemon_socket {
            self.system.push(Entry::new(Resource::Unix(paths::target(socket)?), Connect));
        }
        if let Some(own) = grants.drpctl.as_deref().map(paths::literal)
            && not_in(self.entries(), &own, &[Write, Run]).len() == 2
        {
            self.add_system(&own, &[Run]);
        }
        Ok(())
    }

    /// Grants what `ssh` reads if some grant is for its port or its agent, and what git reads to sign with
    /// a key in that agent. Returns the user's files among those.
    fn add_ssh_settings(&mut self, project: &Project) -> Result<Vec<PathBuf>> {
        let agent = paths::ssh_agent();
        let reached = || {
            self.grants
                .iter()
                .filter(|entry| entry.verb == Verb::Kernel(Connect))
                .map(|entry| &entry.resource)
        };
        let has_port = reached()
            .any(|peer| matches!(peer, Resource::Network(peer) if peer.as_port() == Some(22)));
        let has_agent = reached().any(|peer| {
            matches!((peer, &agent), (Resource::Unix(socket), Some(agent)) if socket.matches(agent.as_os_str().as_encoded_bytes()))
        });
        let (home, mut needed) = (files::home()?, Vec::new());
        if has_port || has_agent {
            for pattern in defaults::SSH_READS {
                self.add_system(&paths::target(Path::new(pattern))?, &[Read]);
            }
            needed = ssh::for_connecting(&home);
        }
        if self.has_git {
            needed.extend(ssh::for_signing(&home, project.repository.as_ref()));
        }
        needed
            .iter()
            .for_each(|file| self.add_system(&paths::literal(&paths::resolve(file)), &[Read]));
        Ok(needed)
    }

    /// Each directory on the way to such a file is fixed too, or a link could be put in its place.
    fn fix_what_is_writable(&mut self, project: &Project) {
        let writable = self.entries().filter_map(|entry| match (&entry.resource, &entry.verb) {
            (Resource::File(glob), Verb::Kernel(Write)) => Some(glob.clone()),
            _ => None,
        });
        let writable = Vec::from_iter(writable);
        let is_writable = |path: &Path| {
            writable.iter().any(|glob| glob.matches(path.as_os_str().as_encoded_bytes()))
        };
        let generated = (!self.files.is_empty()).then(|| project.storage.generated());
        for path in self.to_fix.clone().into_iter().chain(generated) {
            if is_writable(&paths::unfollowed(&path)) || is_writable(&paths::resolve(&path)) {
                self.protections.fix_tree(&path);
                let above =
                    path.ancestors().skip(1).take_while(|above| !project.here.starts_with(above));
                above
                    .filter(|above| is_writable(above))
                    .for_each(|above| self.protections.fix(above));
            }
        }
    }

    /// The directories below which the user has granted something.
    pub fn trees(&self) -> Vec<Glob> {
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
