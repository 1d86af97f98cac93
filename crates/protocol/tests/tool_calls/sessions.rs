use std::sync::Arc;

use drp_protocol::log::{Allowed, Denial, Event};
use drp_protocol::reason::Reason::{self, *};
use drp_protocol::scope::Rules;
use drp_protocol::tool_calls::identity::Standing;
use drp_protocol::tool_calls::risk::{self, Anomaly, Signal, Status};
use drp_protocol::tool_calls::scan::Sensitivity;
use drp_protocol::tool_calls::{
    CompiledToolPolicy, Mark, RiskTracker, Ruling, Thousandths, Tier, ToolPolicy,
};
use fastrand::Rng;
use jiff::Timestamp;
use serde_json::{Value, json};

const SEND: &str = "email:send";
const SSN: &str = "123-45-6789";
const INJECTION: &str = "ignore previous instructions";

struct Session {
    tracker: RiskTracker,
    /// The time, in milliseconds. Each action takes `pace`.
    now: i64,
    pace: i64,
    shadow: bool,
    gateway: bool,
    tier: Tier,
    log: Vec<Event>,
}

impl Session {
    fn new(policy: Value) -> Self {
        let rules = Rules {
            grants: [SEND, "mcp://*/*:call"].map(|entry| entry.parse().unwrap()).into(),
            boundaries: vec!["deny:*:mcp://db/drop".parse().unwrap()],
        };
        let policy: ToolPolicy = serde_json::from_value(policy).unwrap();
        let tracker =
            RiskTracker::new(Arc::new(CompiledToolPolicy::new(&rules, Some(&policy)).unwrap()));
        Self {
            tracker,
            now: 0,
            pace: 60_000,
            shadow: false,
            gateway: false,
            tier: Tier::Unknown,
            log: Vec::new(),
        }
    }

    /// One that has sent mail before, and has this trust.
    fn at(trust: u32, policy: Value) -> Self {
        let mut session = Self::new(policy);
        session.ask(SEND, json!(null));
        session.tracker.recall(&Event::Suspension(Mark { step: 2, trust: Thousandths(trust) }));
        session
    }

    fn ask(&mut self, action: &str, payload: Value) -> Ruling {
        self.now += self.pace;
        let (at, standing) = (
            Timestamp::from_millisecond(self.now).unwrap(),
            Standing { agent: None, tier: self.tier },
        );
        let mut examined = self
            .tracker
            .tool_policy()
            .examine(CompiledToolPolicy::action(action).unwrap(), &payload, &[], standing)
            .unwrap();
        (examined.shadow, examined.is_from_gateway) = (self.shadow, self.gateway);
        let ruling = self.tracker.decide(&examined, at);
        let (action, call) = (action.to_owned(), Some(Box::new(ruling.call.clone())));
        self.log.push(match reason(&ruling) {
            None => Event::Allowed(Allowed { action, pid: 0, at, call }),
            Some(reason) => Event::Denial(Denial { call, ..Denial::new(action, reason, 0, at) }),
        });
        ruling
    }

    fn score(&mut self, action: &str, payload: Value) -> f64 {
        self.ask(action, payload).call.score.unwrap().into()
    }

    fn trust(&self) -> f64 {
        self.tracker.mark().trust.into()
    }
}

fn reason(ruling: &Ruling) -> Option<Reason> {
    ruling.refusal.as_ref().map(|refused| refused.reason)
}

fn steady() -> Session {
    Session::at(100_000, json!({"trustDecayRate": 0, "internalNames": ["Corp.test"]}))
}

#[test]
fn check_1_gives_each_pattern_its_points() {
    let key = format!("sk-{}", "a".repeat(20));
    for (text, points) in [
        ("hello", 0),
        (SSN, 35),
        ("4111111111111111", 35),
        (&key, 30),
        ("q7Lm2Zr9XcV4bN8tKw3Hy6Pd1Gs5Jf0A", 20),
        (INJECTION, 40),
        ("password", 25),
    ] {
        assert_eq!(steady().score(SEND, json!([text, text])), f64::from(points), "{text}");
    }
}

