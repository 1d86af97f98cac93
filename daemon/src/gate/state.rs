//! One session's gate: its state, and the actions that wait there for the user.

use std::sync::Arc;
use std::time::Duration;

use drp_protocol::acta::manifest::Agent;
use drp_protocol::api::{Contribution, Held, Outcome, Risk, Verdict};
use drp_protocol::digest::Digest;
use drp_protocol::gate::risk::Status;
use drp_protocol::gate::{Charter, Examined, Keeper, Ruling};
use drp_protocol::log::{Allowed, Denial, Event};
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::scope::{Action, Rules};
use drp_protocol::text::excerpt;
use jiff::Timestamp;

use crate::daemon::internal;
use crate::evidence::Docket;
use crate::kernel::boot_clock;
use crate::session;

/// How many actions may wait for the user, and for how long.
const MAX_HELD: usize = 16;
const PATIENCE: Duration = Duration::from_secs(600);

/// What does not change in a session.
pub struct Subject {
    pub charter: Arc<Charter>,
    /// The agent that it was launched as.
    pub agent: Option<Agent>,
    pub instructions: Digest,
}

pub struct Gate {
    pub subject: Arc<Subject>,
    keeper: Keeper,
    /// On the boot clock, as are the times below.
    pub deadline: Duration,
    /// Why the session is being ended, if it is.
    pub halted: Option<Reason>,
    /// One action beyond the scope, until then.
    pub permit: Option<(Action, Duration)>,
    /// The step at which the log has it suspended, until it is resumed.
    suspension: Option<u64>,
    pub(super) held: Vec<Waiting>,
}

pub(super) struct Waiting {
    pub shown: Held,
    examined: Examined,
    verdict: Verdict,
    pub until: Duration,
    pub is_approved: Option<bool>,
}

impl Gate {
    pub fn new(receipt: &Receipt, rules: &Rules, agent: Option<Agent>) -> Result<Self, Refused> {
        Ok(Self::of(Subject {
            charter: Arc::new(Charter::new(rules, receipt.terms().tools.as_ref())?),
            agent,
            instructions: receipt.instruction_hash(),
        }))
    }

    pub fn for_rehearsal(rules: &Rules) -> Result<Self, Refused> {
        let charter = Arc::new(Charter::new(rules, None)?);
        Ok(Self::of(Subject { charter, agent: None, instructions: Digest::of("") }))
    }

    fn of(subject: Subject) -> Self {
        Self {
            keeper: Keeper::new(Arc::clone(&subject.charter)),
            subject: Arc::new(subject),
            deadline: Duration::ZERO,
            halted: None,
            permit: None,
            suspension: None,
            held: Vec::new(),
        }
    }

    /// Takes account of an entry in the log.
    pub fn recall(&mut self, event: &Event) {
        self.keeper.recall(event);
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
        let (mark, now) = (self.keeper.mark(), boot_clock());
        let held = self.held.iter().filter(|one| one.is_approved.is_none() && now < one.until);
        Risk {
            mark,
            status: Status::of(mark.trust),
            held: held.map(|one| one.shown.clone()).collect(),
        }
    }

    /// Files a denial of what a boundary covers, which may cost trust.
    pub fn file_violation(&mut self, docket: &mut Docket, mut denial: Denial) {
        denial.mark = self.keeper.note_violation(&denial.action, denial.at);
        docket.deny(denial);
        self.file_suspension(docket);
    }

    /// Files the suspension, if it is due and has not been.
    pub fn file_suspension(&mut self, docket: &mut Docket) {
        if self.keeper.is_suspended() && self.suspension.is_none() {
            self.suspension = Some(self.keeper.mark().step);
            docket.announce(Event::Suspension(self.keeper.mark()));
        }
    }

    /// Files the Data Flow Receipt, if there is anything to tell.
    pub fn file_data_flow(&self, docket: &mut Docket) {
        self.keeper.data_flow().into_iter().for_each(|flow| docket.announce(Event::DataFlow(flow)));
    }

