//! `drpctl issue`: from flags to terms, to the user's review, to a signed receipt.

pub mod approvals;
pub mod delegate;
pub mod flags;
mod limits;
mod pins;
pub mod review;
pub mod signing;
pub mod tools;

use std::path::{Path, PathBuf};

use anyhow::Result;
use drp_authoring::signing::window_from_now;
use drp_authoring::{Draft, files};
use drp_protocol::receipt::Terms;
use jiff::SignedDuration;
use serde_json::json;

use self::flags::GrantFlags;
use self::signing::Signing;
use crate::input;
use crate::output::Format;
use crate::signer::KeyFlag;

/// The flags of `issue` and `delegate` alike.
#[derive(clap::Args)]
struct Common {
    #[command(flatten)]
    key: KeyFlag,
    #[command(flatten)]
    grants: GrantFlags,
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
    #[command(flatten)]
    format: Format,
}

impl Common {
    fn terms(&self, draft: &Draft, lifetime: SignedDuration) -> Result<Terms> {
        Ok(Terms {
            limits: self.limits.limits(),
            delegatee: self.delegatee.as_deref().map(files::public_key).transpose()?,
            ..draft.terms(files::instructions(&self.instructions)?, window_from_now(lifetime)?)
        })
    }

    fn signing(&self, out: &Path) -> Result<Signing> {
        Ok(Signing {
            key: self.key.load()?,
            key_file: self.key.path()?,
            instructions_file: Some(self.instructions.clone()),
            out: out.to_owned(),
            without_asking: self.yes,
            format: self.format,
        })
    }
}

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    common: Common,
    /// How long the receipt holds, such as 30m, 2h or 7d
    #[arg(long = "for", value_name = "DURATION", value_parser = input::duration)]
    lifetime: SignedDuration,
    /// Where to write the receipt
    #[arg(long, default_value = files::DEFAULT_RECEIPT, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    pins: pins::PinFlags,
    #[command(flatten)]
    tools: tools::ToolFlags,
    #[command(flatten)]
    approvals: approvals::ApprovalFlags,
}

pub fn run(
    Arguments { common, lifetime, out, pins, tools, approvals }: &Arguments,
    socket: &Path,
) -> Result<()> {
    let signing = common.signing(out)?;
    let mut draft = Draft::new(&common.grants.grants(socket), &signing.key_file, out)?;
    approvals.apply(&mut draft)?;
    let (tee, model) = pins.terms(&signing.key.public(), &mut draft.cautions)?;
    let terms = Terms { tee, model, tools: tools.policy()?, ..common.terms(&draft, *lifetime)? };
    let receipt = signing.sign(&mut draft, &terms, terms.body(&signing.key.public()))?;
    signing.report(&receipt, json!({}))
}
