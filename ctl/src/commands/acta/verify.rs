//! `drpctl acta verify`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result, ensure};
use drp_ledger::parallel;
use drp_protocol::acta::Rejected;
use drp_protocol::acta::commitment::Disclosure;
use drp_protocol::acta::keys::{Algorithm, KeySet};
use drp_protocol::acta::verify::{Chain, Verified, verify};
use drp_protocol::enforcer::EnforcerKind;
use indicatif::ProgressBar;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

use crate::exit::CANNOT_TELL;
use crate::flags::parse;
use crate::input;
use crate::input::acta::{batches, values};
use crate::output::{self, Format, counted};

/// How many receipts are verified before any is judged. One array can hold very many.
const AT_A_TIME: usize = 1024;

#[derive(clap::Args)]
pub struct Arguments {
    /// One receipt, or a chain as JSON Lines
    file: PathBuf,
    /// The issuer's JWK Set. A key inside a receipt is never used
    #[arg(long, value_name = "KEYS")]
    jwks: Option<PathBuf>,
    /// Fields that the receipt must commit to, as a list of {name, value, salt, proof}
    #[arg(long, value_name = "FILE")]
    disclosures: Option<PathBuf>,
    /// Refuse receipts that are older than this, such as 24h
    #[arg(long, value_name = "DURATION", value_parser = parse::duration)]
    max_age: Option<SignedDuration>,
    #[command(flatten)]
    pub format: Format,
}

/// What the receipts so far have been.
#[derive(Default)]
struct Summary {
    receipts: u64,
    types: BTreeMap<String, u64>,
    keys: BTreeMap<String, Algorithm>,
    starts_chain: bool,
    is_simulated: bool,
    is_rootless: bool,
    degraded: u64,
    on_unverified_time: u64,
}

impl Summary {
    fn add(&mut self, verified: &Verified<'_>) {
        let is_first =
            verified.previous.is_none() && verified.payload["previous_version"].is_null();
        self.starts_chain |= self.receipts == 0 && is_first;
        self.receipts += 1;
        *self.types.entry(verified.kind.to_owned()).or_default() += 1;
        self.keys.insert(verified.kid.to_owned(), verified.algorithm);
        self.is_simulated |= verified.payload["platform"] == "simulated";
        self.is_rootless |= verified.payload["enforcer"] == EnforcerKind::Landlock.name();
        self.degraded += u64::from(verified.payload["degraded"] == true);
        self.on_unverified_time +=
            u64::from(verified.payload["time_status"] == "UNVERIFIED_TIMESTAMP");
    }
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    let keys = arguments
        .jwks
        .as_deref()
        .map(|path| input::keys::<KeySet>(path, "JWK Set", "`drpctl acta keys` prints a host's"));
    let keys = keys.transpose()?.unwrap_or_default();
    let disclosures = read_disclosures(arguments)?;
    let oldest =
        arguments.max_age.map(|age| Timestamp::now().checked_sub(age).unwrap_or(Timestamp::MIN));

    let (mut chain, mut summary) = (Chain::since(oldest), Summary::default());
    let progress = output::progress("{bytes}/{total_bytes}");
    for batch in batches(&arguments.file, &progress)? {
        let (receipts, unreadable) = up_to_error(batch);
        let verify_all = |some| parallel::map(some, |receipt| verify(receipt, &keys));
        for verified in receipts.chunks(AT_A_TIME).flat_map(verify_all) {
            ensure!(
                disclosures.is_empty() || summary.receipts == 0,
                "--disclosures takes one receipt, not a chain"
            );
            let outcome =
                verified.and_then(|verified| chain.follow(verified)).and_then(|verified| {
                    disclosures
                        .iter()
                        .try_for_each(|disclosure| disclosure.check(verified.payload))?;
                    Ok(verified)
                });
            match outcome {
                Ok(verified) => summary.add(&verified),
                Err(rejected) => {
                    progress.finish_and_clear();
                    return refuse(arguments, summary.receipts + 1, &rejected);
                }
            }
        }
        unreadable?;
    }
    progress.finish_and_clear();
    let last =
        chain.last().with_context(|| format!("{} holds no receipt", arguments.file.display()))?;

