//! The instructions that `run` signs: the user's task, and the project's files that instruct agents.

use std::fmt::Write as _;
use std::path::PathBuf;

use anyhow::Result;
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
            let reading = Entry::new(Resource::File(paths::literal(&paths::resolve(&path))), Read)
                .try_into()?;
            if rules.grant_for(&reading).is_some() && rules.boundary_for(&reading).is_none() {
                let name =
                    path.strip_prefix(&project.top).unwrap_or(&path).to_string_lossy().into_owned();
                gathered.add(name, &path)?;
            }
        }
        Ok(gathered)
    }

    /// A file that is not text, or for which there is no room, is bound by its hash alone.
    fn add(&mut self, name: String, path: &std::path::Path) -> Result<()> {
        const ROOM_FOR_HEADINGS: usize = 64 << 10;
        let room = (MAX_INSTRUCTIONS - ROOM_FOR_HEADINGS).saturating_sub(self.text.len());
        let (digest, content) = match files::bytes(path, "instructions", room, "") {
            Ok(bytes) => (Digest::of(&bytes), drp_protocol::text::decode(&bytes).ok()),
            Err(error) => (files::program_digest(path).map_err(|_| error)?, None),
        };
        let content = content.filter(|content| content.len() <= room).unwrap_or_default();
        write!(self.text, "\n--- {name} ({digest})\n{content}")?;
        self.files.push(InstructionFile { path: name, digest });
        Ok(())
    }
}
