//! Holding launches and actions against what the user signed.

use drp_common::verdict::{Operation, Refusal};
use drp_protocol::acta::manifest;
use drp_protocol::attempt::Attempt;
use drp_protocol::compile::Compiled;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::ep::Gates;
use drp_protocol::hosts::{Hosts, Question};
use drp_protocol::json;
use drp_protocol::log::Entry;
use drp_protocol::micro::{self, MicroReceipt};
use drp_protocol::reason::Refused;
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Resource, Verb};
use drp_protocol::signed::Signed;
use drp_protocol::token::Token;
use drp_protocol::verify::{self, Facts};

use super::fault::{Fault, Kind};
use super::findings::{ScopeChecks, Session};
use super::{Approvals, Calls, Permits, Trust, platform};
use crate::bundle::{Contents, Launch};

/// A receipt that the given signer signed.
pub struct Authority {
    pub receipt: Receipt,
    pub gates: Gates,
    /// A receipt that cannot be enforced allows nothing.
    scope: Option<(Compiled, Hosts)>,
}

impl Authority {
    pub fn new(text: &str, contents: &Contents, trust: &Trust) -> Result<Self, Fault> {
        let invalid = |refused| Kind::ReceiptInvalid.because(refused);
        let receipt = Receipt::parse(text).map_err(invalid)?;
        let trusted = std::slice::from_ref(&trust.signer);
        let facts = Facts { revocation: None, trusted, now: receipt.terms().window.not_before };
        verify::verify_logged(&receipt, &facts)
            .and_then(|verified| verified.authorize(None))
            .map_err(invalid)?;
        if receipt.id() != contents.delegation_id {
            return Err(
                Kind::ReceiptInvalid.because("the receipt is not the one that the bundle is for")
            );
        }
        let scope = Compiled::enforceable(receipt.terms(), &[]).ok();
        Ok(Self {
            scope: scope.map(|scope| {
                let hosts = Hosts::of(scope.rules());
                (scope, hosts)
            }),
            gates: Gates::of(&receipt.terms().scope).unwrap_or_default(),
            receipt,
        })
    }