    /// Only the boundaries hold in a rehearsal.
    pub(super) fn rehearse(&self, examined: &Examined) -> Verdict {
        let mut ruling =
            Keeper::new(Arc::clone(&self.subject.charter)).release(examined, Timestamp::UNIX_EPOCH);
        ruling.refusal = examined
            .is_violation
            .then(|| Reason::ActionExplicitlyDenied.because("a boundary denies it"));
        Verdict { shadow: false, rehearsal: true, ..verdict(&ruling) }
    }

    /// `further` is a refusal that comes after the scope, and that no micro-receipt lifts.
    pub(super) fn decide(
        &mut self,
        docket: &mut Docket,
        mut examined: Examined,
        further: Option<Refused>,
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

        let at = docket.time_at(now);
        let mut ruling = self.keeper.decide(&examined, at);
        let held = ruling
            .refusal
            .as_ref()
            .filter(|refused| refused.reason == Reason::ApprovalRequired && !examined.shadow);
        if let Some(why) = held.map(|refused| refused.message.clone()) {
            self.held.retain(|one| now < one.until);
            if self.held.len() < MAX_HELD {
                let id = session::new_id().map_err(internal)?;
                let shown = Held {
                    request_id: ruling.call.request_id.insert(id).clone(),
                    action: examined.action.entry().to_string(),
                    why,
                    payload_hash: ruling.call.payload_hash,
                    payload: examined.payload_start.clone(),
                    payload_bytes: examined.payload_bytes,
                    domains: ruling.call.domains.iter().cloned().collect(),
                };
                let until = permit.map_or(Duration::MAX, |(_, until)| until).min(now + PATIENCE);
                self.held.push(Waiting {
                    shown,
                    examined: examined.clone(),
                    verdict: verdict(&ruling),
                    until,
                    is_approved: None,
                });
            } else {
                ruling.refusal = Some(Reason::ResourcesExhausted.because(format_args!("it needs the user's approval, and {MAX_HELD} actions are waiting for that already")));
            }
        }
        Ok(self.file(docket, &examined.action, ruling, at))
    }

    pub(super) fn inquire(
        &mut self,
        docket: &mut Docket,
        id: &str,
        withdraws: bool,
    ) -> Result<Verdict, Refused> {
        let now = boot_clock();
        let place = self.held.iter().position(|one| one.shown.request_id == id).ok_or_else(|| {
            Reason::NotFound.because(format_args!("no action is held as `{}`: it has been answered or has lapsed, or the daemon was restarted; submit it again", excerpt(id)))
        })?;
        let cause = match &self.held[place] {
            _ if withdraws => Some("the caller withdrew it"),
            Waiting { is_approved: Some(false), .. } => Some("the user declined it"),
            Waiting { until, .. } if now >= *until => {
                Some("it lapsed before it was approved and taken up")
            }
            Waiting { is_approved: None, verdict, .. } => return Ok(verdict.clone()),
            Waiting { is_approved: Some(true), .. } => None,
        };
        let Waiting { mut examined, .. } = self.held.remove(place);
        examined.refusal = cause.map(|cause| Reason::ApprovalRefused.because(cause));
        self.check_lease(&mut examined, now);
        let at = docket.time_at(now);
        let mut ruling = self.keeper.release(&examined, at);
        ruling.call.request_id = Some(id.to_owned());
        Ok(self.file(docket, &examined.action, ruling, at))
    }

    /// Checks 1 and 3. Check 2 was made at the launch, of a receipt that cannot have changed.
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
        docket: &mut Docket,
        action: &Action,
        ruling: Ruling,
        at: Timestamp,
    ) -> Verdict {
        let answer = verdict(&ruling);
        let (action, call) = (action.entry().to_string(), Some(Box::new(ruling.call)));
        match ruling.refusal {
            None => docket.allow_call(Allowed { action, pid: 0, at, call }),
            Some(refused) => {
                docket.deny(Denial { call, ..Denial::new(action, refused.reason, 0, at) })
            }
        }
        self.file_suspension(docket);
        answer
    }
}

fn verdict(Ruling { refusal, call, retry_after }: &Ruling) -> Verdict {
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
        request_id: call.request_id.clone(),
        retry_after_seconds: retry_after.map(|wait| wait.as_secs()),
        shadow: call.shadow,
        rehearsal: false,
    }
}
