//! The users that the core and the relay run as.

use anyhow::{Context as _, Result, ensure};
use drp_privsep::Account;
use nix::unistd::{Uid, User};

use crate::config::Config;

/// The package and `drpd install` make this account.
const CORE_NAME: &str = "_drp";
/// For a host without it. Neither `useradd` nor systemd hands this number out.
pub const FALLBACK_CORE_ID: u32 = 60900;
const NOBODY: u32 = 65534;

/// Whoever runs as this user can read the host's keys, so it must be drp's alone.
pub fn core(config: &Config) -> Result<Account> {
    let account = match (&config.core_user, User::from_name(CORE_NAME)?) {
        (Some(name), _) => named(name, "core_user")?,
        (None, Some(_)) => named(CORE_NAME, "core_user")?,
        (None, None) => {
            let owner = User::from_uid(Uid::from_raw(FALLBACK_CORE_ID))?;
            ensure!(
                owner.is_none(),
                "the core has no user to run as; run `useradd --system {CORE_NAME}`"
            );
            numbered(FALLBACK_CORE_ID)
        }
    };
    ensure!(
        ![NOBODY, relay(config)?.uid].contains(&account.uid),
        "the core needs a user of its own, not the relay's or `nobody`; correct `core_user`"
    );
    Ok(account)
}

pub fn relay(config: &Config) -> Result<Account> {
    config.relay_user.as_ref().map_or(Ok(numbered(NOBODY)), |name| named(name, "relay_user"))
}

fn named(name: &str, setting: &str) -> Result<Account> {
    let user = User::from_name(name)?
        .with_context(|| format!("there is no user `{name}`; correct `{setting}`"))?;
    ensure!(!user.uid.is_root(), "`{setting}` may not be root");
    Ok(Account { uid: user.uid.as_raw(), gid: user.gid.as_raw(), groups: Vec::new() })
}

fn numbered(id: u32) -> Account {
    Account { uid: id, gid: id, groups: Vec::new() }
}
