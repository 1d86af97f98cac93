//! The system daemon's core: what it does while it is still root.

use std::sync::Arc;

use anyhow::{Context as _, Result};
use drp_enforcer::Remote;
use drp_enforcer_bpf::{Clients, Rings};
use drp_privsep::helper::Helper;

use super::serve::{self, Prepared};
use super::state_dir;
use crate::config::Config;
use crate::identity;

pub fn run(helper: Helper) -> Result<()> {
    let mut config = Config::parse(&helper.setup.bytes)?;
    config.read_certificates()?;
    let scraped = serve::listen_for_scrapes(&config)?;
    let (verifier_hash, executable) = (identity::measure_executable()?, std::env::current_exe()?);
    let _lock =
        state_dir::prepare(&mut config, helper.account.as_ref().context("it has no user")?)?;
    let prepared = Prepared {
        verifier_hash,
        own_boundaries: serve::own_boundaries(
            std::slice::from_ref(&config.state_dir),
            &[config.trust_dir.clone(), executable],
        ),
        scraped,
        decisions: Box::new(Rings::open()?),
        origins: Arc::new(Clients::open()?),
        config,
    };
    let enforcer = Arc::new(Remote::new(helper.drop_privileges()?));
    serve::run(prepared, enforcer, async |_, mut terminate| {
        terminate.recv().await;
        tracing::info!("stopping; running sessions stay confined");
    })
}
