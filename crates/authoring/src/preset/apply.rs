//! What the keys of a preset that grant and deny add to a draft.

use std::ffi::{OsStr, OsString};
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{Connect, Create, Delete, Listen, Read, Run, Write};
use drp_protocol::digest::Digest;
use drp_protocol::scope::{Component, Glob};
use jiff::Timestamp;
use nix::unistd::geteuid;

use super::format::{Preset, PrivateCache};
use super::places::{self, expanded};
use crate::directories::NewDirectory;
use crate::draft::Draft;
use crate::git::edits::GitEdits;
use crate::project::Project;
use crate::{credentials, git_grants, installations, paths, programs, repository};

/// What the presets of one draft are applied with.
pub struct Context<'a> {
    pub project: &'a Project,
    pub may_write_home: bool,
    /// The `TMPDIR` of an earlier receipt, to be used again.
    pub temporary_directory: Option<&'a Path>,
    /// These two are set by one preset, and change what another grants.
    has_private_caches: bool,
    hides_git_credentials: bool,
}

impl<'a> Context<'a> {
    pub fn new<'p>(project: &'a Project, all: impl Iterator<Item = &'p Preset> + Clone) -> Self {
        Self {
            project,
            may_write_home: false,
            temporary_directory: None,
            has_private_caches: all.clone().any(|preset| preset.private_caches),
            hides_git_credentials: all.clone().any(|preset| preset.git_without_secrets),
        }
    }
}

impl Preset {
    /// Adds the preset's grants and boundaries to `draft`.
    pub(crate) fn apply(&self, draft: &mut Draft, context: &Context<'_>) -> Result<()> {
        let before = (draft.grants.len(), draft.from_presets.len());
        self.apply_table(self, draft, context)?;
        if self.is_built_in {
            let added = draft.grants[before.0..].iter().map(|entry| entry.resource.clone());
            let hosts = Vec::from_iter(added.filter(|resource| resource.names_a_host()));
            if self.name == "registries" { &mut draft.registries } else { &mut draft.usual_hosts }
                .extend(hosts);
        } else {
            draft.customized.extend_from_slice(&draft.from_presets[before.1..]);
        }
        Ok(())
    }

    /// `file` is the preset that this is a table of.
    fn apply_table(&self, file: &Self, draft: &mut Draft, context: &Context<'_>) -> Result<()> {
        self.add_writable(file, draft, context)?;
        self.add_readable(draft, context.project)?;
        draft.add_programs(&self.exec.iter().map(OsString::from).collect::<Vec<_>>())?;
        draft.add_peers(&self.connect, Connect)?;
        draft.add_peers(&self.listen, Listen)?;
        for entry in &self.allow {
            draft.from_presets.push(entry.parse().with_context(|| format!("allow `{entry}`"))?);
        }
        self.add_protections(draft, context)?;
        if self.temporary_directory && draft.temporary_directory.is_none() {
            add_temporary_directory(draft, context.temporary_directory);
        }
        self.prepare_session(&file.name, draft, context.project)?;
        let installed =
            self.with.iter().filter(|(program, _)| programs::locate(OsStr::new(program)).is_some());
        installed.into_iter().try_for_each(|(_, table)| table.apply_table(file, draft, context))
    }

