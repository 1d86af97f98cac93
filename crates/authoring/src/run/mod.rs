//! Drafting the receipt for `drpctl run`: from a command's name to a profile, the project's own grants,
//! the instructions, and what has changed since the user last signed.

mod difference;
mod instructions;
mod project_file;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use drp_protocol::keys::PublicKey;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::Component;

pub use self::difference::Difference;
pub use self::instructions::{INSTRUCTION_FILES, InstructionFile, Instructions};
pub use self::project_file::PROJECT_FILE;
use crate::draft::Draft;
use crate::grants::Grants;
use crate::project::Project;
use crate::{files, paths, preset};

/// The profile of a command that has none of its own. Every other profile adds to it.
pub const DEFAULT_PROFILE: &str = "coding";

/// The presets that `run` adds to every profile, unless it is told to do without one.
pub const DEFAULT_PRESETS: [&str; 6] = [
    "filtered-env",
    "fixed-settings",
    "hidden-secrets",
    "private-caches",
    "registries",
    "sandbox-note",
];

/// One profile in one project.
pub struct Run {
    /// Where it is.
    pub project: Project,
    /// The preset, by name or file.
    profile: String,
}

impl Run {
    /// In the working directory. Without a `profile`, that is the one with the command's name, if any.
    pub fn new(profile: Option<&str>, command: &Path) -> Result<Self> {
        let name = command.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let profile = match profile {
            Some(given) => given,
            None if preset::is_profile(name)? => name,
            None => DEFAULT_PROFILE,
        };
        Ok(Self { project: Project::current()?, profile: profile.to_owned() })
    }

    /// The profile's name.
    pub fn profile(&self) -> String {
        preset::short_name(&self.profile)
    }

    /// Where the last receipt is kept. No session can read or change it.
    pub fn receipt_file(&self) -> PathBuf {
        self.project.storage.receipts().join(format!("{}.json", self.profile()))
    }

    /// The last receipt that `signer` signed for this profile here. Its signature is what shows that the
    /// user has agreed to those terms.
    pub fn last_signed(&self, signer: &PublicKey) -> Option<Receipt> {
        let last = files::receipt(&self.receipt_file()).ok()?;
        (last.signer() == signer && last.check_signature().is_ok()).then_some(last)
    }

    /// Adds the profile, the default presets that are not in `without`, and the project's file to the
    /// user's own `grants`.
    pub fn draft(&self, mut grants: Grants, without: &[String], key_file: &Path) -> Result<Draft> {
        for name in without {
            ensure!(
                DEFAULT_PRESETS.contains(&name.as_str()),
                "--without takes one of: {}",
                DEFAULT_PRESETS.join(", ")
            );
        }
        let defaults =
            DEFAULT_PRESETS.into_iter().filter(|name| !without.iter().any(|other| other == name));
        let profile =
            (self.profile.to_lowercase() != DEFAULT_PROFILE).then_some(self.profile.as_str());
        let presets = [DEFAULT_PROFILE].into_iter().chain(profile).chain(defaults);
        grants.preset.splice(..0, presets.map(str::to_owned));
        grants.may_write_home = true;

        paths::remembering_links(|| self.draft_with_project_file(grants, key_file))
    }

    fn draft_with_project_file(&self, mut grants: Grants, key_file: &Path) -> Result<Draft> {
        let file = self.project.top.join(PROJECT_FILE);
        let has_file = project_file::add(&mut grants, &file)?;
        let mut draft = Draft::granting(&grants)?;
        draft.has_project_file = has_file;
        if has_file {
            draft.cautions.insert(0, format!("These terms include the project's {PROJECT_FILE}."));
        }
        draft.protections.fix(&file);
        draft.protect(&grants, key_file, Path::new(files::DEFAULT_RECEIPT))?;
        draft
            .protections
            .hide(paths::link_and_target(&self.project.storage.private(), &[Component::AnyDepth]));
        Ok(draft)
    }
}

/// The receipt that `run` signed last in the working directory, for any profile.
pub fn latest_receipt() -> Option<PathBuf> {
    let receipts = paths::children(&Project::current().ok()?.storage.receipts());
    let receipts = receipts.filter(|file| file.extension().is_some_and(|kind| kind == "json"));
    receipts.max_by_key(|file| file.metadata().and_then(|found| found.modified()).ok())
}

/// The user's command, with the arguments of the draft's profile and the task.
pub fn command_line(draft: &Draft, command: &[OsString], task: Option<&str>) -> Vec<OsString> {
    let (Some(profile), Some((name, own))) = (&draft.profile, command.split_first()) else {
        return command.to_vec();
    };
    let for_task = task
        .into_iter()
        .flat_map(|task| profile.task.iter().map(move |word| word.replace("{task}", task)));
    let before = [name.clone()].into_iter().chain(profile.arguments.iter().map(OsString::from));
    before.chain(own.iter().cloned()).chain(for_task.map(OsString::from)).collect()
}
