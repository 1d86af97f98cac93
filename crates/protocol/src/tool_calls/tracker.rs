//! A session's state (section 9). The same history and the same action always get the same ruling.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::history::{CallHistory, Known};
use super::rates::Recent;
use super::risk::{self, Anomaly, FREQUENT, FULL_TRUST, LONG, Signal, Status};
use super::scan::{Sensitivity, is_internal};
use super::{Call, CompiledToolPolicy, DataFlow, Examined, Flow, Mark, Thousandths};
use crate::reason::{Reason, Refused};
use crate::scope::Action;

/// How many of the kernel's denials count in a second, since `grep -r` may meet hundreds.
const VIOLATIONS: (usize, i64) = (10, 1);
/// Git, curl, ssh and the like look for these whenever they start.
const READ_AT_START: [&str; 9] = [
    "/.ssh/known_hosts:read",
    "/.config/gh/config.yml:read",
    "/.config/gh/hosts.yml:read",
    "/.netrc:read",
    "/.git-credentials:read",
    "/.ssh/config:read",
    "/.aws/config:read",
    "/.docker/config.json:read",
    "/.kube/config:read",
];

/// What was decided.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ruling {
    /// `None` if the action may go ahead. [`Reason::ApprovalRequired`] holds it for the user.
    pub refusal: Option<Refused>,
    /// For the log.
    pub call: Call,
    /// When a rate limit lets it through.
    pub retry_after: Option<SignedDuration>,
    /// Whether it is held for its risk, and not only for a policy's approvers.
    pub needs_user: bool,
}

/// What a session has done so far.
pub struct RiskTracker {
    tool_policy: Arc<CompiledToolPolicy>,
    mark: Mark,
    /// The actions that were scored.
    total: u64,
    /// From what the session has submitted itself, and from what gateways have. So it cannot make a
    /// destination familiar to a gateway by claiming to have used it.
    call_history: [CallHistory; 2],
    violations: Known,
    recent_violations: Recent,
    /// For each rate limit, what was allowed.
    usage: Vec<Recent>,
    seen: BTreeSet<Sensitivity>,
    /// Once a gateway has asked, the session's own word earns it no trust.
    has_gateway: bool,
}

impl RiskTracker {
    /// A session that has done nothing.
    pub fn new(tool_policy: Arc<CompiledToolPolicy>) -> Self {
        Self {
            usage: vec![Recent::default(); tool_policy.policy().rate_limits.len()],
            tool_policy,
            mark: Mark { step: 0, trust: FULL_TRUST },
            total: 0,
            call_history: Default::default(),
            violations: Known::default(),
            recent_violations: Recent::default(),
            seen: BTreeSet::new(),
            has_gateway: false,
        }
    }

    /// What its receipt says.
    pub fn tool_policy(&self) -> &Arc<CompiledToolPolicy> {
        &self.tool_policy
    }

    /// The name that [`Self::tool_policy`] was released under.
    pub fn charter(&self) -> &Arc<CompiledToolPolicy> {
        self.tool_policy()
    }

    /// Where it stands.
    pub fn mark(&self) -> Mark {
        self.mark
    }

    /// Whether it may do nothing.
    pub fn is_suspended(&self) -> bool {
        Status::of(self.mark.trust) == Status::Suspended
    }

    /// Rules on an action, and takes account of it.
    pub fn decide(&mut self, examined: &Examined, now: Timestamp) -> Ruling {
        let mut ruling = self.check(examined, now);
        let call = &mut ruling.call;
        if ruling.refusal.is_none() {
            (call.signals, call.anomalies) = self.observe(examined, now);
            let score = *call.score.insert(risk::score(&call.signals, self.mark.trust));
            ruling.refusal = self.judge(score, call);
        } else if examined.is_violation
            && !self.is_suspended()
            && self.violations.lacks(&examined.action.entry().to_string())
        {
            call.anomalies.push(Anomaly::BoundaryViolation);
        }
        // A trial of a policy must not get the session suspended.
        if !examined.shadow {
            let may_earn = !call.signals.contains(&Signal::FrequencySpike)
                && (call.gateway || !self.has_gateway);
            call.mark.trust = match (call.anomalies.as_slice(), &ruling.refusal) {
                ([], None) if may_earn => {
                    risk::recovered(self.mark.trust, self.tool_policy.policy())
                }
                (anomalies, _) => {
                    risk::decayed(self.mark.trust, anomalies, self.tool_policy.policy())
                }
            };
        }
        if call.score.is_some() && Status::of(call.mark.trust) == Status::Suspended {
            ruling.refusal = Some(suspended());
        }
        ruling.needs_user = ruling
            .refusal
            .as_ref()
            .is_some_and(|refused| refused.reason == Reason::ApprovalRequired);
        if let Some((id, waiting)) = &examined.approval
            && (ruling.refusal.is_none() || ruling.needs_user)
        {
            ruling.refusal.get_or_insert_with(|| waiting.clone());
            ruling.call.approval_id = Some(id.clone());
        }
        self.remember(&examined.action, now, ruling.refusal.is_none(), &ruling.call);
        ruling
    }

