//! An organization with approvers, and a passkey in software.

use std::collections::BTreeMap;

use drp_protocol::digest::Digest;
use drp_protocol::ep::verify::Trust;
use drp_protocol::ep::{
    Answer, Approvals, Attempt, Change, Class, Directory, Enforcement, Enrolment, Gates, Grant,
    Head, Key, Mandate, Opening, Policy, Proof, Request, Signoff, SoftwareKey, Step,
};
use drp_protocol::json;
use drp_protocol::keys::{SigningKey, random};
use drp_protocol::receipt::Scope;
use drp_protocol::signed::Signed;
use drp_protocol::version::V1;
use drp_protocol::webauthn::{Assertion, encode};
use jiff::{SignedDuration, Timestamp};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair as _};
use serde_json::{Value, json};

/// What the approvers' policy gates.
pub const GATED: &str = "file:///work/ledger:delete";

pub enum ApproverKey {
    Passkey(Box<EcdsaKeyPair>),
    Software(SoftwareKey),
}

impl ApproverKey {
    pub fn new(class: Class) -> Self {
        let (algorithm, random) = (&ECDSA_P256_SHA256_ASN1_SIGNING, SystemRandom::new());
        if class != Class::A {
            return Self::Software(SoftwareKey::parse(&SoftwareKey::generate().unwrap()).unwrap());
        }
        let der = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self::Passkey(Box::new(EcdsaKeyPair::from_pkcs8(algorithm, der.as_ref(), &random).unwrap()))
    }

    pub fn public(&self) -> Key {
        match self {
            Self::Passkey(key) => Key::P256(key.public_key().as_ref().to_vec()),
            Self::Software(key) => key.public(),
        }
    }

    pub fn prove(&self, digest: Digest) -> Proof {
        let key = match self {
            Self::Passkey(key) => key,
            Self::Software(key) => return Proof::Software(key.sign(digest)),
        };
        let client = json!({"type": "webauthn.get", "challenge": encode(digest.0), "origin": "http://localhost:1"});
        let (client, data) =
            (client.to_string(), [&Digest::of("localhost").0[..], &[5, 0, 0, 0, 1]].concat());
        let signature =
            key.sign(&SystemRandom::new(), &[&data[..], &Digest::of(&client).0].concat());
        Proof::Passkey(Assertion {
            authenticator_data: encode(data),
            client_data_json: encode(client),
            signature: encode(signature.unwrap()),
        })
    }
}

/// A key's id is its approver's name, with a `'` for a second key.
pub struct TestApprovers {
    pub key: SigningKey,
    pub policy: Policy,
    pub keys: BTreeMap<String, Enrolment>,
    pub log: SoftwareKey,
    pub now: Timestamp,
    private_keys: BTreeMap<String, ApproverKey>,
}

impl TestApprovers {
    /// Two of `one`, `two` and `three` must approve within 900 s. `clerk` and `temp` have no role.
    pub fn new(now: Timestamp) -> Self {
        let policy = json!({
            "version": "1", "policy_id": "ep:policy:test@v1", "roles": ["chief"], "required_approvals": 2,
            "window_seconds": 900, "rules": [{"id": "ledger", "entry": GATED}],
        });
        let mut approvers = Self {
            key: SigningKey::generate().unwrap(),
            policy: serde_json::from_value(policy).unwrap(),
            keys: BTreeMap::new(),
            log: SoftwareKey::parse(&SoftwareKey::generate().unwrap()).unwrap(),
            now,
            private_keys: BTreeMap::new(),
        };
        for (id, class) in
            [("one", Class::A), ("one'", Class::B), ("two", Class::B), ("three", Class::B)]
        {
            approvers.enrol(id, class, &["chief"]);
        }
        approvers.enrol("clerk", Class::B, &[]);
        approvers.enrol("temp", Class::B, &[]);
        approvers
    }

