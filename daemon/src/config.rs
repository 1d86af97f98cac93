//! `drpd.toml`. No setting overrides a failed check.

use std::io::ErrorKind;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_protocol::{api, text, trust};
use serde::Deserialize;

const REQUEST_INTERVAL: NonZeroU32 = NonZeroU32::new(10).unwrap();
const DEFAULT_PATH: &str = "/etc/drp/drpd.toml";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// Goes on without timestamps or the log, and says so in every token and entry.
    Development,
    /// Refuses to launch without a verified timestamp, and lets no session run unlogged.
    Production,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    version: u32,
    pub profile: Profile,
    pub socket: PathBuf,
    pub state_dir: PathBuf,
    pub trust_dir: PathBuf,
    /// By default the relay runs as user and group 65534.
    pub relay_user: Option<String>,
    /// Hash programs in the daemon even where the kernel could.
    pub hash_in_daemon: bool,
    /// How many log entries the allowed actions of one session may take.
    pub max_actions: u64,
    /// The least time between two requests for micro-receipts under one user's receipt.
    pub request_interval_seconds: NonZeroU32,
    pub timestamps: Option<Timestamps>,
    pub tee: Tee,
}

/// What makes the quotes.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tee {
    pub platform: Wanted,
    /// What `drpctl tee collateral` wrote. It is read for each quote, and goes with it.
    pub collateral: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Wanted {
    /// The hardware in a confidential guest, and elsewhere the simulator.
    #[default]
    Auto,
    AmdSevSnp,
    IntelTdx,
    Simulated,
}

/// The timestamp authority.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Timestamps {
    pub url: String,
    /// The certificates that its own must lead to, as PEM.
    pub roots: PathBuf,
    /// Any that its tokens leave out.
    pub certificates: Option<PathBuf>,
    interval_seconds: Option<u64>,
    timeout_seconds: Option<u64>,
    grace_seconds: Option<u64>,
}

impl Timestamps {
    /// How often the log is stamped while it grows.
    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.interval_seconds.unwrap_or(60))
    }

    /// How long an answer may take.
    pub fn timeout(&self) -> Duration {
        Duration::from_secs(self.timeout_seconds.unwrap_or(5))
    }

    /// How long sessions run on in production while no answer comes.
    pub fn grace(&self) -> Duration {
        Duration::from_secs(self.grace_seconds.unwrap_or(300))
    }

    /// The limits keep every timestamp well within the hour that an audit allows.
    fn check(&self) -> Result<()> {
        ensure!(drp_web::is_url(&self.url), "`url` must be an http:// or https:// address");
        for (name, value, range) in [
            ("interval_seconds", self.interval(), 1..=900),
            ("timeout_seconds", self.timeout(), 1..=30),
            ("grace_seconds", self.grace(), 0..=1800),
        ] {
            ensure!(
                range.contains(&value.as_secs()),
                "`{name}` must be from {} to {}",
                range.start(),
                range.end()
            );
        }
        Ok(())
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            version: 1,
            profile: Profile::Development,
            socket: api::DEFAULT_SOCKET.into(),
            state_dir: "/var/lib/drp".into(),
            trust_dir: trust::DEFAULT_DIRECTORY.into(),
            relay_user: None,
            hash_in_daemon: false,
            max_actions: 1_000_000,
            request_interval_seconds: REQUEST_INTERVAL,
            timestamps: None,
            tee: Tee::default(),
        }
    }
}

impl Config {
    /// Reads the file that was named, or else the default one if there is one.
    pub fn load(named: Option<&Path>) -> Result<Self> {
        let path = named.unwrap_or(Path::new(DEFAULT_PATH));
        match std::fs::read(path) {
            Err(error) if named.is_none() && error.kind() == ErrorKind::NotFound => {
                Ok(Self::default())
            }
            bytes => bytes
                .map_err(anyhow::Error::from)
                .and_then(|bytes| Self::parse(&bytes))
                .with_context(|| format!("cannot use the configuration {}", path.display())),
        }
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let config: Self = toml::from_str(&text::decode(bytes)?)?;
        ensure!(
            config.version == 1,
            "it is version {}, and this release reads version 1",
            config.version
        );
        config.timestamps.iter().try_for_each(Timestamps::check)?;
        let pems = config
            .timestamps
            .iter()
            .flat_map(|given| given.certificates.iter().chain([&given.roots]));
        for path in [&config.socket, &config.state_dir, &config.trust_dir]
            .into_iter()
            .chain(pems)
            .chain(&config.tee.collateral)
        {
            ensure!(path.is_absolute(), "`{}` must be an absolute path", path.display());
        }
        Ok(config)
    }

    pub fn is_production(&self) -> bool {
        self.profile == Profile::Production
    }

    pub fn log_path(&self) -> PathBuf {
        self.state_dir.join(drp_ledger::LOG_FILE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_override_defaults_one_by_one() {
        let config = Config::parse(b"\xef\xbb\xbfprofile = \"production\"\r\n").unwrap();
        assert_eq!(config.profile, Profile::Production);
        assert_eq!(config.log_path(), Path::new("/var/lib/drp/log.db"));
    }

    #[test]
    fn mistakes_are_named() {
        for (text, expected) in [
            ("profil = \"production\"", "unknown field `profil`"),
            ("version = 2", "it is version 2"),
            ("[timestamps]\nurl = \"http://a.test\"", "missing field `roots`"),
            ("[timestamps]\nurl = \"a.test\"\nroots = \"/r\"", "http:// or https://"),
            ("[timestamps]\nurl = \"http://a.test\"\nroots = \"r\"", "absolute path"),
            (
                "timestamps = {url = \"http://a.test\", roots = \"/r\", interval_seconds = 0}",
                "from 1 to 900",
            ),
            ("state_dir = \"drp\"", "absolute path"),
        ] {
            let error = Config::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
