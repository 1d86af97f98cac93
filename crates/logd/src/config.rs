//! `log.toml` and `witness.toml`, and the files that they name.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write as _};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::os::unix::fs::DirBuilderExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_fleet::cosignature::Witness;
use drp_ledger::checkpoint::LogVerifier;
use drp_protocol::text;
use drp_web::Roots;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) const PER_ADDRESS: NonZeroU32 = NonZeroU32::new(200).unwrap();
const PER_KEY: NonZeroU32 = NonZeroU32::new(20).unwrap();

/// Of the log service.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogConfig {
    version: u32,
    pub(crate) listen: SocketAddr,
    pub(crate) tls: Option<Tls>,
    pub(crate) state_dir: PathBuf,
    /// A PostgreSQL URL. Without one, SQLite in `state_dir`.
    pub(crate) database: Option<String>,
    /// For the database's certificate and the witnesses', in place of the system's.
    roots: Option<PathBuf>,
    /// Requests a second, and connections, from one address.
    pub(crate) per_address: NonZeroU32,
    /// New entries a second under one enrolled key.
    pub(crate) per_key: NonZeroU32,
    pub(crate) witnesses: Vec<WitnessAt>,
}

/// Of a witness.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WitnessConfig {
    version: u32,
    pub(crate) listen: SocketAddr,
    pub(crate) tls: Option<Tls>,
    pub(crate) state_dir: PathBuf,
    pub(crate) per_address: NonZeroU32,
    /// The keys of those that it cosigns for.
    pub(crate) logs: Vec<LogVerifier>,
}

/// A server's certificate chain and its key, as PEM.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct WitnessAt {
    pub url: String,
    pub key: Witness,
}

impl Default for LogConfig {
    fn default() -> Self {
        Self {
            version: 1,
            listen: (Ipv4Addr::LOCALHOST, 7440).into(),
            tls: None,
            state_dir: "/var/lib/drp-log".into(),
            database: None,
            roots: None,
            per_address: PER_ADDRESS,
            per_key: PER_KEY,
            witnesses: Vec::new(),
        }
    }
}

impl Default for WitnessConfig {
    fn default() -> Self {
        Self {
            version: 1,
            listen: (Ipv4Addr::LOCALHOST, 7441).into(),
            tls: None,
            state_dir: "/var/lib/drp-witness".into(),
            // A busy replica asks once for each batch.
            per_address: PER_ADDRESS.saturating_mul(PER_KEY),
            logs: Vec::new(),
        }
    }
}

impl LogConfig {
    /// Reads the file that was named, or else `/etc/drp/log.toml` if there is one.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        load(named, "/etc/drp/log.toml", |config: &Self| {
            let are_urls = config.witnesses.iter().all(|one| drp_web::is_url(&one.url));
            ensure!(are_urls, "a witness's `url` must be an http:// or https:// address");
            check_common(config.version, config.listen, config.tls.as_ref())
        })
    }

    pub(crate) fn roots(&self) -> Result<Roots> {
        self.roots.as_deref().map_or_else(|| Ok(Roots::of_system()), read_roots)
    }
}

impl WitnessConfig {
    /// Reads the file that was named, or else `/etc/drp/witness.toml`.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        load(named, "/etc/drp/witness.toml", |config: &Self| {
            check_common(config.version, config.listen, config.tls.as_ref())
        })
    }
}

fn check_common(version: u32, listen: SocketAddr, tls: Option<&Tls>) -> Result<()> {
    ensure!(version == 1, "it is version {version}, and this release reads version 1");
    ensure!(
        listen.ip().is_loopback() || tls.is_some(),
        "to listen at {listen} it needs [tls], with a `certificate` and a `key`"
    );
    Ok(())
}

/// Reads the TOML file that was named, or else `usual` if that exists, and has `check` look it over.
pub fn load<C: DeserializeOwned>(
    named: Option<&Path>,
    usual: &str,
    check: impl FnOnce(&C) -> Result<()>,
) -> Result<C> {
    let path = named.unwrap_or(Path::new(usual));
    let read = || {
        let bytes = match fs::read(path) {
            Err(error) if named.is_none() && error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        let config = toml::from_str(&text::decode(&bytes)?)?;
        check(&config).map(|()| config)
    };
    read().with_context(|| format!("cannot use the configuration {}", path.display()))
}

/// The certificates in a PEM file.
pub fn read_roots(path: &Path) -> Result<Roots> {
    let roots = Roots::from_pem(&read_text(path)?);
    roots.with_context(|| format!("{} holds no certificate in PEM", path.display()))
}

pub(crate) fn read_text(path: &Path) -> Result<String> {
    let read = || anyhow::Ok(text::decode(&fs::read(path)?)?);
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub(crate) fn make_directory(path: &Path) -> Result<()> {
    ensure!(
        !path.as_os_str().is_empty(),
        "`state_dir` is empty; name a directory, or leave it out"
    );
    let made = DirBuilder::new().recursive(true).mode(0o700).create(path);
    made.with_context(|| format!("cannot make {}; name another `state_dir`", path.display()))
}

/// Reads a key, first storing what `make` returns if there is none.
pub(crate) fn key<K: Serialize + DeserializeOwned>(
    directory: &Path,
    name: &str,
    make: impl FnOnce() -> Result<K>,
) -> Result<K> {
    let path = directory.join(name);
    if !path.exists() {
        let key = serde_json::to_vec(&make()?)?;
        let write = || {
            let mut draft = tempfile::NamedTempFile::new_in(directory)?;
            draft.write_all(&key).and_then(|()| draft.as_file().sync_all())?;
            draft.persist_noclobber(&path)?;
            File::open(directory)?.sync_all()
        };
        write().with_context(|| format!("cannot write {}", path.display()))?;
    }
    serde_json::from_str(&read_text(&path)?)
        .with_context(|| format!("cannot use {}; restore it", path.display()))
}
