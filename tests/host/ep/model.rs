//! The five invariants of section 6.1, checked over every order in which answers, commitments,
//! expiry, time and crashes can come. The transitions are those of the product, with real signatures.

use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};

use drp_protocol::ep::{Answer, Attempt, Change, Class, Directory, Policy, Request, State, Step};
use drp_protocol::json;
use jiff::SignedDuration;
use serde_json::json;
use stateright::{Checker as _, Model, Property};

const INITIATOR: &str = "ep:entity:drp-session-s";

struct Orchestrator {
    request: Request,
    policy: Policy,
    directory: Directory,
    /// What anyone could present, honest or not.
    answers: Vec<Answer>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Input {
    Answer(usize),
    Commit,
    Expire,
    /// The window closes, or the clock is set back into it.
    Clock,
}

/// When the daemon dies and is started again.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Crash {
    Never,
    /// The step is on the disk, and has not been acted on.
    AfterWrite,
    AfterActing,
}

#[derive(Clone, Debug, PartialEq)]
struct World {
    log: Vec<Step>,
    memory: Vec<Attempt>,
    is_late: bool,
    /// How often the action has been let through.
    released: u8,
}

impl Hash for World {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let inputs = self.log.iter().map(|step| match &step.change {
            Change::Answer(answer) => (step.state, step.at, answer.signoff.signature.as_str()),
            _ => (step.state, step.at, ""),
        });
        (Vec::from_iter(inputs), self.memory[0].state(), self.is_late, self.released).hash(hasher);
    }
}

impl World {
    fn answers(&self) -> impl Iterator<Item = &Answer> {
        self.log.iter().filter_map(|step| match &step.change {
            Change::Answer(answer) => Some(&**answer),
            _ => None,
        })
    }

    fn count(&self, is_counted: fn(State) -> bool) -> usize {
        self.log.iter().filter(|step| is_counted(step.state)).count()
    }
}

fn replay(log: &[Step]) -> Vec<Attempt> {
    let mut memory = Vec::new();
    let stored = log.iter().map(|step| serde_json::from_value(json::value(step)).unwrap());
    stored.for_each(|step| Attempt::take(&mut memory, &step));
    memory
}

impl Model for Orchestrator {
    type State = World;
    type Action = (Input, Crash);

    fn init_states(&self) -> Vec<World> {
        let log = vec![Attempt::open(self.request.clone())];
        vec![World { memory: replay(&log), log, is_late: false, released: 0 }]
    }

    fn actions(&self, _: &World, actions: &mut Vec<Self::Action>) {
        for input in (0..self.answers.len()).map(Input::Answer).chain([
            Input::Commit,
            Input::Expire,
            Input::Clock,
        ]) {
            actions.extend(
                [Crash::Never, Crash::AfterWrite, Crash::AfterActing].map(|crash| (input, crash)),
            );
        }
    }

    fn next_state(&self, world: &World, (input, crash): Self::Action) -> Option<World> {
        let now = self.request.expires_at + SignedDuration::from_secs(world.is_late.into());
        let attempt = &world.memory[0];
        let step = match input {
            Input::Answer(which) => {
                attempt.answer(self.answers[which].clone(), &self.policy, &self.directory, now)
            }
            Input::Commit => attempt.commit(&self.policy, &self.directory, now),
            Input::Expire => attempt.expire("it was withdrawn", now),
            Input::Clock => return Some(World { is_late: !world.is_late, ..world.clone() }),
        };
        let (step, mut next) = (step.ok()?, world.clone());
        next.log.push(step.clone());
        if crash != Crash::AfterWrite {
            Attempt::take(&mut next.memory, &step);
            next.released += u8::from(input == Input::Commit);
        }
        if crash != Crash::Never {
            next.memory = replay(&next.log);
        }
        Some(next)
    }

