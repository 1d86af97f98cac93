//! What each key of a preset adds to a draft.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_common::verdict::Operation::{Connect, Create, Delete, Listen, Read, Run, Write};
use drp_protocol::digest::Digest;
use drp_protocol::scope::Component;
use jiff::Timestamp;

use super::format::Preset;
use super::places;
use crate::draft::Draft;
use crate::git::Repository;
use crate::{credentials, files, paths, programs, repository};

impl Preset {
    /// Adds the preset's grants and boundaries to `draft`.
    pub fn apply(&self, draft: &mut Draft) -> Result<()> {
        let here = paths::absolute(Path::new("."))?;
        // A link in the project could be an agent's, so no path through it is granted for itself.
        let project = Repository::around(&here, &files::home()?)
            .ok()
            .flatten()
            .map_or(here.clone(), |found| found.top);
        let is_elsewhere = |path: &&PathBuf| !paths::passes_through(path, &project);
        for path in expanded(&self.write)? {
            ensure!(
                !places::holds_home(&path)?,
                "it would grant writing all of {}; run this in a project's directory",
                path.display()
            );
            draft.add_writable(&path)?;
        }
        for path in expanded(&self.caches)?.iter().filter(is_elsewhere) {
            add_cache(draft, path)?;
        }
        for (listed, operation) in [(&self.read, Read), (&self.run, Run)] {
            for path in expanded(listed)?.iter().filter(|path| paths::may_match_something(path)) {
                draft.add_for_preset(&paths::granted(path)?, &[operation]);
            }
        }
        for path in expanded(&self.toolchains)?.iter().filter(is_elsewhere) {
            if path.is_dir() && !places::holds_home(path)? {
                let installation = places::installation(path)?;
                draft.add_for_preset(&paths::literal(&installation).and_below(), &[Read, Run]);
                draft.protections.hide_environment_files(&installation);
            }
        }
        for (listed, operations) in
            [(&self.locks, &[Read, Write, Delete][..]), (&self.create, &[Create])]
        {
            for path in expanded(listed)? {
                // The session can replace these, so a link under such a name is not followed.
                draft.add_for_preset(&paths::target_of_parent(&path)?, operations);
            }
        }
        for path in expanded(&self.list)? {
            draft.add_for_preset(&paths::target(&path)?, &[Read]);
        }
        for path in expanded(&self.settings)?.iter().filter(|path| path.is_file()) {
            add_settings(draft, path)?;
        }

        draft.add_programs(&self.exec.iter().map(OsString::from).collect::<Vec<_>>())?;
        draft.add_peers(&self.connect, Connect)?;
        draft.add_peers(&self.listen, Listen)?;
        for entry in &self.allow {
            draft.from_presets.push(entry.parse().with_context(|| format!("allow `{entry}`"))?);
        }
        draft.add_boundaries(&self.deny.iter().map(PathBuf::from).collect::<Vec<_>>())?;
        if self.git {
            repository::grant(draft, &here)?;
        }
        if self.fixed_git_config {
            repository::fix_settings(draft, &here)?;
        }
        if self.temporary_directory && draft.temporary_directory.is_none() {
            add_temporary_directory(draft);
        }
        let installed =
            self.with.iter().filter(|(program, _)| programs::locate(OsStr::new(program)).is_some());
        installed.into_iter().try_for_each(|(_, part)| part.apply(draft))
    }
}

fn expanded(listed: &[String]) -> Result<Vec<PathBuf>> {
    Ok(listed.iter().map(|text| places::expand(text)).collect::<Result<Vec<_>>>()?.concat())
}

/// The directory itself is made beforehand and cannot be deleted, or an agent could put a link in
/// its place, and the next receipt would grant wherever that leads.
fn add_cache(draft: &mut Draft, path: &Path) -> Result<()> {
    ensure!(!places::holds_home(path)?, "the cache {} holds the home directory", path.display());
    let directory = paths::resolve(path);
    let mut contents = paths::literal(&directory);
    draft.add_for_preset(&contents.clone().and_below(), &[Read, Write, Run]);
    contents.0.push(Component::Name(vec![Vec::new(); 2]));
    draft.add_for_preset(&contents.and_below(), &[Delete]);
    draft.caches.push(directory);
    Ok(())
}

fn add_settings(draft: &mut Draft, path: &Path) -> Result<()> {
    let Ok(content) = std::fs::read(path) else { return Ok(()) };
    if credentials::seem_to_be_in(&String::from_utf8_lossy(&content)) {
        let path = path.display();
        draft.cautions.push(format!("{path} seems to hold a credential, so it is not granted; add --read for it if a tool needs it."));
    } else {
        draft.add_for_preset(&paths::target(path)?, &[Read]);
    }
    Ok(())
}

/// The name need not be secret: the launcher uses the directory only if it is the user's own.
fn add_temporary_directory(draft: &mut Draft) {
    let unique = Digest::of(format!("{} {}", Timestamp::now(), std::process::id()));
    let directory = paths::resolve(Path::new("/tmp")).join(format!("drp-{}", &unique.hex()[..12]));
    draft.add_for_preset(&paths::literal(&directory).and_below(), &[Read, Write, Delete, Run]);
    draft.temporary_directory = Some(directory.to_string_lossy().into_owned());
}
