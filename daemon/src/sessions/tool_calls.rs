//! One session's tool calls: its risk so far, and the calls that wait for the user.

use std::sync::Arc;
use std::time::Duration;

use drp_enforcer::boot_clock;
use drp_protocol::acta::manifest::Agent;
use drp_protocol::api::{Contribution, Held, Inquiry, Outcome, Risk, Verdict};
use drp_protocol::digest::Digest;
use drp_protocol::hosts::Hosts;
use drp_protocol::log::{Allowed, Denial, Event};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Rules};
use drp_protocol::text::excerpt;
use drp_protocol::tool_calls::risk::Status;
use drp_protocol::tool_calls::{CompiledToolPolicy, Examined, RiskTracker, Ruling};
use jiff::Timestamp;

use super::approval_rules::ApprovalRules;
use super::decision::Decision;
use super::ids::new_id;
use super::pending::PendingEvents;

/// How many actions may wait for the user, and for how long.
const MAX_HELD: usize = 16;
const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);

/// What does not change in a session.
pub struct Subject {
    pub tool_policy: Arc<CompiledToolPolicy>,
    /// The agent that it was launched as.
    pub agent: Option<Agent>,
    pub instructions: Digest,
    pub approval_rules: Option<Arc<ApprovalRules>>,
}

impl Subject {
    /// What the relay is told of the session with these rules.
    pub fn hosts(&self, rules: &Rules) -> Hosts {
        Hosts::of(rules)
            .with_gates(self.approval_rules.iter().flat_map(|it| it.gates.as_boundaries()))
    }
}

/// Where a held action stands.
pub enum Stage {
    Waiting,
    Ready,
    /// It will not go ahead, for this cause.
    Refused(String),
}

pub struct ToolCalls {
    pub subject: Arc<Subject>,
    tracker: RiskTracker,
    /// On the boot clock, as are the times below.
    pub deadline: Duration,
    /// Why the session is being ended, if it is.
    pub halted: Option<Reason>,
    /// One action beyond the scope, until then.
    pub permit: Option<(Action, Duration)>,
    /// The step at which the log has it suspended, until it is resumed.
    suspension: Option<u64>,
    held: Vec<Waiting>,
    /// The system calls that were refused for want of approval, until their requests are opened.
    pub refused: Vec<(Action, Duration)>,
}

struct Waiting {
    shown: Held,
    examined: Examined,
    verdict: Verdict,
    until: Duration,
    needs_user: bool,
    /// By the user, as far as it needs them.
    is_approved: Option<bool>,
}

impl ToolCalls {
    pub fn new(receipt: &Receipt, rules: &Rules, agent: Option<Agent>) -> Result<Self, Refused> {
        Ok(Self::of(Subject {
            tool_policy: Arc::new(CompiledToolPolicy::new(rules, receipt.terms().tools.as_ref())?),
            agent,
            instructions: receipt.instruction_hash(),
            approval_rules: ApprovalRules::of(receipt, rules)?,
        }))
    }

    pub fn for_rehearsal(rules: &Rules) -> Result<Self, Refused> {
        let tool_policy = Arc::new(CompiledToolPolicy::new(rules, None)?);
        Ok(Self::of(Subject {
            tool_policy,
            agent: None,
            instructions: Digest::of(""),
            approval_rules: None,
        }))
    }

    fn of(subject: Subject) -> Self {
        Self {
            tracker: RiskTracker::new(Arc::clone(&subject.tool_policy)),
            subject: Arc::new(subject),
            deadline: Duration::ZERO,
            halted: None,
            permit: None,
            suspension: None,
            held: Vec::new(),
            refused: Vec::new(),
        }
    }

    /// Takes account of an entry in the log.
    pub fn recall(&mut self, event: &Event) {
        self.tracker.recall(event);
        match event {
            Event::Suspension(mark) => self.suspension = Some(mark.step),
            Event::Resumption { .. } => self.suspension = None,
            _ => {}
        }
    }

    pub fn suspension(&self) -> Option<u64> {
        self.suspension
    }

    pub fn risk(&self) -> Risk {
        let (mark, now) = (self.tracker.mark(), boot_clock());
        let held = self.held.iter().filter(|one| one.is_approved.is_none() && now < one.until);
        Risk {
            mark,
            status: Status::of(mark.trust),
            held: held.map(|one| one.shown.clone()).collect(),
        }
    }

    /// The user has approved a held call until then or, with `None`, has declined it.
    pub fn answer(&mut self, id: &str, until: Option<Duration>) {
        for waiting in self.held.iter_mut().filter(|one| one.shown.request_id == id) {
            waiting.is_approved = Some(until.is_some());
            waiting.until = until.map_or(waiting.until, |until| until.min(waiting.until));
        }
    }

