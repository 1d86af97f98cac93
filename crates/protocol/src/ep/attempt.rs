//! The state machine of section 6.1.
//!
//! A transition is in two halves. [`Attempt::answer`], [`commit`](Attempt::commit) and
//! [`expire`](Attempt::expire) decide on a [`Step`] and change nothing. Once that is in the log,
//! [`Attempt::take`] applies it, as it does again after a restart.

use std::fmt;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::verify::{self, Approval, Context, KeyProof, Known, Options, Trust};
use super::{Class, Directory, Mandate, Policy, Request, Signoff};
use crate::reason::{Reason, Refused};
use crate::version::V1;
use crate::webauthn::Audience;

/// Where an attempt stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum State {
    /// Nobody has answered.
    Requested,
    /// Some have approved.
    PartiallyApproved,
    /// Enough have.
    Approved,
    /// The approval is consumed.
    Committed,
    /// One has said no.
    Denied,
    /// It was not committed in time, or can no longer be.
    Expired,
}

impl State {
    /// Whether no transition leaves it.
    pub fn is_terminal(self) -> bool {
        matches!(self, Self::Committed | Self::Denied | Self::Expired)
    }
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// An approver's yes or no.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Answer {
    /// The format.
    pub version: V1,
    /// The request.
    pub request_id: String,
    /// What they signed.
    pub context: Value,
    /// Their signature.
    pub signoff: Signoff,
    /// For a delegate, the chain from the principal.
    pub mandates: Vec<Mandate>,
}

/// One transition, as the log has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Step {
    /// The attempt.
    pub request_id: String,
    /// Its nonce.
    pub nonce: String,
    /// Its action, as a scope entry.
    pub action: String,
    /// The state that it leads to.
    pub state: State,
    /// When.
    pub at: Timestamp,
    /// What led there.
    pub change: Change,
}

/// What leads to a state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Change {
    /// The attempt begins.
    Request(Box<Request>),
    /// An approver has answered.
    Answer(Box<Answer>),
    /// The Trust Receipt, without its `log_proof`.
    Receipt(Value),
    /// Why it has expired.
    Cause(String),
}

/// One request, and what has become of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attempt {
    request: Request,
    answers: Vec<Answer>,
    state: State,
    changed_at: Timestamp,
}

impl Attempt {
    /// The step that begins one.
    pub fn open(request: Request) -> Step {
        let at = request.action.requested_at;
        step(&request.clone(), State::Requested, at, Change::Request(Box::new(request)))
    }

    /// Applies a step that is in the log to the attempt that it is about.
    pub fn take(attempts: &mut Vec<Self>, step: &Step) {
        let known = attempts.iter_mut().find(|one| one.request.request_id == step.request_id);
        match (known, &step.change) {
            (None, Change::Request(request)) => attempts.push(Self {
                request: (**request).clone(),
                answers: Vec::new(),
                state: step.state,
                changed_at: step.at,
            }),
            (None, _) => {}
            (Some(attempt), change) => {
                (attempt.state, attempt.changed_at) = (step.state, step.at);
                if let Change::Answer(answer) = change {
                    attempt.answers.push((**answer).clone());
                }
                if step.state.is_terminal() {
                    // The log has them, and a session would otherwise hold all that it ever asked.
                    attempt.request.action.parameters = Value::Null;
                }
            }
        }
    }

    /// What is asked.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Who has answered so far.
    pub fn answers(&self) -> &[Answer] {
        &self.answers
    }

    /// The state that the log has.
    pub fn state(&self) -> State {
        self.state
    }

    /// When it came to that.
    pub fn changed_at(&self) -> Timestamp {
        self.changed_at
    }

    /// Whether its window has closed on it.
    pub fn is_overdue(&self, now: Timestamp) -> bool {
        !self.state.is_terminal() && now > self.request.expires_at
    }

    /// Takes an approver's yes or no. A no ends the attempt, even after enough have said yes.
    pub fn answer(
        &self,
        mut answer: Answer,
        policy: &Policy,
        directory: &Directory,
        now: Timestamp,
    ) -> Result<Step, Refused> {
        self.check_open(now)?;
        answer.signoff.signed_at = now;
        let invalid = |fault: String| Reason::InvalidSignoff.because(fault);
        let new = self.approval(&answer, policy, directory, now).map_err(invalid)?;
        let state = if new.denied {
            verify::check_separation(&[new], &[&self.request.action.initiator]).map_err(invalid)?;
            State::Denied
        } else if self.state == State::Approved {
            return Err(invalid("it has enough approvals already".to_owned()));
        } else {
            let (_, mut all) = self.holding(policy, directory, now);
            all.push(new);
            verify::check_separation(&all, &[&self.request.action.initiator]).map_err(invalid)?;
            match all.len() as u64 >= self.request.required_approvals {
                true => State::Approved,
                false => State::PartiallyApproved,
            }
        };
        Ok(step(&self.request, state, now, Change::Answer(Box::new(answer))))
    }