    let disclosed: BTreeMap<&str, &Value> =
        disclosures.iter().map(|one| (one.field.name.as_str(), &one.field.value)).collect();
    let mut lines =
        vec![format!("Valid: {}, ending at {last}", counted(summary.receipts, "receipt"))];
    lines.extend(summary.types.iter().map(|(kind, count)| format!("  {count} of type {kind}")));
    lines.extend(summary.keys.iter().map(|(kid, algorithm)| {
        format!("  Signed by {kid} ({algorithm}), from the JWK Set given.")
    }));
    lines.extend(disclosed.iter().map(|(name, value)| format!("  Disclosed: {name} = {value}")));
    lines.extend(
        (!summary.starts_chain).then(|| "  The first follows one that is not here.".to_owned()),
    );
    lines.extend(summary.is_simulated.then(|| "  The issuer's platform is simulated.".to_owned()));
    lines.extend(
        summary
            .is_rootless
            .then(|| "  The issuer's enforcer is landlock, so the user held its keys.".to_owned()),
    );
    for (count, mark) in
        [(summary.on_unverified_time, "UNVERIFIED_TIMESTAMP"), (summary.degraded, "degraded")]
    {
        lines.extend((count > 0).then(|| format!("  {count} marked {mark}.")));
    }
    let report = json!({
        "valid": true,
        "degraded": summary.degraded,
        "unverifiedTimestamps": summary.on_unverified_time,
        "verdict": "valid",
        "code": null,
        "keySource": key_source(arguments),
        "receipts": summary.receipts,
        "types": summary.types,
        "keys": summary.keys,
        "startsChain": summary.starts_chain,
        "simulated": summary.is_simulated,
        "rootless": summary.is_rootless,
        "lastHash": last,
        "disclosed": disclosed,
    });
    arguments.format.report(report, lines).map(|()| ExitCode::SUCCESS)
}

fn up_to_error(batch: Vec<Result<Value>>) -> (Vec<Value>, Result<()>) {
    let mut values = Vec::new();
    let rest = batch.into_iter().try_for_each(|value| value.map(|value| values.push(value)));
    (values, rest)
}

fn key_source(arguments: &Arguments) -> Option<&'static str> {
    arguments.jwks.as_ref().map(|_| "jwks")
}

fn refuse(arguments: &Arguments, number: u64, rejected: &Rejected) -> Result<ExitCode> {
    let (verdict, lead, status) = match rejected.code.is_undecidable() {
        true => ("undecidable", "Cannot tell", CANNOT_TELL.into()),
        false => ("invalid", "Not valid", ExitCode::FAILURE),
    };
    let report = json!({
        "valid": false,
        "verdict": verdict,
        "code": rejected.code,
        "keySource": key_source(arguments),
        "receipt": number,
        "message": rejected.message,
    });
    let advice =
        arguments.jwks.is_none().then(|| "  Name the issuer's keys with --jwks.".to_owned());
    let lines = [format!("{lead}: receipt {number}: {rejected}")].into_iter().chain(advice);
    arguments.format.report(report, lines).map(|()| status)
}

fn read_disclosures(arguments: &Arguments) -> Result<Vec<Disclosure>> {
    let Some(path) = &arguments.disclosures else { return Ok(Vec::new()) };
    let read = |value: Result<Value>| {
        serde_json::from_value(value?)
            .with_context(|| format!("{} does not hold disclosures", path.display()))
    };
    let disclosures: Vec<Disclosure> =
        values(path, &ProgressBar::hidden())?.map(read).collect::<Result<_>>()?;
    ensure!(!disclosures.is_empty(), "{} holds no disclosure", path.display());
    Ok(disclosures)
}
