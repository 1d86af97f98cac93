//! `drpctl timestamp verify`.

use std::fs::File;
use std::io::{BufRead as _, BufReader, Read as _};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use drp_ledger::timestamp::{self, Token};
use drp_protocol::log::TimestampToken;
use drp_protocol::text;
use serde_json::json;

use crate::input;
use crate::output::Format;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Say whether an RFC 3161 timestamp is of a file, and from an authority that you trust
    Verify(Arguments),
}

#[derive(clap::Args)]
pub struct Arguments {
    /// A response (.tsr) or a token, in DER or base64
    token: PathBuf,
    /// The file that it must be of
    #[arg(long, value_name = "FILE")]
    data: PathBuf,
    /// The certificates that the authority's must lead to
    #[arg(long, value_name = "PEM")]
    roots: PathBuf,
    /// Certificates that the token leaves out. They are not trusted
    #[arg(long, value_name = "PEM")]
    certs: Vec<PathBuf>,
    #[command(flatten)]
    pub format: Format,
}

pub fn verify(arguments: &Arguments) -> Result<ExitCode> {
    let trusted = input::authorities(&arguments.roots, &arguments.certs)?;
    let cannot_read = |path: &Path| format!("cannot read {}", path.display());
    let bytes = read_token(&arguments.token).with_context(|| cannot_read(&arguments.token))?;
    let outcome = match Token::read(&bytes).and_then(|token| Ok((token.hasher()?, token))) {
        Ok((mut hasher, token)) => {
            each_block(&arguments.data, |block| hasher.update(block))
                .with_context(|| cannot_read(&arguments.data))?;
            token.verify(hasher, &trusted)
        }
        Err(error) => Err(error),
    };
    match outcome {
        Ok(stamp) => {
            let mut report = json!(stamp);
            report["valid"] = json!(true);
            let lines = [
                format!("Valid: {} existed by {}.", arguments.data.display(), stamp.time),
                format!("  Stamped by {}, under the policy {}.", stamp.authority, stamp.policy),
                "  Whether that certificate has been revoked was not checked.".to_owned(),
            ];
            arguments.format.report(report, lines).map(|()| ExitCode::SUCCESS)
        }
        Err(error) if error.is_undecidable() => {
            Err(error).with_context(|| format!("cannot verify {}", arguments.token.display()))
        }
        Err(error) => {
            let report = json!({"valid": false, "message": error.to_string()});
            arguments
                .format
                .report(report, [format!("Not valid: {error}")])
                .map(|()| ExitCode::FAILURE)
        }
    }
}

/// Bundles and the log hold tokens in base64.
fn read_token(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(8 * timestamp::MAX_BYTES as u64).read_to_end(&mut bytes)?;
    let digits = text::decode(&bytes).map(|text| text.split_whitespace().collect::<String>());
    let decoded = digits.ok().and_then(|digits| TimestampToken::try_from(digits).ok());
    Ok(decoded.map_or(bytes, |token| token.0))
}

fn each_block(path: &Path, mut take: impl FnMut(&[u8])) -> Result<()> {
    let mut reader = BufReader::new(File::open(path)?);
    while let block @ [_, ..] = reader.fill_buf()? {
        let length = block.len();
        take(block);
        reader.consume(length);
    }
    Ok(())
}
