//! Where each of the daemon's processes begins. All that this crate does as root is in this folder,
//! and is over before the process reads anything from a user or a session.

mod accounts;
mod background;
mod diagnostics;
mod root;
mod serve;
mod state_dir;
mod system;
mod user;

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use drp_enforcer_bpf::{MapSteering, TicketClient};
use drp_enforcer_landlock::FileSteering;
use drp_privsep::helper::{Helper, Role};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::root::run as be_root_process;
pub use self::user::run as be_user_daemon;
use crate::config::Config;
use crate::{log, model};

pub fn prepare_process() -> Result<()> {
    tracing_subscriber::fmt().with_writer(|| diagnostics::Output).with_target(false).init();
    // After a panic the state cannot be trusted. Sessions stay confined, and a restart adopts them.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    rustix::process::umask(0o022.into());
    // Each session takes three descriptors, and each connection in the relay two.
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

pub fn be_helper(role: Role) -> Result<()> {
    let mut helper = Helper::start(role)?;
    let mut descriptors = std::mem::take(&mut helper.setup.descriptors).into_iter();
    let mut next = || descriptors.next().context("a descriptor is missing");
    match role {
        Role::Core => system::run(helper),
        Role::Relay if helper.account.is_none() => {
            let (control, (steering, listeners)) = (next()?, FileSteering::listen(next()?)?);
            helper.drop_privileges()?;
            drp_relay::run(Arc::new(steering), listeners, control)
        }
        Role::Relay => {
            let (steering, listeners) = MapSteering::open()?;
            helper.drop_privileges()?;
            drp_relay::run(Arc::new(steering), listeners, next()?)
        }
        Role::SocketMaker => {
            Ok(drp_relay::make_sockets(OwnedFd::from(helper.drop_privileges()?).into())?)
        }
        Role::FileReader => {
            let (root, tickets) =
                (next()?, next().ok().map(|channel| TicketClient(channel.into())));
            model::be_reader(helper.drop_privileges()?, root, tickets)
        }
    }
}

/// `drpd set-log-aside`. It works as the core's user, since that user could have planted links.
pub fn set_log_aside(config: Option<&Path>, is_users: bool) -> Result<Vec<String>> {
    let mut config =
        if is_users { Config::load_for_user(config)? } else { Config::load(config)?.0 };
    let _lock = if is_users {
        user::lock_state(&config)?.context("a user daemon is running; stop it first")?
    } else {
        anyhow::ensure!(
            rustix::process::geteuid().is_root(),
            "this needs root; run it with sudo, or add --user"
        );
        let account = accounts::core(&config)?;
        let lock = state_dir::prepare(&mut config, &account)?;
        account.assume().map(|()| lock)?
    };
    let aside = log::set_aside(&config)?;
    Ok(vec![
        format!("The log is now in {}. Revoked receipts stay revoked.", aside.display()),
        "Start drpd to begin a new log. It will have new keys, so give auditors the output of `drpctl audit keys` again.".to_owned(),
        "Commit to models, publish approvers' directories and enrol in any shared log again too: a new log has none of those, and no block on a model.".to_owned(),
    ])
}