    fn add_writable(&self, file: &Self, draft: &mut Draft, context: &Context<'_>) -> Result<()> {
        let project = context.project;
        for path in expanded(&self.write)? {
            ensure!(
                context.may_write_home || !paths::holds_home(&path),
                "it would grant writing all of {}; run this in a project's directory",
                path.display()
            );
            draft.add_writable(&path)?;
        }
        for pattern in self.workspace.iter().filter(|_| project.top != project.here) {
            // No link is followed, since the session can replace these.
            let Glob(below) = format!("/{pattern}").parse()?;
            let named = Glob([paths::literal(&project.top).0, below].concat());
            draft.add_for_preset(&named.clone().and_below(), &[Read, Write, Delete]);
            // A pattern for temporary names may also match a package that exists.
            let is_other = |path: &PathBuf| {
                named.matches(path.as_os_str().as_encoded_bytes())
                    && !project.here.starts_with(path)
                    && !self.workspace.iter().any(|name| path.ends_with(name))
            };
            if pattern.ends_with('*') {
                let others = paths::children(&project.top).filter(is_other);
                others.for_each(|other| draft.protections.fix_tree(&other));
            }
            draft.has_workspace = true;
        }
        // A cache that the user's own preset names stays shared.
        if !(context.has_private_caches && file.is_built_in) {
            for path in expanded(&self.caches)?.iter().filter(|path| project.is_elsewhere(path)) {
                ensure!(
                    !paths::holds_home(path),
                    "the cache {} holds the home directory",
                    path.display()
                );
                draft.add_directory(NewDirectory {
                    path: paths::resolve(path),
                    ..NewDirectory::default()
                });
                draft.caches.push(paths::resolve(path));
                draft.shares_caches = true;
            }
            for path in expanded(&self.locks)? {
                draft.add_for_preset(&paths::target_of_parent(&path)?, &[Read, Write, Delete]);
            }
        }
        for (variable, cache) in &self.private {
            add_private_cache(draft, project, variable, cache)
                .with_context(|| format!("private.{variable}"))?;
        }
        for path in expanded(&self.create)? {
            draft.add_for_preset(&paths::target_of_parent(&path)?, &[Create]);
        }
        Ok(())
    }

    fn add_readable(&self, draft: &mut Draft, project: &Project) -> Result<()> {
        for (listed, operation) in [(&self.read, Read), (&self.run, Run)] {
            for text in listed {
                // A variable can name anything.
                let is_safe = |path: &Path| {
                    !text.starts_with('$')
                        || (project.is_elsewhere(path) && !paths::holds_home(path))
                };
                for path in places::expand(text)?
                    .iter()
                    .filter(|path| paths::may_match_something(path) && is_safe(path))
                {
                    draft.add_for_preset(&paths::granted(path)?, &[operation]);
                }
            }
        }
        let mut toolchains = expanded(&self.toolchains)?;
        toolchains
            .retain(|path| path.is_dir() && project.is_elsewhere(path) && !paths::holds_home(path));
        for directory in &toolchains {
            draft.add_installation(&installations::of_directory(directory));
        }
        if self.toolchains.iter().any(|text| text == "$PATH") {
            let mut on_path = Vec::from_iter(
                places::expand("$PATH")?
                    .iter()
                    .filter(|path| toolchains.contains(path))
                    .map(|path| paths::resolve(path)),
            );
            on_path.sort();
            on_path.dedup();
            for installation in
                on_path.iter().flat_map(|directory| installations::linked_from(directory, project))
            {
                draft.add_installation(&installation);
            }
        }
        for path in expanded(&self.list)? {
            draft.add_for_preset(&paths::target(&path)?, &[Read]);
        }
        if self.list_ancestors {
            draft.add_ancestors(&project.here);
        }
        for text in &self.settings {
            for path in places::expand(text)?.iter().filter(|path| path.is_file()) {
                add_settings(draft, project, path, self.settings_variables.get(text))?;
            }
        }
        Ok(())
    }

    fn add_protections(&self, draft: &mut Draft, context: &Context<'_>) -> Result<()> {
        let project = context.project;
        draft.add_boundaries(&self.deny.iter().map(PathBuf::from).collect::<Vec<_>>())?;
        draft.secret_names.extend_from_slice(&self.secret_files);
        for text in &self.fixed {
            match text.starts_with(['/', '~', '$']) {
                true => draft.to_fix.extend(places::expand(text)?),
                false => draft.to_fix.extend(project.roots().map(|root| root.join(text))),
            }
        }
        if self.git {
            git_grants::add_users_settings(
                draft,
                context.hides_git_credentials.then_some(project),
            )?;
            repository::grant(draft, &project.here)?;
            draft.has_git = true;
        }
        draft.git_ignores_secrets |= self.git_without_secrets;
        if self.fixed_git_config {
            repository::fix_settings(draft, &project.here)?;
        }
        draft.git_edits = draft.git_edits.max(match (self.fixed_git_config, self.safe_git_edits) {
            (true, _) => GitEdits::Refused,
            (_, true) => GitEdits::SafeOnly,
            _ => GitEdits::Any,
        });
        Ok(())
    }
}

