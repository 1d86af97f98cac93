//! `drpctl acta manifest`.

use std::path::PathBuf;

use anyhow::{Context as _, Result, ensure};
use drp_authoring::files;
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::{Algorithm, KeySet};
use drp_protocol::acta::manifest;
use drp_protocol::json;
use jiff::Timestamp;

use crate::input;
use crate::output::Format;
use crate::save::draft;

#[derive(clap::Args)]
#[command(disable_version_flag = true)]
pub struct Arguments {
    /// The agent's manifests so far, as JSON Lines. The new one is added at the end
    file: PathBuf,
    /// The agent's key. For a first manifest it is made if need be, with its JWK Set in KEY.pub
    #[arg(long, value_name = "KEY")]
    key: PathBuf,
    /// The new version, such as 1.2.0
    #[arg(long)]
    version: String,
    /// Let this P-256 key prove the agent's requests over HTTP (DPoP)
    #[arg(long, value_name = "KEY.pub")]
    bind: Vec<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(Arguments { file, key, version, bind, format }: &Arguments) -> Result<()> {
    let mut manifests = if file.exists() { input::acta::manifests(file)? } else { Vec::new() };
    let is_new = manifests.is_empty() && !key.exists();
    let keyring = match is_new {
        true => Keyring::generate(Algorithm::EdDsa)?,
        false => Keyring::open(input::keys(
            key,
            "agent's key",
            "name the key that signed the earlier versions",
        )?)?,
    };
    let bound: Vec<_> = bind.iter().map(|path| files::public_key(path)).collect::<Result<_>>()?;
    manifests.push(manifest::sign(
        keyring.secret(),
        version,
        manifests.last(),
        &bound,
        Timestamp::now(),
    )?);
    let first = &manifests[0]["payload"]["id"];
    let public = manifest::jwk(keyring.secret().public());
    ensure!(*first == public.kid, "{} is not the key of {first}", key.display());
    let agent = manifest::identify(&manifests).context("nothing was written")?;

    let write = || -> Result<()> {
        if is_new {
            let beside = key.with_added_extension("pub");
            let set = format!("{}\n", json::value(KeySet { keys: vec![public] }));
            draft(&beside, set.as_bytes(), 0o644)?.persist_noclobber(&beside)?;
            draft(key, &serde_json::to_vec(keyring.stored())?, 0o600)?.persist_noclobber(key)?;
        }
        let lines: String =
            manifests.iter().map(|manifest| json::canonical(manifest) + "\n").collect();
        Ok(draft(file, lines.as_bytes(), 0o644)?.persist(file).map(drop)?)
    };
    write().with_context(|| format!("cannot write {} or its key", file.display()))?;
    format.report(
        &agent,
        [format!("Signed version {} of {} in {}.", agent.version, agent.id, file.display())],
    )
}