    /// A fault that lets the log grow without end is then found, and not searched for ever.
    fn within_boundary(&self, world: &World) -> bool {
        world.log.len() <= 8
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always("ConsumeOnce", |_, world: &World| {
                world.count(State::is_terminal) <= 1 && world.released <= 1
            }),
            Property::always("BindingMatch", |model: &Self, world: &World| {
                world.answers().all(|Answer { context, signoff, .. }| {
                    signoff.context_hash == json::digest(context)
                        && context["action_hash"]
                            == json!(json::digest(&json::value(&model.request.action)))
                        && context["nonce"] == model.request.nonce
                        && context["policy_hash"] == json!(model.policy.digest())
                        && signoff
                            .verify(
                                &model.directory.keys()[&signoff.approver_key_id],
                                &Default::default(),
                            )
                            .is_ok()
                })
            }),
            Property::always("TerminalIrreversibility", |_, world: &World| {
                let (last, earlier) = world.log.split_last().unwrap();
                earlier.iter().all(|step| !step.state.is_terminal())
                    && world.memory[0].state() == last.state
            }),
            Property::always("SelfApprovalImpossible", |_, world: &World| {
                let yeses =
                    world.answers().filter(|answer| answer.context.get("decision").is_none());
                let names = yeses.flat_map(|answer| {
                    ["approver", "on_behalf_of"].map(|name| answer.context[name].as_str())
                });
                let mut seen = BTreeSet::from([INITIATOR]);
                names.flatten().all(|name| seen.insert(name))
            }),
            Property::always("NoBypassWrite", |model: &Self, world: &World| {
                use State::{Approved, Committed, PartiallyApproved, Requested};
                let is_whole =
                    world.log.iter().map(|step| step.state).eq([
                        Requested,
                        PartiallyApproved,
                        Approved,
                        Committed,
                    ]) && world.log.iter().all(|step| step.at <= model.request.expires_at)
                        && world.answers().all(|answer| answer.context.get("decision").is_none());
                is_whole || (world.released == 0 && world.count(|state| state == Committed) == 0)
            }),
            Property::sometimes("released", |_, world: &World| world.released == 1),
            Property::sometimes("lost in a crash", |_, world: &World| {
                world.memory[0].state() == State::Committed && world.released == 0
            }),
            Property::sometimes("denied when approved", |_, world: &World| {
                world.count(|state| matches!(state, State::Approved | State::Denied)) == 2
            }),
            Property::sometimes("signed by a delegate", |_, world: &World| {
                world.released == 1 && world.answers().any(|answer| !answer.mandates.is_empty())
            }),
        ]
    }
}

#[test]
fn the_five_invariants_hold_in_every_reachable_state() {
    let mut approvers = crate::test_approvers();
    approvers.enrol(INITIATOR, Class::B, &["chief"]);
    let (mut request, rival) = (crate::request(&approvers), crate::request(&approvers));
    // An orchestrator that offers the initiator a seat must get no further.
    request.approvers.push(INITIATOR.to_owned());

    let yes = |key: &str| approvers.answer(&request, key, &[], false);
    let mut answers = Vec::from(["one", "one'", "two", "three", INITIATOR].map(yes));
    for (principal, delegate) in
        [("one", "clerk"), ("two", "one"), (INITIATOR, "clerk"), ("three", INITIATOR)]
    {
        answers.push(approvers.answer(
            &request,
            delegate,
            &[approvers.mandate(principal, delegate, |_| ())],
            false,
        ));
    }
    let (no, foreign) = (
        approvers.answer(&request, "three", &[], true),
        approvers.answer(&rival, "two", &[], false),
    );
    let mut transplanted = yes("two");
    transplanted.signoff.signature.clone_from(&foreign.signoff.signature);
    answers.extend([
        Answer { request_id: request.request_id.clone(), ..foreign.clone() },
        Answer { signoff: foreign.signoff, ..yes("two") },
        Answer { signoff: no.signoff.clone(), ..yes("three") },
        transplanted,
        no,
    ]);

    let model = Orchestrator {
        request,
        policy: approvers.policy.clone(),
        directory: approvers.directory(),
        answers,
    };
    let checker = model.checker().spawn_bfs().join();
    checker.assert_properties();
    assert!(
        checker.is_done() && checker.unique_state_count() > 200,
        "{}",
        checker.unique_state_count()
    );
}
