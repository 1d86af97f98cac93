//! `drpctl tee collateral`: the one command that asks a vendor for anything.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use drp_authoring::files;
use drp_tee::fetch::{self, Answer, Services};
use drp_tee::{Collateral, Hardware, Quote, Verifier};
use jiff::Timestamp;
use serde_json::json;

use crate::flags::quote;
use crate::input::quotes;
use crate::output::{self, Format};
use crate::save::{self, Replacement};

/// How long what is in the cache is used without asking, so how late a revocation can be learned.
const FRESH: Duration = Duration::from_hours(24);
const TIMEOUT: Duration = Duration::from_secs(30);
const RETRIES: u32 = 4;
/// How collateral begins.
const MARK: &str = "{\"version\":\"1\",\"";

#[derive(clap::Args)]
pub struct Arguments {
    /// The quote, in any form that `tee verify` takes
    quote: PathBuf,
    /// Where to write the collateral
    #[arg(long, default_value = "drp-collateral.json", value_name = "FILE")]
    out: PathBuf,
    /// A certificate that only the host can give, such as a VLEK
    #[arg(long, value_name = "FILE")]
    collateral: Vec<PathBuf>,
    /// AMD's key distribution service, or a mirror
    #[arg(long, default_value = fetch::AMD, value_name = "URL", value_parser = url)]
    amd_url: String,
    /// Intel's certification service, or a caching service (PCCS)
    #[arg(long, default_value = fetch::INTEL, value_name = "URL", value_parser = url)]
    intel_url: String,
    /// Go without AMD's CRL, for a mirror that has none
    #[arg(long)]
    no_crl: bool,
    /// Ask the service even if the cache was filled within a day
    #[arg(long)]
    refresh: bool,
    /// The time at which the collateral must hold [default: now]
    #[arg(long, value_name = "RFC3339", value_parser = quote::time)]
    at: Option<Timestamp>,
    #[command(flatten)]
    format: Format,
}

fn url(text: &str) -> Result<String, &'static str> {
    drp_web::is_url(text).then(|| text.to_owned()).ok_or("write an http:// or https:// address")
}

pub fn run(arguments: &Arguments) -> Result<()> {
    let (Quote::Hardware(mut quote), _) = quotes::quote(&arguments.quote)? else {
        bail!("the quote is simulated, so no vendor has collateral for it");
    };
    quote.collateral.extend(quotes::collateral(&arguments.collateral)?);
    let (bare, at) = (
        Hardware::new(quote.platform, quote.quote.0.clone()).into(),
        arguments.at.unwrap_or_else(Timestamp::now),
    );
    // Nothing is kept or used unless it leads from the vendor's root to this quote.
    let check = |collateral: Collateral| {
        let verifier = Verifier { collateral, ..Verifier::default() };
        let is_complete = verifier.authenticate(&bare, at)?.revocation_checked || arguments.no_crl;
        anyhow::ensure!(is_complete, "the collateral has no CRL of this processor's root");
        Ok(verifier.collateral)
    };
    let slot = cache_directory()?.join(format!("{}.json", fetch::cache_key(&quote)?.hex()));
    let cached = quotes::collateral(std::slice::from_ref(&slot))
        .and_then(check)
        .ok()
        .filter(|_| !arguments.refresh);
    let is_fresh = fs::metadata(&slot)
        .and_then(|file| file.modified())
        .is_ok_and(|time| time.elapsed().is_ok_and(|age| age < FRESH));
    let services = Services {
        amd: &arguments.amd_url,
        intel: &arguments.intel_url,
        with_crl: !arguments.no_crl,
        get: &get,
    };
    let (collateral, source) = match cached {
        Some(cached) if is_fresh => (cached, "cache"),
        cached => match (services.fetch(&quote), cached) {
            (Err(error), Some(cached)) => {
                output::note(format_args!(
                    "the cache is over a day old, and is used since {}",
                    error.message
                ));
                (cached, "cache")
            }
            (fetched, _) => (
                check(fetched?).context("what the service gave does not verify the quote")?,
                "service",
            ),
        },
    };

    let text = serde_json::to_string(&collateral)? + "\n";
    Replacement::whole(&arguments.out, MARK, &text)?;
    if source == "service"
        && let Err(error) = keep(&slot, &text)
    {
        output::note(format_args!("cannot write the cache {}: {error}", slot.display()));
    }
    let (file, platform) = (arguments.out.display().to_string(), quote.platform.platform());
    arguments.format.report(
        json!({"file": file, "platform": platform, "source": source}),
        [format!("Wrote {file}: collateral for this {platform} quote, from the {source}.")],
    )
}

fn cache_directory() -> Result<PathBuf> {
    let named =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Ok(named
        .map_or_else(|| files::home().map(|home| home.join(".cache")), Ok)?
        .join("drp/collateral"))
}

fn keep(slot: &Path, text: &str) -> Result<()> {
    fs::create_dir_all(save::directory_of(slot))?;
    Ok(save::draft(slot, text.as_bytes(), 0o644)?.persist(slot).map(drop)?)
}

/// AMD's service often answers that it has been asked too soon.
fn get(url: &str) -> Result<Answer, String> {
    let (client, mut retries) = (drp_web::client(url, TIMEOUT), 0..RETRIES);
    let response = loop {
        let request = client.get(url).config().http_status_as_error(false).build();
        let response = request.call().map_err(|error| error.to_string())?;
        match response.status().as_u16() {
            200 => break response,
            429 if retries.next().is_some() => {
                let asked = response
                    .headers()
                    .get("retry-after")
                    .and_then(|value| value.to_str().ok()?.parse().ok());
                let seconds = asked.unwrap_or(10).min(60);
                output::note(format_args!("the service is busy; asking again in {seconds} s"));
                std::thread::sleep(Duration::from_secs(seconds));
            }
            status => return Err(format!("the answer has the status {status}")),
        }
    };
    let headers = response
        .headers()
        .iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())));
    let headers = headers.collect();
    let body = response.into_body().with_config().limit(Collateral::MAX_BYTES as u64).read_to_vec();
    Ok(Answer { headers, body: body.map_err(|error| error.to_string())? })
}
