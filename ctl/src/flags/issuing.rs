//! The flags that `issue` and `delegate` share.

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_authoring::signing::window_from_now;
use drp_authoring::{Draft, files};
use drp_protocol::receipt::Terms;
use jiff::SignedDuration;

use super::grants::GrantFlags;
use super::limits;
use crate::flags::key::KeyFlag;
use crate::issuing::Signing;
use crate::output::Format;

#[derive(clap::Args)]
pub struct Common {
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    pub grants: GrantFlags,
    #[command(flatten)]
    limits: limits::LimitFlags,
    /// The agent's task. Its exact text is signed
    #[arg(long, value_name = "FILE")]
    instructions: PathBuf,
    /// Let the holder of this key sign narrower receipts for sub-agents
    #[arg(long, value_name = "KEY.pub")]
    delegatee: Option<PathBuf>,
    /// Sign without asking
    #[arg(long, short)]
    yes: bool,
    /// Show every rule, in place of the summary
    #[arg(long)]
    details: bool,
    #[command(flatten)]
    format: Format,
}

impl Common {
    pub fn terms(&self, draft: &Draft, lifetime: SignedDuration) -> Result<Terms> {
        Ok(Terms {
            limits: self.limits.limits(),
            delegatee: self.delegatee.as_deref().map(files::public_key).transpose()?,
            ..draft.terms(files::instructions(&self.instructions)?, window_from_now(lifetime)?)
        })
    }

    pub fn signing(&self, out: &Path) -> Result<Signing> {
        Ok(Signing {
            key: self.key.load()?,
            key_file: self.key.path()?,
            instructions_file: Some(self.instructions.clone()),
            out: out.to_owned(),
            without_asking: self.yes,
            shows_details: self.details,
            format: self.format,
        })
    }
}