    pub fn enrol(&mut self, id: &str, class: Class, roles: &[&str]) {
        let private_key = ApproverKey::new(class);
        let entry = json!({"approver_id": id.trim_end_matches('\''), "public_key": private_key.public(), "key_class": class, "roles": roles});
        self.keys.insert(id.to_owned(), serde_json::from_value(entry).unwrap());
        self.private_keys.insert(id.to_owned(), private_key);
    }

    pub fn directory(&self) -> Directory {
        let head = Signed::new(Head::over(&self.keys, 1, self.now), &self.key).unwrap();
        Directory::new(self.key.public(), head, self.keys.clone()).unwrap()
    }

    pub fn approvals(&self) -> Approvals {
        Approvals {
            directory_key: self.key.public(),
            directory_sequence: 1,
            policies: vec![self.policy.clone().into()],
        }
    }

    pub fn trust(&self) -> Trust {
        Trust { log_public_key: Some(self.log.public()), ..Trust::of_directory(&self.key.public()) }
    }

    /// A request for [`GATED`].
    pub fn request(&self, delegation_id: Digest, session_id: &str) -> Request {
        let gates =
            Gates::of(&Scope { approvals: Some(self.approvals()), ..Scope::default() }).unwrap();
        let action = GATED.parse().unwrap();
        Request::new(Opening {
            action: &action,
            payload: None,
            gated: gates.gate(&action, None).unwrap(),
            attestation: Default::default(),
            enforcement: Enforcement::Standard,
            host: "host",
            delegation_id,
            session_id,
            directory: &self.directory(),
            previous: None,
            now: self.now,
            random: random().unwrap(),
        })
        .unwrap()
    }

    pub fn signoff(&self, key: &str, signed: &Value) -> Signoff {
        let digest = json::digest(signed);
        Signoff::new(digest, self.private_keys[key].prove(digest), key.to_owned(), self.now)
    }

    /// The answer of `key`, for the principal of the first mandate if there is one.
    pub fn answer(
        &self,
        request: &Request,
        key: &str,
        mandates: &[Mandate],
        is_denial: bool,
    ) -> Answer {
        let principal = mandates.first().map(|first| first.grant.principal.as_str());
        let context = request.context(&self.keys[key].approver_id, principal, is_denial).unwrap();
        Answer {
            version: V1,
            request_id: request.request_id.clone(),
            signoff: self.signoff(key, &context),
            context,
            mandates: mandates.to_vec(),
        }
    }

    /// For the role `chief` and an hour, unless `change` says otherwise.
    pub fn mandate(
        &self,
        principal: &str,
        delegate: &str,
        change: impl FnOnce(&mut Grant),
    ) -> Mandate {
        let mut grant = Grant {
            version: V1,
            principal: principal.to_owned(),
            delegate: delegate.to_owned(),
            roles: ["chief".to_owned()].into(),
            policy_ids: Default::default(),
            valid_from: self.now,
            valid_to: self.now + SignedDuration::from_hours(1),
        };
        change(&mut grant);
        Mandate { signoff: self.signoff(principal, &json::value(&grant)), grant }
    }

    /// Every step from the request to its commitment, and the Trust Receipt with no `log_proof`.
    pub fn commit(&self, request: &Request, answers: Vec<Answer>) -> (Vec<Step>, Value) {
        let (directory, mut attempts, mut steps) =
            (self.directory(), Vec::new(), vec![Attempt::open(request.clone())]);
        for answer in answers.into_iter().map(Some).chain([None]) {
            Attempt::take(&mut attempts, steps.last().unwrap());
            steps.push(
                match answer {
                    Some(answer) => attempts[0].answer(answer, &self.policy, &directory, self.now),
                    None => attempts[0].commit(&self.policy, &directory, self.now),
                }
                .unwrap(),
            );
        }
        let receipt = match &steps.last().unwrap().change {
            Change::Receipt(receipt) => receipt.clone(),
            _ => Value::Null,
        };
        (steps, receipt)
    }

    /// The same with the yes of `one` and `two`.
    pub fn approve(&self, request: &Request) -> (Vec<Step>, Value) {
        self.commit(request, ["one", "two"].map(|key| self.answer(request, key, &[], false)).into())
    }
}
