//! `drpd.toml`. No setting overrides a failed check.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use drp_protocol::{api, text, trust};
use serde::Deserialize;

const DEFAULT_PATH: &str = "/etc/drp/drpd.toml";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// Launches on the local clock, and says so in every token and entry.
    Development,
    /// Refuses to launch without a verified timestamp.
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

    fn parse(bytes: &[u8]) -> Result<Self> {
        let config: Self = toml::from_str(&text::decode(bytes)?)?;
        ensure!(
            config.version == 1,
            "it is version {}, and this release reads version 1",
            config.version
        );
        for path in [&config.socket, &config.state_dir, &config.trust_dir] {
            ensure!(path.is_absolute(), "`{}` must be an absolute path", path.display());
        }
        Ok(config)
    }

    pub fn log_path(&self) -> PathBuf {
        self.state_dir.join("log.db")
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
            ("state_dir = \"drp\"", "absolute path"),
        ] {
            let error = Config::parse(text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