    /// Checks the token, the quote and the manifests of a launch.
    pub fn admit<'a>(
        &self,
        launch: &'a Launch,
        entry: &Entry,
        contents: &Contents,
        trust: &Trust,
    ) -> Result<(&'a Token, Session), Fault> {
        let invalid =
            |what: &str| Kind::TokenInvalid.of_entry(entry.sequence, format_args!("has {what}"));
        let token = launch.token.verify(&trust.host.daemon_key);
        let token = token.ok_or_else(|| invalid("a token that the daemon did not sign"))?;
        let terms = self.receipt.terms();
        let is_for_this = Some(&token.session_id) == entry.session_id.as_ref()
            && token.receipt_hash == self.receipt.id()
            && token.scope_hash == json::digest(&json::value(&terms.scope))
            && token.boundaries_hash == json::digest(&json::value(&terms.boundaries))
            && token.not_after == terms.window.not_after
            && token.anchor == contents.anchor.sequence
            && token.anchor < entry.sequence
            && token.platform == entry.platform
            && token.quote_hash == json::digest(&launch.quote);
        if !is_for_this {
            return Err(invalid("a token for another session, receipt, scope, anchor or quote"));
        }
        check_enforcer(token.enforcer, entry)?;
        if !terms.scope.accepts(token.enforcer) {
            return Err(Kind::Unauthorized.of_entry(
                entry.sequence,
                format_args!(
                    "is a launch with the {} enforcer, which the receipt does not accept",
                    token.enforcer
                ),
            ));
        }
        let attested = platform::attest(launch, token, entry.sequence, &self.receipt, trust)?;
        self.check_measurement(&token.mrenclave, entry, trust)?;

        let excess = match contents.revocation {
            Some(revocation) if revocation.sequence < entry.sequence => {
                "after the receipt was revoked"
            }
            _ if token.issued_at < terms.window.not_before => "before the receipt was valid",
            _ if token.issued_at >= terms.window.not_after => "after the receipt had expired",
            _ if self.scope.is_none() => "under a receipt that cannot be enforced",
            _ => "",
        };
        if !excess.is_empty() {
            return Err(
                Kind::Unauthorized.of_entry(entry.sequence, format_args!("is a launch {excess}"))
            );
        }
        let agent = (!launch.manifests.is_empty()).then(|| manifest::identify(&launch.manifests));
        let session = Session {
            session_id: token.session_id.clone(),
            uid: token.uid,
            started_at: token.issued_at,
            time_status: token.time_status,
            platform: token.platform.clone(),
            enforcer: token.enforcer,
            mrenclaves: vec![token.mrenclave.clone()],
            attested,
            agent: agent
                .transpose()
                .map_err(|error| invalid(&format!("bad manifests: {error}")))?,
            saw_crash: false,
            command: None,
            reads_itemized: false,
            allowed: 0,
            scope: ScopeChecks::default(),
            micro_receipts: Permits::default(),
            approvals: Approvals::default(),
            calls: Calls::default(),
            denials: 0,
            ending: None,
        };
        Ok((token, session))
    }

    /// Holds a daemon's measurement against the receipt's and the auditor's.
    pub fn check_measurement(
        &self,
        mrenclave: &str,
        entry: &Entry,
        trust: &Trust,
    ) -> Result<(), Fault> {
        let by_receipt = self.receipt.tee_measurement().map(|pinned| &pinned.expected_mrenclave);
        match by_receipt.into_iter().chain(&trust.mrenclave).find(|&pinned| pinned != mrenclave) {
            None => Ok(()),
            Some(pinned) => Err(Kind::MeasurementMismatch.of_entry(
                entry.sequence,
                format_args!("is from a daemon measured as {mrenclave}, where {pinned} is pinned"),
            )),
        }
    }

    /// The body of a micro-receipt that the user signed for the session, and that no boundary bars.
    pub fn permit<'a>(
        &self,
        signed: &'a Signed<MicroReceipt>,
        session: &str,
    ) -> Result<&'a MicroReceipt, Refused> {
        let (body, action) = MicroReceipt::verify(signed, &self.receipt, session)?;
        self.scope
            .iter()
            .try_for_each(|(scope, _)| micro::target(&action, scope.rules()).map(drop))?;
        Ok(body)
    }

    pub fn standing(&self, attempt: &Attempt) -> Standing {
        let Some((scope, hosts)) = &self.scope else { return Standing::Refused };
        let is_possible = match attempt {
            Attempt::Action(action) => match scope.decide(action, None) {
                Ok(()) => return Standing::Granted,
                Err(Refusal::HashMismatch) => !scope.programs().is_empty(),
                Err(_) => scope.rules().boundary_for(action).is_none() && may_be_own(scope, action),
            },
            Attempt::Resolve(name) if !matches!(hosts.question(name), Question::Refused(_)) => {
                return Standing::Granted;
            }
            _ => false,
        };
        if is_possible { Standing::Possible } else { Standing::Refused }
    }
}

/// Each entry of a session must name the enforcer that its token does.
pub fn check_enforcer(of_token: EnforcerKind, entry: &Entry) -> Result<(), Fault> {
    if entry.enforcer == of_token {
        return Ok(());
    }
    Err(Kind::TokenInvalid.of_entry(
        entry.sequence,
        format_args!(
            "names the {} enforcer, but its session's token names {of_token}",
            entry.enforcer
        ),
    ))
}

/// What a receipt says about an action.
pub enum Standing {
    Granted,
    /// It turns on a program's content, or on whether something was the session's own.
    Possible,
    Refused,
}

/// Whether this may be the session's own file, process, terminal or listener.
fn may_be_own(scope: &Compiled, action: &Action) -> bool {
    match &action.entry().resource {
        Resource::File(glob) => glob.as_path().is_some_and(|path| {
            path.strip_prefix(b"/proc/").and_then(<[u8]>::first).is_some_and(u8::is_ascii_digit)
                || path.starts_with(b"/dev/pts/")
                || scope.verdict(&path).is_ok_and(|verdict| verdict.turns_on_maker())
        }),
        Resource::Network(peer) if action.entry().verb == Verb::Kernel(Operation::Connect) => {
            peer.as_address().is_some_and(|peer| peer.ip().is_loopback())
        }
        _ => false,
    }
}
