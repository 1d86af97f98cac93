//! The flags for a receipt's `toolPolicy`.

use std::num::NonZeroU32;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use drp_protocol::acta::keys::{Jwk, KeySet};
use drp_protocol::tool_calls::{RateLimit, RequiredTier, Thousandths, ToolPolicy};

use crate::flags::parse;
use crate::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Tool calls")]
pub struct ToolFlags {
    /// Limit how often these may go ahead in a session, as in 'mcp://github/*:call=10/1m'
    #[arg(long, value_name = "ENTRY=CALLS/DURATION", value_parser = rate)]
    rate: Vec<RateLimit>,
    /// Keep these for agents that are at least signed-known, evidenced or privileged
    #[arg(long, value_name = "ENTRY=TIER", value_parser = tier)]
    tier: Vec<RequiredTier>,
    /// Make this agent privileged. `drpctl acta manifest` wrote the file
    #[arg(long, value_name = "KEY.pub")]
    privileged: Vec<PathBuf>,
    /// Let receipts from these keys make an agent evidenced
    #[arg(long, value_name = "JWKS")]
    evidence_issuer: Vec<PathBuf>,
    /// One of your own domains, or the name of a project
    #[arg(long, value_name = "NAME")]
    internal: Vec<String>,
    /// The risk from which a call waits for your approval
    #[arg(long, value_name = "SCORE", default_value_t = ToolPolicy::default().approval_threshold)]
    approval_threshold: u32,
    /// The risk from which it is blocked
    #[arg(long, value_name = "SCORE", default_value_t = ToolPolicy::default().block_threshold)]
    block_threshold: u32,
    /// The trust that an anomaly costs, for each degree of severity
    #[arg(long, value_name = "RATE", value_parser = thousandths, default_value_t = ToolPolicy::default().trust_decay_rate)]
    trust_decay: Thousandths,
    /// The trust that a clean call earns
    #[arg(long, value_name = "RATE", value_parser = thousandths, default_value_t = ToolPolicy::default().trust_recovery_rate)]
    trust_recovery: Thousandths,
}

fn rate(text: &str) -> Result<RateLimit, &'static str> {
    let read = || {
        let (entry, rate) = text.rsplit_once('=')?;
        let (calls, period) = rate.split_once('/')?;
        let period =
            parse::duration(period).or_else(|_| parse::duration(&format!("1{period}"))).ok()?;
        let seconds = NonZeroU32::new(period.as_secs().try_into().ok()?)?;
        Some(RateLimit { entry: entry.to_owned(), calls: calls.parse().ok()?, seconds })
    };
    read().ok_or("write an entry, a number of calls and a time, as in 'mcp://github/*:call=10/1m'")
}

fn tier(text: &str) -> Result<RequiredTier, &'static str> {
    let (entry, tier) = text
        .rsplit_once('=')
        .ok_or("write an entry and a tier, as in 'mcp://github/*:call=evidenced'")?;
    Ok(RequiredTier { entry: entry.to_owned(), tier: tier.parse()? })
}

fn thousandths(text: &str) -> Result<Thousandths, &'static str> {
    text.parse().unwrap_or(f64::NAN).try_into()
}

impl ToolFlags {
    /// `None` if it would be the default.
    pub fn policy(&self) -> Result<Option<ToolPolicy>> {
        let policy = ToolPolicy {
            rate_limits: self.rate.clone(),
            required_tiers: self.tier.clone(),
            privileged_agents: keys(&self.privileged)?,
            evidence_issuers: keys(&self.evidence_issuer)?,
            internal_names: self.internal.clone(),
            approval_threshold: self.approval_threshold,
            block_threshold: self.block_threshold,
            trust_decay_rate: self.trust_decay,
            trust_recovery_rate: self.trust_recovery,
        };
        Ok(Some(policy).filter(|policy| *policy != ToolPolicy::default()))
    }
}

fn keys(files: &[PathBuf]) -> Result<Vec<Jwk>> {
    let mut all = Vec::new();
    for file in files {
        let KeySet { keys } = input::keys(
            file,
            "JWK Set",
            "`drpctl acta manifest` and `drpctl acta keys` write one",
        )?;
        ensure!(!keys.is_empty(), "{} has no key that could sign a receipt", file.display());
        all.extend(keys);
    }
    Ok(all)
}
