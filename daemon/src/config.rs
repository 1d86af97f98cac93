//! `drpd.toml`. No setting overrides a failed check.

use std::fs;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use drp_enforcer_landlock::{RuntimeDir, user_state_dir};
use drp_fleet::Signers;
use drp_fleet::cosignature::Witness;
use drp_ledger::checkpoint::LogVerifier;
use drp_privsep::root_owned;
use drp_protocol::{api, text, trust};
use serde::Deserialize;

const REQUEST_INTERVAL: NonZeroU32 = NonZeroU32::new(10).unwrap();
pub const DEFAULT_PATH: &str = "/etc/drp/drpd.toml";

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
    /// Whether users may enrol their own first key. By default they may on a fresh install.
    pub self_enrol: Option<bool>,
    /// By default the core runs as `_drp` or, with no such account, as user and group 60900.
    pub core_user: Option<String>,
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
    pub log: Option<SharedLog>,
    /// Where `/metrics` and `/healthz` are served too.
    pub metrics: Option<SocketAddr>,
    /// How long a user daemon stays with nothing to do. With 0 it stays until it is stopped.
    pub idle_seconds: u32,
    /// Whether this is a user daemon's. `trust_dir` is then the user's `~/.config/drp`.
    #[serde(skip)]
    pub is_users: bool,
}

/// A file of certificates. It may be root's alone, so the core reads it before it gives root up.
#[derive(Clone, Debug, Deserialize)]
#[serde(transparent)]
pub struct PemFile {
    pub path: PathBuf,
    /// Empty until [`Config::read_certificates`].
    #[serde(skip)]
    pub text: String,
}

/// The log that this host shares with others.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SharedLog {
    pub urls: Vec<String>,
    key: LogVerifier,
    /// The certificates that the service's must lead to, in place of the system's.
    pub roots: Option<PemFile>,
    #[serde(default)]
    witnesses: Vec<Witness>,
    quorum: Option<usize>,
    max_age_seconds: Option<u64>,
    interval_seconds: Option<u64>,
}

impl SharedLog {
    pub fn signers(&self) -> Result<Signers> {
        Signers::new(self.key.clone(), self.witnesses.clone(), self.quorum)
            .map_err(anyhow::Error::msg)
    }

    /// How old the revocations may be while anything runs.
    pub fn max_age(&self) -> Duration {
        Duration::from_secs(self.max_age_seconds.unwrap_or(3600))
    }

    /// How often the host's own log is anchored while it grows.
    pub fn interval(&self) -> Duration {
        Duration::from_secs(self.interval_seconds.unwrap_or(60))
    }

    fn check(&self) -> Result<()> {
        let are_private =
            !self.urls.is_empty() && self.urls.iter().all(|url| drp_web::is_private(url));
        ensure!(are_private, "`urls` must be https:// addresses, unless they are on loopback");
        self.signers()?;
        check_range("max_age_seconds", self.max_age(), 10..=7 * 24 * 3600)?;
        check_range("interval_seconds", self.interval(), 1..=3600)
    }
}

fn check_range(name: &str, value: Duration, range: RangeInclusive<u64>) -> Result<()> {
    ensure!(
        range.contains(&value.as_secs()),
        "`{name}` must be from {} to {}",
        range.start(),
        range.end()
    );
    Ok(())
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
    pub roots: PemFile,
    /// Any that its tokens leave out.
    pub certificates: Option<PemFile>,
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
        check_range("interval_seconds", self.interval(), 1..=900)?;
        check_range("timeout_seconds", self.timeout(), 1..=30)?;
        check_range("grace_seconds", self.grace(), 0..=1800)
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
            self_enrol: None,
            core_user: None,
            relay_user: None,
            hash_in_daemon: false,
            max_actions: 1_000_000,
            request_interval_seconds: REQUEST_INTERVAL,
            timestamps: None,
            tee: Tee::default(),
            log: None,
            metrics: None,
            idle_seconds: 600,
            is_users: false,
        }
    }
}

impl Config {
    /// Reads the file that was named, or else the default one if there is one. Returns its bytes too.
    pub fn load(named: Option<&Path>) -> Result<(Self, Vec<u8>)> {
        Self::load_or(named, Path::new(DEFAULT_PATH))
    }

