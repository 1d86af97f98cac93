//! The instructions that `run` signs: the user's task, and the project's files that instruct agents.

use std::fmt::Write as _;
use std::fs::{self, File};
use std::os::fd::AsRawFd as _;
use std::os::unix::fs::{MetadataExt as _, OpenOptionsExt as _};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use drp_common::verdict::Operation::Read;
use drp_protocol::digest::Digest;
use drp_protocol::receipt::MAX_INSTRUCTIONS;
use drp_protocol::scope::{Entry, Resource, Rules};
use serde::{Deserialize, Serialize};

use crate::draft::Draft;
use crate::project::Project;
use crate::{files, paths};

/// The member of a receipt that lists its [`InstructionFile`]s.
pub const INSTRUCTION_FILES: &str = "instructionFiles";

/// Agents of several vendors read these.
const COMMON: [&str; 2] = ["AGENTS.md", "CLAUDE.md"];
const MAX_FILE_BYTES: usize = 16 << 20;
const NO_TASK: &str = "The user gives the task in the session.";

/// A file whose text is part of a receipt's instructions.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct InstructionFile {
    /// Its path from the top of the project.
    pub path: String,
    /// The hash of its bytes.
    pub digest: Digest,
}

/// What an agent is told.
pub struct Instructions {
    /// The task, and then each file under a heading.
    pub text: String,
    /// The files.
    pub files: Vec<InstructionFile>,
}

impl Instructions {
    /// Reads the files in each directory from the top of the project down to the working directory.
    pub fn gather(project: &Project, draft: &Draft, task: Option<&str>) -> Result<Self> {
        let own =
            draft.profile.iter().flat_map(|profile| &profile.instructions).map(String::as_str);
        let names = Vec::from_iter(COMMON.into_iter().chain(own));
        let mut directories = Vec::from_iter(
            project.here.ancestors().take_while(|above| above.starts_with(&project.top)),
        );
        directories.reverse();
        let mut found: Vec<PathBuf> = Vec::new();
        for path in
            directories.iter().flat_map(|directory| names.iter().map(|name| directory.join(name)))
        {
            if path.is_file() && !found.contains(&path) {
                found.push(path);
            }
        }

        let mut gathered =
            Self { text: format!("{}\n", task.unwrap_or(NO_TASK)), files: Vec::new() };
        if found.is_empty() {
            return Ok(gathered);
        }
        let rules = Rules::parse(&draft.scope(), &draft.boundaries())?;
        for path in found {
            // The agent is handed this text, so a link must not bring it a file that it may not read.
            let Some((held, actual)) = hold(&path) else { continue };
            let reading = Entry::new(Resource::File(paths::literal(&actual)), Read).try_into()?;
            if rules.grant_for(&reading).is_some() && rules.boundary_for(&reading).is_none() {
                let name = path.strip_prefix(&project.top).unwrap_or(&path).to_string_lossy();
                let bytes = files::bytes(&name_of(&held), "instructions", MAX_FILE_BYTES, "")
                    .with_context(|| format!("cannot sign {name}; mend or remove it"))?;
                gathered.add(name.into_owned(), &bytes)?;
            }
        }
        Ok(gathered)
    }

    /// A file that is not text, or for which there is no room, is bound by its hash alone.
    fn add(&mut self, name: String, bytes: &[u8]) -> Result<()> {
        const ROOM_FOR_HEADINGS: usize = 64 << 10;
        let room = (MAX_INSTRUCTIONS - ROOM_FOR_HEADINGS).saturating_sub(self.text.len());
        let (digest, content) = (Digest::of(bytes), drp_protocol::text::decode(bytes).ok());
        let content = content.filter(|content| content.len() <= room).unwrap_or_default();
        write!(self.text, "\n--- {name} ({digest})\n{content}")?;
        self.files.push(InstructionFile { path: name, digest });
        Ok(())
    }
}

/// The stored file that `path` leads to, with the kernel's name for it. A session can change a link at any
/// time, so the file that is judged by that name must be the one that is then read.
fn hold(path: &Path) -> Option<(File, PathBuf)> {
    let held = File::options().read(true).custom_flags(nix::libc::O_PATH).open(path).ok()?;
    let (actual, status) = (fs::read_link(name_of(&held)).ok()?, held.metadata().ok()?);
    let is_kernels = ["/proc", "/sys"].iter().any(|top| actual.starts_with(top));
    (status.is_file() && status.nlink() > 0 && !is_kernels).then_some((held, actual))
}

fn name_of(held: &File) -> PathBuf {
    format!("/proc/self/fd/{}", held.as_raw_fd()).into()
}