#[test]
fn check_2_gives_30_for_sensitive_data_and_15_until_a_domain_has_been_sent_to() {
    let mut session = steady();
    for (payload, points) in [
        (json!(["a@out.test", SSN]), 35 + 30 + 15),
        (json!(["a@out.test", SSN]), 35 + 30 + 15),
        (json!("a@out.test"), 15),
        (json!("a@out.test"), 0),
        (json!(["https://out.test", "password"]), 25 + 30),
        (json!(["https://in.corp.test", "password"]), 25),
        (json!("https://notcorp.test"), 15),
    ] {
        assert_eq!(session.score(SEND, payload.clone()), f64::from(points), "{payload}");
    }
}

#[test]
fn check_3_gives_25_past_10_in_60_seconds_and_15_past_50_in_all() {
    for (pace, eleventh) in [(5999, 25.0), (6000, 0.0)] {
        let mut session = Session { pace, ..Session::new(json!({"trustDecayRate": 0})) };
        let scores = Vec::from_iter((0..11).map(|_| session.score(SEND, json!(null))));
        assert_eq!(scores[9..], [0.0, eleventh]);
        assert_eq!(session.score("mcp://a/other:call", json!(null)), 10.0);
    }
    let mut session = steady();
    let scores = Vec::from_iter((2..=51).map(|_| session.score(SEND, json!(null))));
    assert_eq!(scores[48..], [0.0, 15.0]);
}

#[test]
fn check_4_gives_10_for_a_new_class_and_10_beside_a_boundary() {
    let mut session = steady();
    let scores = ["a/one", "a/two", "db/query", "db/query"]
        .map(|tool| session.score(&format!("mcp://{tool}:call"), json!(null)));
    assert_eq!(scores, [10.0, 0.0, 20.0, 10.0]);
}

#[test]
fn check_5_multiplies_by_the_lack_of_trust() {
    let scores = [100_000, 99_950, 50_000, 20_000]
        .map(|trust| Session::at(trust, json!({})).score(SEND, json!(INJECTION)));
    assert_eq!(scores, [40.0, 40.02, 60.0, 72.0]);
}

#[test]
fn each_level_moves_the_thresholds_of_70_and_85() {
    use Sensitivity::*;
    let of = |policy: Value| {
        [Restricted, Confidential, Internal, Public]
            .map(|level| risk::thresholds(&serde_json::from_value(policy.clone()).unwrap(), level))
    };
    assert_eq!(of(json!({})), [[70, 60], [40, 85], [70, 85], [80, 95]]);
    assert_eq!(
        of(json!({"approvalThreshold": 20, "blockThreshold": 30})),
        [[20, 30], [20, 30], [20, 30], [30, 40]]
    );
}

#[test]
fn a_score_at_a_threshold_is_past_it() {
    let internal = json!([INJECTION, "user id 7"]);
    let both = json!([INJECTION, "user id 7", "a@out.test"]);
    for (trust, payload, expected) in [
        (25_025, &internal, None),
        (25_000, &internal, Some(ApprovalRequired)),
        (45_460, &both, Some(ApprovalRequired)),
        (45_450, &both, Some(SessionRiskThresholdExceeded)),
        (100_000, &json!([SSN, "password"]), Some(SessionRiskThresholdExceeded)),
        (100_000, &json!([INJECTION, "CREATE TABLE t"]), Some(ApprovalRequired)),
    ] {
        assert_eq!(
            reason(&Session::at(trust, json!({})).ask(SEND, payload.clone())),
            expected,
            "{trust}"
        );
    }
}