    /// To the kernel, a gate on approval is a boundary. This tells the two apart.
    pub fn recognize(&mut self, decision: &mut Decision) {
        let is_at_gate = |reason: Option<Reason>| {
            matches!(reason, Some(Reason::ActionExplicitlyDenied | Reason::ApprovalRequired))
        };
        if let Some(approval_rules) = &self.subject.approval_rules
            && (decision.is_violation || is_at_gate(decision.reason))
            && let Ok(action) = decision.action.parse()
            && approval_rules.only_gates(&action)
        {
            decision.is_violation = false;
            if is_at_gate(decision.reason) {
                decision.reason = Some(Reason::ApprovalRequired);
                self.refused.retain(|(earlier, _)| *earlier != action);
                self.refused
                    .extend((self.refused.len() < MAX_HELD).then_some((action, decision.time)));
            }
        }
    }

    /// Files a denial of what a boundary covers, which may cost trust.
    pub fn file_violation(&mut self, pending: &mut PendingEvents, mut denial: Denial) {
        denial.mark = self.tracker.note_violation(&denial.action, denial.at);
        pending.deny(denial);
        self.file_suspension(pending);
    }

    /// Files the suspension, if it is due and has not been.
    pub fn file_suspension(&mut self, pending: &mut PendingEvents) {
        if self.tracker.is_suspended() && self.suspension.is_none() {
            self.suspension = Some(self.tracker.mark().step);
            pending.announce(Event::Suspension(self.tracker.mark()));
        }
    }

    /// Files the Data Flow Receipt, if there is anything to tell.
    pub fn file_data_flow(&self, pending: &mut PendingEvents) {
        self.tracker
            .data_flow()
            .into_iter()
            .for_each(|flow| pending.announce(Event::DataFlow(flow)));
    }

    /// Only the boundaries hold in a rehearsal.
    pub fn rehearse(&self, examined: &Examined) -> Verdict {
        let mut ruling = RiskTracker::new(Arc::clone(&self.subject.tool_policy))
            .release(examined, Timestamp::UNIX_EPOCH);
        ruling.refusal = examined
            .is_violation
            .then(|| Reason::ActionExplicitlyDenied.because("a boundary denies it"));
        Verdict { shadow: false, rehearsal: true, ..verdict(&ruling) }
    }

    /// `further` is a refusal that comes after the scope, and that no micro-receipt lifts.
    /// `window` is how long a policy's approvers have.
    pub fn decide(
        &mut self,
        pending: &mut PendingEvents,
        mut examined: Examined,
        further: Option<Refused>,
        window: Option<Duration>,
    ) -> Result<Verdict, Refused> {
        let now = boot_clock();
        let is_permitted = |(action, until): &mut (Action, Duration)| {
            *action == examined.action && now < *until && !examined.shadow
        };
        let permit = self.permit.take_if(is_permitted);
        examined
            .refusal
            .take_if(|refused| permit.is_some() && refused.reason == Reason::ActionNotInScope);
        examined.refusal = examined.refusal.take().or(further);
        self.check_lease(&mut examined, now);

        let at = pending.time_at(now);
        let mut ruling = self.tracker.decide(&examined, at);
        let held = ruling
            .refusal
            .as_ref()
            .filter(|refused| refused.reason == Reason::ApprovalRequired && !examined.shadow);
        if let Some(why) = held.map(|refused| refused.message.clone()) {
            self.held.retain(|one| now < one.until);
            let approval = ruling.call.approval_id.as_deref();
            if approval.is_some_and(|id| self.place_of(id, examined.is_from_gateway).is_ok()) {
                // The same call is waiting already, and only one of the two will go ahead.
            } else if self.held.len() < MAX_HELD {
                let id = new_id()?;
                ruling.call.request_id = ruling.needs_user.then(|| id.clone());
                let shown = Held {
                    request_id: id,
                    action: examined.action.entry().to_string(),
                    why,
                    payload_hash: ruling.call.payload_hash,
                    payload: examined.payload_start.clone(),
                    payload_bytes: examined.payload_bytes,
                    domains: ruling.call.domains.iter().cloned().collect(),
                };
                let timeout = window.filter(|_| !ruling.needs_user).unwrap_or(ANSWER_TIMEOUT);
                self.held.push(Waiting {
                    shown,
                    examined: examined.clone(),
                    verdict: verdict(&ruling),
                    until: permit.map_or(Duration::MAX, |(_, until)| until).min(now + timeout),
                    needs_user: ruling.needs_user,
                    is_approved: (!ruling.needs_user).then_some(true),
                });
            } else {
                ruling.refusal = Some(Reason::ResourcesExhausted.because(format_args!(
                    "it needs approval, and {MAX_HELD} actions are waiting for that already"
                )));
            }
        }
        Ok(self.file(pending, &examined.action, ruling, at))
    }