    /// The same for `drpd --user`, whose files are in the user's own directories.
    pub fn load_for_user(named: Option<&Path>) -> Result<Self> {
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let own = home.context("there is no home directory; set HOME")?.join(".config/drp");
        let ((config, _), system) =
            (Self::load_or(named, &own.join("drpd.toml"))?, Self::default());
        ensure!(
            (&config.socket, &config.trust_dir, &config.core_user, &config.relay_user)
                == (&system.socket, &system.trust_dir, &None, &None),
            "`socket`, `trust_dir`, `core_user` and `relay_user` are for the system daemon; remove them from a user's configuration"
        );
        let state_dir =
            if config.state_dir == system.state_dir { user_state_dir()? } else { config.state_dir };
        Ok(Self {
            socket: RuntimeDir::of_user().socket(),
            state_dir,
            trust_dir: own,
            is_users: true,
            ..config
        })
    }

    fn load_or(named: Option<&Path>, default: &Path) -> Result<(Self, Vec<u8>)> {
        let path = named.unwrap_or(default);
        let read = || {
            let bytes = match fs::read(path) {
                Err(error) if named.is_none() && error.kind() == ErrorKind::NotFound => Vec::new(),
                bytes => bytes?,
            };
            anyhow::Ok((Self::parse(&bytes)?, bytes))
        };
        read().with_context(|| format!("cannot use the configuration {}", path.display()))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let config: Self = toml::from_str(&text::decode(bytes)?)?;
        config.check().map(|()| config)
    }

    pub fn read_certificates(&mut self) -> Result<()> {
        let of_authority = self
            .timestamps
            .iter_mut()
            .flat_map(|given| given.certificates.iter_mut().chain([&mut given.roots]));
        let of_log = self.log.iter_mut().flat_map(|log| &mut log.roots);
        for (PemFile { path, text }, sets_clock) in
            of_authority.map(|file| (file, true)).chain(of_log.map(|file| (file, false)))
        {
            let read = || {
                if sets_clock {
                    root_owned::check(path, &fs::metadata(&path)?)?;
                }
                anyhow::Ok(text::decode(&fs::read(&path)?)?)
            };
            *text = read()
                .with_context(|| format!("cannot use the certificates in {}", path.display()))?;
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        ensure!(
            self.version == 1,
            "it is version {}, and this release reads version 1",
            self.version
        );
        self.timestamps.iter().try_for_each(Timestamps::check)?;
        self.log.iter().try_for_each(SharedLog::check)?;
        let pems = self
            .timestamps
            .iter()
            .flat_map(|given| given.certificates.iter().chain([&given.roots]))
            .chain(self.log.iter().flat_map(|log| &log.roots));
        for path in [&self.socket, &self.state_dir, &self.trust_dir]
            .into_iter()
            .chain(pems.map(|file| &file.path))
            .chain(&self.tee.collateral)
        {
            ensure!(path.is_absolute(), "`{}` must be an absolute path", path.display());
        }
        ensure!(
            !self.socket.starts_with(&self.state_dir),
            "`socket` may not be inside `state_dir`, which belongs to the core's user; move it, as to /run/drp"
        );
        Ok(())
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
    fn a_shared_log_is_believed_for_an_hour_and_reached_in_private() {
        let key = drp_ledger::checkpoint::LogKey::generate().unwrap();
        let parse = |more: &str| {
            Config::parse(format!("[log]\nkey = '{}'\n{more}", key.verifier()).as_bytes())
        };
        assert_eq!(
            parse("urls = ['https://a.test']").unwrap().log.unwrap().max_age().as_secs(),
            3600
        );
        for (more, expected) in [
            ("urls = ['http://a.test']", "https://"),
            ("urls = []", "https://"),
            ("urls = ['https://a.test']\nquorum = 1", "larger than the number"),
            ("urls = ['https://a.test']\nwitnesses = ['w']", "NAME+ID+KEY"),
            ("urls = ['https://a.test']\nmax_age_seconds = 0", "from 10 to"),
        ] {
            let error = parse(more).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn the_installed_file_shows_the_defaults() {
        let settings = crate::install::CONFIGURATION.lines().map(|line| {
            line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line)
        });
        let uncommented = Vec::from_iter(settings).join("\n");
        assert!(uncommented.contains("\nmax_actions = "));
        let config = Config::parse(uncommented.as_bytes()).unwrap();
        assert_eq!(format!("{config:?}"), format!("{:?}", Config::default()));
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