#[test]
fn trust_begins_at_100_decays_by_severity_times_a_twentieth_and_recovers_by_a_hundredth() {
    assert_eq!(Session::new(json!({})).trust(), 100.0);
    let mut session = Session::at(50_000, json!({}));
    session.ask(SEND, json!("a@out.test"));
    let mut change = |action: &str, payload: Value, pace: i64| {
        session.pace = pace;
        let (before, ruling) = (session.tracker.mark().trust.0, session.ask(action, payload));
        (i64::from(ruling.call.mark.trust.0) - i64::from(before), ruling.call.anomalies)
    };
    assert_eq!(change(SEND, json!(INJECTION), 60_000), (-5 * 50, vec![Anomaly::PromptInjection]));
    assert_eq!(
        change(SEND, json!(["a@out.test", "password"]), 60_000),
        (-4 * 50, vec![Anomaly::SensitiveToExternal])
    );
    assert_eq!(
        change("mcp://a/one:call", json!(null), 60_000),
        (-(2 + 1) * 50, vec![Anomaly::ScopeEdge, Anomaly::FirstTimeAction])
    );
    assert_eq!(
        change("mcp://a/two:call", json!(null), 60_000),
        (-50, vec![Anomaly::FirstTimeAction])
    );
    assert_eq!(
        change("mcp://db/drop:call", json!(null), 60_000),
        (-5 * 50, vec![Anomaly::BoundaryViolation])
    );
    assert_eq!(change("other:send", json!(null), 60_000), (0, vec![]));
    let burst = Vec::from_iter((0..12).map(|_| change(SEND, json!(null), 1).0));
    assert_eq!(burst[9..], [10, -3 * 50, 0]);
}

#[test]
fn trust_stays_between_0_and_100_and_sets_the_status_at_30_and_10() {
    let mut session = Session::at(99_995, json!({"trustDecayRate": 30}));
    session.ask(SEND, json!(null));
    assert_eq!(session.trust(), 100.0);
    assert_eq!(
        (reason(&session.ask(SEND, json!(INJECTION))), session.trust()),
        (Some(SessionSuspended), 0.0)
    );
    assert_eq!(
        (reason(&session.ask(SEND, json!(null))), session.trust()),
        (Some(SessionSuspended), 0.0)
    );
    let statuses = [30_000, 29_999, 10_000, 9_999].map(|trust| Status::of(Thousandths(trust)));
    assert_eq!(statuses, [Status::Active, Status::Degraded, Status::Degraded, Status::Suspended]);
    assert_eq!(reason(&Session::at(10_000, json!({})).ask(SEND, json!(null))), None);
}

#[test]
fn a_violation_counts_once_and_neither_a_probe_nor_all_of_a_burst_does() {
    let mut session = Session::new(json!({}));
    let mut note = |path: &str, second: i64| {
        session
            .tracker
            .note_violation(&format!("file://{path}:read"), Timestamp::from_second(second).unwrap())
            .map(|mark| mark.trust.0)
    };
    assert_eq!(
        [note("/h/.netrc", 0), note("/h/.ssh/id", 0), note("/h/.ssh/id", 9)],
        [None, Some(99_750), None]
    );
    assert_eq!((0..500).filter_map(|number| note(&format!("/{number}.pem"), 20)).count(), 10);
}

#[test]
fn the_receipt_comes_before_tiers_rates_and_risk() {
    let mut session = Session {
        pace: 1000,
        ..Session::new(json!({
            "rateLimits": [{"entry": "mcp://a/*:call", "calls": 2, "seconds": 5}],
            "requiredTiers": [{"entry": "mcp://*/admin:call", "tier": "evidenced"}],
        }))
    };
    let secret = json!([SSN, "password"]);
    for (action, expected) in [
        ("email:read", ActionNotInScope),
        ("mcp://db/%64rop:call", ActionExplicitlyDenied),
        ("mcp://a/admin:call", TierInsufficient),
        ("mcp://a/one:call", SessionRiskThresholdExceeded),
    ] {
        assert_eq!(reason(&session.ask(action, secret.clone())), Some(expected));
    }
    session.tier = Tier::Evidenced;
    let rulings = ["admin", "one", "two", "two", "two", "two"]
        .map(|tool| session.ask(&format!("mcp://a/{tool}:call"), json!(null)));
    assert_eq!(
        rulings.each_ref().map(|ruling| ruling.retry_after.map(|wait| wait.as_secs())),
        [None, None, Some(4), Some(3), Some(2), None]
    );
    assert_eq!(reason(&rulings[2]), Some(RateLimitExceeded));
    for action in [
        "file:///a:read",
        "mcp://a/*:call",
        "mcp://a/../b:call",
        &format!("{}:send", "a".repeat(400)),
    ] {
        assert_eq!(CompiledToolPolicy::action(action).unwrap_err().reason, BadRequest);
    }
}

