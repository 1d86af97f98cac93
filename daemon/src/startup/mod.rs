//! Where each of the daemon's processes begins. All that this crate does as root is in this folder,
//! and is over before the process reads anything from a user or a session.

mod accounts;
mod background;
mod diagnostics;
mod root;
mod serve;
mod state_dir;

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use drp_enforcer_bpf::{MapSteering, TicketClient};
use drp_privsep::helper::{Helper, Role};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

pub use self::root::run as be_root_process;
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
        Role::Core => serve::run(helper),
        Role::Relay => {
            let (steering, listeners) = MapSteering::open()?;
            helper.drop_privileges()?;
            drp_relay::run(Arc::new(steering), listeners, next()?)
        }
        Role::SocketMaker => {
            Ok(drp_relay::make_sockets(OwnedFd::from(helper.drop_privileges()?).into())?)
        }
        Role::FileReader => {
            model::be_reader(helper.drop_privileges()?, next()?, TicketClient(next()?.into()))
        }
    }
}

/// `drpd set-log-aside`. It works as the core's user, since that user could have planted links.
pub fn set_log_aside(config: Option<&Path>) -> Result<Vec<String>> {
    let (mut config, _) = Config::load(config)?;
    anyhow::ensure!(rustix::process::geteuid().is_root(), "this needs root; run it with sudo");
    let account = accounts::core(&config)?;
    let _lock = state_dir::prepare(&mut config, &account)?;
    account.assume()?;
    let aside = log::set_aside(&config)?;
    Ok(vec![
        format!("The log is now in {}. Revoked receipts stay revoked.", aside.display()),
        "Start drpd to begin a new log. It will have new keys, so give auditors the output of `drpctl audit keys` again.".to_owned(),
        "Commit to models, publish approvers' directories and enrol in any shared log again too: a new log has none of those, and no block on a model.".to_owned(),
    ])
}