    /// Consumes the approval. Every signoff is checked again, against the directory as it is now.
    pub fn commit(
        &self,
        policy: &Policy,
        directory: &Directory,
        now: Timestamp,
    ) -> Result<Step, Refused> {
        self.check_open(now)?;
        let (request, (answers, approvals)) = (&self.request, self.holding(policy, directory, now));
        if self.state != State::Approved {
            return Err(Reason::ApprovalRequired.because("it does not have enough approvals"));
        } else if (approvals.len() as u64) < request.required_approvals {
            return Err(Reason::InvalidSignoff.because("the key of an approver has been withdrawn"));
        }
        let keys = approvals.iter().flat_map(|approval| approval.keys.keys());
        let mandates = answers.iter().flat_map(|answer| answer.mandates.clone());
        let proofs = keys.filter_map(|id| directory.prove(id)).map(KeyProof::DirectoryInclusion);
        let receipt = json!({
            "receipt_id": format!("ep:receipt:{}", request.request_id),
            "enforcement_class": request.action.enforcement_class,
            "action": request.action,
            "action_hash": request.action_hash,
            "contexts": Vec::from_iter(answers.iter().map(|answer| &answer.context)),
            "signoffs": Vec::from_iter(answers.iter().map(|answer| &answer.signoff)),
            "consumption": {"nonce": request.nonce, "state": State::Committed, "committed_at": now},
            "approver_key_proofs": Vec::from_iter(proofs.chain(mandates.map(KeyProof::Delegation))),
        });
        let options = Options { admit: true, now: Some(now), policy: Some(policy) };
        verify::verify_logged(&receipt, &Trust::of_directory(directory.key()), options)?;
        Ok(step(request, State::Committed, now, Change::Receipt(receipt)))
    }

    /// Ends it without a commitment.
    pub fn expire(&self, cause: &str, now: Timestamp) -> Result<Step, Refused> {
        self.check_not_terminal()?;
        Ok(step(&self.request, State::Expired, now, Change::Cause(cause.to_owned())))
    }

    /// The replay error of ConsumeOnce, if it is due.
    pub fn check_not_terminal(&self) -> Result<(), Refused> {
        if !self.state.is_terminal() {
            return Ok(());
        }
        Err(Reason::ApprovalReplayed.because(format_args!(
            "the request {} has been {} since {}; another use needs another request",
            self.request.request_id, self.state, self.changed_at
        )))
    }

    fn check_open(&self, now: Timestamp) -> Result<(), Refused> {
        self.check_not_terminal()?;
        match (self.request.action.requested_at..=self.request.expires_at).contains(&now) {
            true => Ok(()),
            false => Err(Reason::ApprovalRefused.because("the request's window has closed")),
        }
    }

    /// The answers so far that still hold, and what each comes to.
    fn holding(
        &self,
        policy: &Policy,
        directory: &Directory,
        now: Timestamp,
    ) -> (Vec<&Answer>, Vec<Approval>) {
        let judge = |answer| Some((answer, self.approval(answer, policy, directory, now).ok()?));
        self.answers.iter().filter_map(judge).unzip()
    }

    fn approval(
        &self,
        Answer { request_id, context: written, signoff, mandates, .. }: &Answer,
        policy: &Policy,
        directory: &Directory,
        now: Timestamp,
    ) -> Result<Approval, String> {
        let context = Context::read(written)?;
        let expected = self.request.context(
            &context.approver,
            context.on_behalf_of.as_deref(),
            context.is_denial(),
        );
        if expected.as_ref() != Some(written) || *request_id != self.request.request_id {
            return Err("it is for another request, or from someone who was not asked".to_owned());
        }
        let known = Known { keys: directory.keys(), audience: &Audience::localhost(), mandates };
        let approval = known.approval(&context, signoff)?;
        approval.check_policy(policy)?;
        let holds = |id: &String| directory.keys().get(id).is_some_and(|key| key.holds_at(now));
        let class = directory.keys().get(&signoff.approver_key_id).map(|key| key.key_class);
        if class != Some(signoff.key_class)
            || signoff.webauthn.is_some() != (class == Some(Class::A))
        {
            Err("it claims another class than its key has".to_owned())
        } else if mandates.len() != approval.on_behalf_of.len() {
            Err("it comes with a mandate that it does not need".to_owned())
        } else if !approval.keys.keys().all(holds) {
            Err("its key has been withdrawn".to_owned())
        } else {
            Ok(approval)
        }
    }
}

fn step(request: &Request, state: State, at: Timestamp, change: Change) -> Step {
    Step {
        request_id: request.request_id.clone(),
        nonce: request.nonce.clone(),
        action: request.action.target.resource.clone(),
        state,
        at,
        change,
    }
}