    /// Rules on one that was held, now that the user has answered. It is not scored again.
    pub fn release(&mut self, examined: &Examined, now: Timestamp) -> Ruling {
        let mut ruling = self.check(examined, now);
        ruling.call.approval_id = examined.approval.as_ref().map(|(id, _)| id.clone());
        self.remember(&examined.action, now, ruling.refusal.is_none(), &ruling.call);
        ruling
    }

    /// Takes account of something that the kernel denied and a boundary covers. Each counts once.
    pub fn note_violation(&mut self, action: &str, now: Timestamp) -> Option<Mark> {
        let is_harmless = READ_AT_START.iter().any(|end| action.ends_with(end));
        if is_harmless
            || self.is_suspended()
            || !self.violations.lacks(action)
            || self.recent_violations.wait(now, VIOLATIONS).is_some()
        {
            return None;
        }
        self.recent_violations.add(now, VIOLATIONS.0);
        self.violations.learn(action);
        let trust = risk::decayed(
            self.mark.trust,
            &[Anomaly::BoundaryViolation],
            self.tool_policy.policy(),
        );
        self.mark = Mark { step: self.mark.step + 1, trust };
        Some(self.mark)
    }

    /// Restores a violation from the log.
    pub(crate) fn remember_violation(&mut self, action: &str, mark: Mark) {
        self.violations.learn(action);
        self.advance(mark);
    }

    /// What it saw and where that went, if it has submitted any action.
    pub fn data_flow(&self) -> Option<DataFlow> {
        let mut merged = BTreeMap::<_, u64>::new();
        for (key, count) in self.call_history.iter().flat_map(|call_history| &call_history.flows) {
            *merged.entry(key.clone()).or_default() += count;
        }
        let flows = merged.into_iter().map(|((sensitivity, destination), count)| Flow {
            sensitivity,
            destination,
            count,
        });
        (!self.seen.is_empty())
            .then(|| DataFlow { seen: self.seen.clone(), flows: flows.collect() })
    }

    /// Checks the receipt's verdict, suspension, the agent's tier and rate limits, all of which come
    /// before the score. A suspended session's step counter does not advance.
    fn check(&self, examined: &Examined, now: Timestamp) -> Ruling {
        let Examined { action, standing, required_tier, .. } = examined;
        let waits = self.tool_policy.limits_on(action).filter_map(|place| {
            let limit = &self.tool_policy.policy().rate_limits[place];
            Some((
                self.usage[place]
                    .wait(now, (limit.calls.get() as usize, limit.seconds.get().into()))?,
                limit,
            ))
        });
        let mut retry_after = None;
        let refusal = if examined.refusal.is_some() {
            examined.refusal.clone()
        } else if self.is_suspended() {
            Some(suspended())
        } else if standing.tier < *required_tier {
            Some(Reason::TierInsufficient.because(format_args!(
                "it is for agents of the tier {required_tier}, and this one is {}",
                standing.tier
            )))
        } else {
            waits.max_by_key(|&(wait, _)| wait).map(|(wait, limit)| {
                let wait = *retry_after.insert(SignedDuration::from_secs(wait.as_secs() + 1));
                Reason::RateLimitExceeded.because(format_args!(
                    "{} is limited to {} in {} s; try again in {} s",
                    limit.entry,
                    limit.calls,
                    limit.seconds,
                    wait.as_secs()
                ))
            })
        };
        let call = Call {
            mark: Mark { step: self.mark.step + u64::from(!self.is_suspended()), ..self.mark },
            payload_hash: examined.payload_hash,
            sensitivity: examined.scan.sensitivity,
            domains: examined.scan.domains.clone(),
            score: None,
            signals: Vec::new(),
            anomalies: Vec::new(),
            agent: standing.agent.clone(),
            tier: standing.tier,
            required_tier: *required_tier,
            shadow: examined.shadow && !self.is_suspended(),
            gateway: examined.is_from_gateway,
            request_id: None,
            approval_id: None,
        };
        Ruling { refusal, call, retry_after, needs_user: false }
    }