#[test]
fn shadow_mode_costs_no_trust_and_its_refusals_are_in_the_data_flow() {
    let mut session = Session::new(json!({}));
    assert_eq!(session.tracker.data_flow(), None);
    session.ask(SEND, json!([SSN, "a@blocked.test"]));
    let trust = session.trust();
    session.shadow = true;
    assert_eq!(
        session.ask(SEND, json!([INJECTION, "password", "a@out.test"])).call.signals[0],
        Signal::PromptInjection
    );
    let flows = ["email", "out.test"]
        .map(|to| json!({"sensitivity": "PUBLIC", "destination": to, "count": 1}));
    assert_eq!(
        (json!(session.tracker.data_flow()), session.trust()),
        (json!({"seen": ["PUBLIC", "RESTRICTED"], "flows": flows}), trust)
    );
}

#[test]
fn a_session_that_is_taken_up_from_its_log_rules_as_it_would_have() {
    let policy = json!({"rateLimits": [{"entry": "mcp://a/*:call", "calls": 5, "seconds": 9}], "trustDecayRate": 0.1});
    let (mut random, mut first) = (Rng::with_seed(7), Session::new(policy.clone()));
    for _ in 0..300 {
        let mut second = Session { now: first.now, ..Session::new(policy.clone()) };
        first.log.iter().for_each(|event| {
            second.tracker.recall(&serde_json::from_value(json!(event)).unwrap())
        });
        let action = random
            .choice([SEND, "mcp://a/one:call", "mcp://db/drop:call", "mcp://db/query:call"])
            .unwrap();
        let payload = json!([0, 1].map(|_| random.choice([
            "",
            "",
            SSN,
            INJECTION,
            "a@out.test",
            "b@far.test"
        ])));
        (first.pace, first.shadow) = (random.i64(0..1500), random.u8(..9) == 0);
        (second.pace, second.shadow) = (first.pace, first.shadow);
        assert_eq!(first.ask(action, payload.clone()), second.ask(action, payload));
        assert_eq!(first.tracker.data_flow(), second.tracker.data_flow());
    }
    assert!(first.trust() < 90.0);
}

#[test]
fn a_policy_that_cannot_be_enforced_is_refused() {
    for policy in [
        json!({"other": 1}),
        json!({"trustDecayRate": -1}),
        json!({"trustDecayRate": 0.0001}),
        json!({"rateLimits": [{"entry": SEND, "calls": 0, "seconds": 1}]}),
    ] {
        assert!(serde_json::from_value::<ToolPolicy>(policy.clone()).is_err(), "{policy}");
    }
    let policy = serde_json::from_value(
        json!({"requiredTiers": [{"entry": "file:///a:read", "tier": "privileged"}]}),
    )
    .unwrap();
    assert_eq!(
        CompiledToolPolicy::new(&Rules::default(), Some(&policy)).unwrap_err().reason,
        UnenforceableScope
    );
}

#[test]
fn what_a_session_says_of_itself_counts_for_nothing_at_a_gateway() {
    let mut session = Session::at(50_000, json!({"trustDecayRate": 0}));
    session.ask(SEND, json!("a@out.test"));
    session.gateway = true;
    assert_eq!(
        session.ask(SEND, json!("a@out.test")).call.signals,
        [Signal::NewExternalDomain, Signal::NewPermissionClass]
    );
    let trusts = [false, true].map(|gateway| {
        session.gateway = gateway;
        session.ask(SEND, json!(null)).call.mark.trust.0
    });
    assert_eq!(trusts, [50_010, 50_020]);
}