    /// What a gateway has asked about is not the session's own to take up, nor the other way around.
    fn place_of(&self, id: &str, is_gateway: bool) -> Result<usize, Refused> {
        let is_it = |one: &Waiting| {
            one.verdict.request_id.as_deref() == Some(id)
                && one.examined.is_from_gateway == is_gateway
        };
        self.held.iter().position(is_it).ok_or_else(|| {
            Reason::NotFound.because(format_args!("no action is held as `{}`: it has been answered or has lapsed, or the daemon was restarted; submit it again", excerpt(id)))
        })
    }

    pub fn awaits_approvers(&self, id: &str) -> bool {
        self.held
            .iter()
            .filter_map(|one| one.examined.approval.as_ref())
            .any(|(request, _)| request == id)
    }

    /// The stage of a held action, its approvers aside, and what it is told while it waits.
    pub fn stage(&self, id: &str, inquiry: &Inquiry) -> Result<(Stage, Verdict), Refused> {
        let waiting = &self.held[self.place_of(id, inquiry.behalf.connection.is_some())?];
        let refused = |cause: &str| Stage::Refused(cause.to_owned());
        let stage = match waiting.is_approved {
            _ if inquiry.withdraw => refused("the caller withdrew it"),
            Some(false) => refused("the user declined it"),
            _ if boot_clock() >= waiting.until => {
                refused("it lapsed before it was approved and taken up")
            }
            None => Stage::Waiting,
            Some(true) => Stage::Ready,
        };
        Ok((stage, waiting.verdict.clone()))
    }

    /// Rules on a held action that waits for nothing more, or is refused for a `cause`.
    pub fn release(
        &mut self,
        pending: &mut PendingEvents,
        (id, inquiry): (&str, &Inquiry),
        cause: Option<String>,
    ) -> Result<Verdict, Refused> {
        let (place, now) = (self.place_of(id, inquiry.behalf.connection.is_some())?, boot_clock());
        let Waiting { mut examined, shown, needs_user, .. } = self.held.remove(place);
        examined.refusal = cause.map(|cause| Reason::ApprovalRefused.because(cause));
        self.check_lease(&mut examined, now);
        let at = pending.time_at(now);
        let mut ruling = self.tracker.release(&examined, at);
        ruling.call.request_id = needs_user.then_some(shown.request_id);
        Ok(self.file(pending, &examined.action, ruling, at))
    }

    /// Checks revocation and expiry. The signature was checked at the launch.
    fn check_lease(&self, examined: &mut Examined, now: Duration) {
        if let Some(reason) =
            self.halted.or((now >= self.deadline).then_some(Reason::ReceiptExpired))
        {
            (examined.refusal, examined.shadow) =
                (Some(reason.because("the session is being ended")), false);
        }
    }

    fn file(
        &mut self,
        pending: &mut PendingEvents,
        action: &Action,
        ruling: Ruling,
        at: Timestamp,
    ) -> Verdict {
        let answer = verdict(&ruling);
        let (action, call) = (action.entry().to_string(), Some(Box::new(ruling.call)));
        match ruling.refusal {
            None => pending.allow_call(Allowed { action, pid: 0, at, call }),
            Some(refused) => {
                pending.deny(Denial { call, ..Denial::new(action, refused.reason, 0, at) })
            }
        }
        self.file_suspension(pending);
        answer
    }
}

fn verdict(Ruling { refusal, call, retry_after, .. }: &Ruling) -> Verdict {
    Verdict {
        decision: match refusal.as_ref().map(|refused| refused.reason) {
            None => Outcome::Allow,
            Some(Reason::ApprovalRequired) => Outcome::RequireApproval,
            Some(_) => Outcome::Block,
        },
        refusal: refusal.clone(),
        risk_score: call.score,
        reasons: call
            .signals
            .iter()
            .map(|&signal| {
                let (check, points) = signal.weight();
                Contribution { check, signal, points }
            })
            .collect(),
        sensitivity: call.sensitivity,
        payload_hash: call.payload_hash,
        trust_score: call.mark.trust,
        status: Status::of(call.mark.trust),
        tier: call.tier,
        request_id: call.approval_id.clone().or_else(|| call.request_id.clone()),
        retry_after_seconds: retry_after.map(|wait| wait.as_secs()),
        shadow: call.shadow,
        rehearsal: false,
    }
}