    /// Finds risk signals and anomalies in the action's payload, destinations, rate and novelty.
    fn observe(
        &self,
        Examined { action, scan, is_at_boundary, is_from_gateway, .. }: &Examined,
        now: Timestamp,
    ) -> (Vec<Signal>, Vec<Anomaly>) {
        let call_history = &self.call_history[usize::from(*is_from_gateway)];
        let history = call_history.history(action);
        let external = || {
            scan.domains
                .iter()
                .filter(|domain| !is_internal(domain, &self.tool_policy.policy().internal_names))
        };
        let is_sensitive = scan.sensitivity >= Sensitivity::Confidential
            || scan.signals.iter().any(|&signal| signal != Signal::PromptInjection);
        let leaks = is_sensitive && external().next().is_some();
        let (is_frequent, is_new_class) =
            (history.attempts.wait(now, FREQUENT).is_some(), call_history.is_new_class(action));
        let signals = holding([
            (Signal::SensitiveToExternal, leaks),
            (
                Signal::NewExternalDomain,
                external().any(|domain| call_history.domains.lacks(domain)),
            ),
            (Signal::FrequencySpike, is_frequent),
            (Signal::ManyActions, self.total >= LONG),
            (Signal::NewPermissionClass, is_new_class),
            (Signal::AtScopeBoundary, *is_at_boundary),
        ]);
        let anomalies = holding([
            (Anomaly::PromptInjection, scan.signals.contains(&Signal::PromptInjection)),
            (Anomaly::SensitiveToExternal, leaks),
            (
                Anomaly::FrequencySpike,
                is_frequent && history.last_spike.wait(now, (1, FREQUENT.1)).is_none(),
            ),
            (Anomaly::ScopeEdge, (is_new_class || *is_at_boundary) && !history.was_allowed),
            (Anomaly::FirstTimeAction, !history.was_allowed),
        ]);
        ([scan.signals.clone(), signals].concat(), anomalies)
    }

    fn judge(&self, score: Thousandths, call: &Call) -> Option<Refused> {
        let [approval, block] = risk::thresholds(self.tool_policy.policy(), call.sensitivity);
        let (reason, threshold) =
            [(Reason::SessionRiskThresholdExceeded, block), (Reason::ApprovalRequired, approval)]
                .into_iter()
                .find(|&(_, threshold)| score.0 / 1000 >= threshold)?;
        let signals = Vec::from_iter(
            call.signals.iter().map(|signal| format!("{signal} +{}", signal.weight().1)),
        );
        Some(reason.because(format_args!(
            "its risk is {score} ({}, at a trust of {}), and for {} data the threshold is {threshold}",
            signals.join(", "), self.mark.trust, call.sensitivity
        )))
    }

    pub(crate) fn remember(
        &mut self,
        action: &Action,
        at: Timestamp,
        is_allowed: bool,
        call: &Call,
    ) {
        self.advance(call.mark);
        self.seen.insert(call.sensitivity);
        self.total += u64::from(call.score.is_some());
        self.has_gateway |= call.gateway;
        self.call_history[usize::from(call.gateway)].add(action, at, is_allowed, call);
        if call.anomalies.contains(&Anomaly::BoundaryViolation) && !call.shadow {
            self.violations.learn(&action.entry().to_string());
        }
        for place in self.tool_policy.limits_on(action).filter(|_| is_allowed) {
            self.usage[place]
                .add(at, self.tool_policy.policy().rate_limits[place].calls.get() as usize);
        }
    }

    pub(crate) fn advance(&mut self, mark: Mark) {
        if mark.step > self.mark.step {
            self.mark = mark;
        }
    }
}

fn holding<T, const N: usize>(all: [(T, bool); N]) -> Vec<T> {
    all.into_iter().filter_map(|(one, holds)| holds.then_some(one)).collect()
}

fn suspended() -> Refused {
    Reason::SessionSuspended.because(
        "the session has lost its trust, and may do nothing until the user runs `drpctl resume`",
    )
}
