//! What must hold before a receipt is accepted, for a launch or a delegation.

use std::sync::Arc;

use drp_protocol::acta::manifest::{self, Agent};
use drp_protocol::api::LaunchRequest;
use drp_protocol::compile::Compiled;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::log::{Event, TimeStatus};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::{Receipt, Scope};
use drp_protocol::signed::Signed;
use drp_protocol::verify::{self, Authorization, Facts};
use jiff::Timestamp;

use crate::approvals::directories;
use crate::daemon::Daemon;
use crate::evidence::degraded::{self, Stamping};
use crate::log::Writer;
use crate::{fleet, trust};

/// A launch that has passed every check.
pub struct Approved<'a> {
    pub authorization: Authorization<'a>,
    pub scope: Arc<Compiled>,
    pub stamping: Stamping,
    /// How its window was judged.
    pub time_status: TimeStatus,
    pub agent: Option<Agent>,
    pub request: &'a LaunchRequest,
}

/// Checks that the receipt is not revoked, and is signed by a key that is trusted for this user.
pub fn authenticate(daemon: &Daemon, uid: u32, receipt: &Receipt) -> Result<(), Refused> {
    let revocation = fleet::revocation_for(daemon, &daemon.log.lock(), receipt)?;
    let trusted = trust::keys_for(&daemon.config, uid);
    let facts = Facts {
        revocation: revocation.as_ref().map(Signed::unverified),
        trusted: trusted.as_deref().unwrap_or_default(),
        now: daemon.clock.read().now,
    };
    verify::authenticate(receipt, &facts).map_err(|refused| match (refused.reason, &trusted) {
        (Reason::UntrustedSigner, Ok(_)) => refused.reason.because(format_args!(
            "{}; {}",
            refused.message,
            trust::remedy(&daemon.config, uid)
        )),
        (Reason::UntrustedSigner, Err(error)) => refused.reason.because(format_args!("{error:#}")),
        _ => refused,
    })
}

pub fn approve<'a>(
    daemon: &Daemon,
    uid: u32,
    receipt: &'a Receipt,
    request: &'a LaunchRequest,
) -> Result<Approved<'a>, Refused> {
    authenticate(daemon, uid, receipt)?;
    check_enforcer(&receipt.terms().scope, daemon.identity.enforcer)?;
    daemon.log.check_whole()?;
    let is_anchored = daemon.log.lock().find(Event::RECEIPT, receipt.id())?.is_some();
    let stamping = degraded::stamp_for_launch(daemon, receipt, is_anchored)?;
    let time = daemon.clock.read();
    // The signer was just found to be trusted, and revocation is looked at again under the lock.
    let facts =
        Facts { revocation: None, trusted: std::slice::from_ref(receipt.user()), now: time.now };
    let verified = verify::verify(receipt, &facts)?;
    // The enforcer checks each action against the scope. Here the scope must prove enforceable.
    let scope = daemon.scopes.compiled(receipt)?;
    if let Some(approvals) = &receipt.terms().scope.approvals {
        directories::pinned(&daemon.log.lock(), approvals)?;
    }

    let authorization = verified.authorize(request.instructions.as_deref())?;
    let agent = (!request.manifests.is_empty())
        .then(|| manifest::identify(&request.manifests))
        .transpose()
        .map_err(|rejected| {
            Reason::InvalidManifest
                .because(format_args!("the agent's manifests are not accepted: {rejected}"))
        })?;
    fleet::anchor(daemon, receipt)?;
    Ok(Approved {
        authorization,
        scope,
        // Another request may have failed since this one was answered.
        time_status: if stamping.token.is_some() {
            TimeStatus::VerifiedTimestamp
        } else {
            time.status
        },
        stamping,
        agent,
        request,
    })
}

/// Refuses a scope that does not accept this daemon's enforcer.
fn check_enforcer(scope: &Scope, own: EnforcerKind) -> Result<(), Refused> {
    if scope.accepts(own) {
        return Ok(());
    }
    Err(Reason::UnenforceableScope.because(match own {
        EnforcerKind::Landlock => {
            "the receipt accepts only the bpf enforcer, and this is a user daemon, which enforces \
             with landlock; issue it again with `--enforcer landlock`, or install the system daemon"
        }
        EnforcerKind::Bpf => {
            "the receipt accepts only the landlock enforcer, and this is the system daemon, which \
             enforces with bpf; issue it again with `--enforcer bpf`, or use the user daemon with \
             `DRP_SOCKET=$XDG_RUNTIME_DIR/drp/drpd.sock`"
        }
    }))
}

/// Checks revocation again, under the log's lock, since one may have come meanwhile. With a shared
/// log, says as of when that is known.
pub fn check_still_valid(
    daemon: &Daemon,
    log: &Writer<'_>,
    receipt: &Receipt,
) -> Result<Option<Timestamp>, Refused> {
    let revocation = fleet::revocation_for(daemon, log, receipt)?;
    verify::check_not_revoked(revocation.as_ref().map(Signed::unverified))?;
    fleet::check_current(daemon)
}

#[cfg(test)]
mod tests {
    use drp_protocol::enforcer::EnforcerKind::{Bpf, Landlock};
    use drp_protocol::enforcer::Enforcers;

    use super::*;

    #[test]
    fn a_launch_needs_a_receipt_that_accepts_the_daemons_enforcer() {
        let check = |accepted: &[EnforcerKind], own| {
            check_enforcer(&Scope { enforcers: Enforcers::of(accepted), ..Scope::default() }, own)
        };
        assert_eq!(check(&[], Bpf), Ok(()));
        for own in EnforcerKind::ALL {
            assert_eq!((check(&[own], own), check(&EnforcerKind::ALL, own)), (Ok(()), Ok(())));
        }
        for (accepted, own, remedy) in [
            (&[][..], Landlock, "`--enforcer landlock`, or install the system daemon"),
            (&[Bpf], Landlock, "`--enforcer landlock`, or install the system daemon"),
            (&[Landlock], Bpf, "`--enforcer bpf`, or use the user daemon with `DRP_SOCKET="),
        ] {
            let refused = check(accepted, own).unwrap_err();
            assert_eq!(refused.reason, Reason::UnenforceableScope);
            assert!(refused.message.contains(remedy), "{refused}");
        }
    }
}