fn add_private_cache(
    draft: &mut Draft,
    project: &Project,
    variable: &str,
    cache: &PrivateCache,
) -> Result<()> {
    let patterns = |listed: &[String]| {
        listed.iter().map(|text| format!("/{text}").parse()).collect::<Result<Vec<Glob>, _>>()
    };
    let path = project.storage.cache(places::file_name(&cache.name)?);
    let mut directory = NewDirectory { path: path.clone(), ..NewDirectory::default() };
    let sources = if cache.from.is_empty() { Vec::new() } else { places::expand(&cache.from)? };
    if let Some(source) = sources.iter().find(|source| project.is_elsewhere(source)) {
        directory = NewDirectory {
            source: paths::resolve(source),
            link: patterns(&cache.link)?,
            copy: patterns(&cache.copy)?,
            ..directory
        };
    }
    for pattern in &directory.link {
        // A link to one file leads to settings, which are granted only if they hold no credential.
        if pattern.as_path().is_none() {
            let linked = Glob([&paths::literal(&directory.source).0[..], &pattern.0].concat());
            let is_deep = pattern.0.contains(&Component::AnyDepth);
            draft.add_for_preset(&if is_deep { linked } else { linked.and_below() }, &[Read, Run]);
        }
    }
    draft.variables.set.insert(variable.to_owned(), paths::as_text(&path)?);
    draft.add_directory(directory);
    draft.caches.push(path);
    Ok(())
}

/// A file that holds a credential is not granted. If a `variable` can lead its tool elsewhere, the session
/// gets a copy without the credential.
fn add_settings(
    draft: &mut Draft,
    project: &Project,
    path: &Path,
    variable: Option<&String>,
) -> Result<()> {
    let Ok(content) = std::fs::read(path) else { return Ok(()) };
    let content = String::from_utf8_lossy(&content);
    match (credentials::seem_to_be_in(&content), variable.zip(credentials::removed_from(&content)))
    {
        (false, _) => draft.add_for_preset(&paths::target(path)?, &[Read]),
        (true, Some((variable, rest))) => {
            let copy = draft.add_file(project, &variable.to_lowercase(), rest);
            draft.variables.set.insert(variable.clone(), paths::as_text(&copy)?);
            draft.redacted.push(path.to_owned());
        }
        (true, None) => draft.cautions.push(format!(
            "{} seems to hold a credential, so it is not granted; add --read if a tool needs it.",
            path.display()
        )),
    }
    Ok(())
}

/// The name need not be secret: the launcher uses the directory only if it is the user's own.
fn add_temporary_directory(draft: &mut Draft, earlier: Option<&Path>) {
    let is_usable = |earlier: &PathBuf| {
        let is_users = |found: Metadata| found.is_dir() && found.uid() == geteuid().as_raw();
        earlier.symlink_metadata().map_or(true, is_users)
    };
    let directory = earlier.map(Path::to_owned).filter(is_usable).unwrap_or_else(|| {
        let unique = Digest::of(format!("{} {}", Timestamp::now(), std::process::id()));
        paths::resolve(Path::new("/tmp")).join(format!("drp-{}", &unique.hex()[..12]))
    });
    draft.add_for_preset(&paths::literal(&directory).and_below(), &[Read, Write, Delete, Run]);
    draft.temporary_directory = Some(directory.to_string_lossy().into_owned());
}
