//! Writes a log as a daemon would, through the same code, but of whatever it is told has happened.
//! So it can also be a host that lies.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use drp_ledger::bundle::verify::Trust;
use drp_ledger::bundle::{HostKeys, Request, Subject};
use drp_ledger::checkpoint::LogKey;
use drp_ledger::{
    Attestation, Circumstances, DAEMON_KEY_FILE, LOG_FILE, LOG_KEY_FILE, Ledger, NewEntry,
    SessionSigner, Submitter,
};
use drp_protocol::acta::keyring::Keyring;
use drp_protocol::acta::keys::Algorithm;
use drp_protocol::acta::manifest;
use drp_protocol::digest::Digest;
use drp_protocol::enforcer::EnforcerKind;
use drp_protocol::json;
use drp_protocol::keys::{SigningKey, random};
use drp_protocol::log::{
    Acknowledgement, Allowed, Cause, Denial, Ending, Entry, Event, TimeStatus,
};
use drp_protocol::model::{Changes, Commitment, Committed, Evidence, State, UpdatePolicy};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::{Limits, Receipt, Scope, Terms, TimeWindow, sign_body};
use drp_protocol::revocation::Revocation;
use drp_protocol::signed::Signed;
use drp_protocol::token::{self, Launch, Token};
use drp_protocol::verify::{Facts, verify_logged};
use drp_protocol::version::V1;
use drp_tee::binding::{Binding, Measurement, NO_MODEL};
use drp_tee::simulated::{PLATFORM, Simulator};
use drp_tee::{Quote, snp};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use crate::{Chip, Patches, Tsa};

pub struct Host {
    /// It holds the log and its keys, and `signer.pub` and `host.json` for an auditor.
    pub directory: PathBuf,
    pub log: Ledger,
    pub user: SigningKey,
    /// The Unix user who acts.
    pub uid: u32,
    /// What its tokens and entries name.
    pub enforcer: EnforcerKind,
    pub keyring: Keyring,
    pub tsa: Option<Arc<Tsa>>,
    /// How far its clock is ahead.
    pub skew: SignedDuration,
    pub acknowledgement: Option<Acknowledgement>,
    pub manifests: Vec<Value>,
    pub log_key: LogKey,
    /// What makes its quotes in place of the simulator, and what that changes in each report.
    pub chip: Option<Arc<Chip>>,
    pub report_changes: Patches<'static>,
    /// What its launches say of the model.
    pub model: Option<Evidence>,
    pub daemon_key: SigningKey,
    simulator: Simulator,
}

/// A session.
pub struct Run {
    pub id: String,
    pub signer: Arc<SessionSigner>,
    /// What its end will say.
    pub ending: Ending,
}

impl Host {
    pub const VERIFIER_HASH: &str =
        "1111111111111111111111111111111111111111111111111111111111111111";

    /// A host with new keys, on the log in `directory` if there is one.
    pub fn new(directory: &Path, tsa: Option<Arc<Tsa>>) -> Self {
        let host = Self {
            directory: directory.to_owned(),
            log: Ledger::open(&directory.join(LOG_FILE)).unwrap(),
            user: SigningKey::generate().unwrap(),
            uid: 1000,
            enforcer: EnforcerKind::Bpf,
            keyring: Keyring::generate(Algorithm::EdDsa).unwrap(),
            tsa,
            skew: SignedDuration::ZERO,
            acknowledgement: None,
            manifests: Vec::new(),
            chip: None,
            report_changes: &[],
            model: None,
            log_key: LogKey::generate().unwrap(),
            daemon_key: SigningKey::generate().unwrap(),
            simulator: Simulator::new(&Simulator::generate_key().unwrap()).unwrap(),
        };
        host.save_keys();
        host
    }

    fn save_keys(&self) {
        let save = |name: &str, text: &str| fs::write(self.directory.join(name), text).unwrap();
        save(DAEMON_KEY_FILE, &self.daemon_key.to_pem().unwrap());
        save(LOG_KEY_FILE, &json::value(&self.log_key).to_string());
        save("signer.pub", &json::value(self.user.public()).to_string());
        save("host.json", &json::value(self.trust().host).to_string());
    }

    pub fn trust(&self) -> Trust {
        let host = HostKeys {
            version: V1,
            daemon_key: self.daemon_key.public(),
            log_key: self.log_key.verifier().clone(),
            simulator_key: self.simulator.public_key(),
            acta: self.keyring.public(),
        };
        let authorities = self.tsa.as_ref().map(|tsa| tsa.trusted());
        let quotes = self.chip.as_ref().map(|chip| chip.verifier()).unwrap_or_default();
        Trust { signer: self.user.public(), host, authorities, mrenclave: None, quotes }
    }

    pub fn platform(&self) -> &'static str {
        self.chip.as_ref().map_or(PLATFORM, |_| snp::PLATFORM)
    }

    pub fn mrenclave(&self) -> String {
        let model_hash = &self.model.as_ref().map_or(NO_MODEL.to_owned(), Evidence::model_hash);
        Measurement { platform: self.platform(), verifier_hash: Self::VERIFIER_HASH, model_hash }
            .mrenclave()
    }

    fn quote(&self, report_data: [u8; 64]) -> Quote {
        match &self.chip {
            Some(chip) => chip.quote(&report_data, self.report_changes),
            None => Quote::Simulated(self.simulator.quote(&report_data).unwrap()),
        }
    }

    pub fn attest(&self, nonce: &[u8]) -> Attestation {
        let (keys, mrenclave) = (self.trust().host, self.mrenclave());
        Attestation {
            quote: self.quote(Attestation::report_data(&keys, &mrenclave, nonce)),
            keys,
            platform: self.platform().to_owned(),
            verifier_hash: Self::VERIFIER_HASH.to_owned(),
            mrenclave,
            nonce: nonce.to_vec(),
        }
    }

    /// Quotes a commitment that `operator` signs.
    pub fn commit(&self, receipt: &Receipt, model: State, operator: &SigningKey) -> Evidence {
        let body = Commitment::new(receipt.id(), model, UpdatePolicy::Reauthorize, self.now());
        let commitment = Signed::new(body, operator).unwrap();
        let binding = Binding::Commitment {
            commitment: commitment.digest(),
            daemon_key: self.daemon_key.public().thumbprint(),
        };
        let quote = json::value(self.quote(binding.report_data()));
        Evidence {
            committed: Committed { commitment, quote, quoted_at: self.now() },
            reauthorization: None,
        }
    }

    pub fn now(&self) -> Timestamp {
        Timestamp::now() + self.skew
    }

    fn time_status(&self) -> TimeStatus {
        self.tsa.as_ref().map_or(TimeStatus::UnverifiedTimestamp, |_| TimeStatus::VerifiedTimestamp)
    }

    fn circumstances(&self) -> Circumstances<'_> {
        Circumstances {
            platform: self.platform(),
            enforcer: self.enforcer,
            now: self.now(),
            time_status: self.time_status(),
            acknowledgement: self.acknowledgement.as_ref(),
            daemon_key: &self.daemon_key,
        }
    }

    pub fn rotate(&mut self, algorithm: Algorithm) {
        self.keyring = self.keyring.rotated(algorithm, self.now()).unwrap();
        self.save_keys();
    }

    pub fn try_append(&self, entries: Vec<NewEntry>) -> Result<Vec<Entry>, drp_ledger::Error> {
        self.log.append(entries, &self.circumstances(), &self.keyring)
    }

    /// Returns the entry's position.
    pub fn append(&self, entry: NewEntry) -> u64 {
        self.try_append(vec![entry]).unwrap()[0].sequence
    }

    fn submit(&self, receipt: &Receipt, signed: &Value, event: Event) {
        let stamp = self.tsa.as_ref().map(|tsa| tsa.stamp(&json::canonical(signed)));
        let submitter = Submitter::User { key: self.user.public().thumbprint(), stamp };
        self.append(NewEntry {
            delegation_id: Some(receipt.id()),
            submitter,
            uid: self.uid,
            event,
        });
    }

    /// Signs and anchors a receipt for the next hour. It grants `/work` and one host, but no `.env`.
    pub fn issue(&self, instructions: &str) -> Receipt {
        self.issue_with(|terms| terms.instructions = instructions.to_owned())
    }

    pub fn issue_with(&self, change: impl FnOnce(&mut Terms)) -> Receipt {
        let (not_before, texts) =
            (self.now(), |texts: &[&str]| texts.iter().map(|&text| text.into()).collect());
        let mut terms = Terms {
            scope: Scope {
                reads: texts(&["file:///work/**:read"]),
                writes: texts(&[
                    "file:///work/**:write",
                    "file:///usr/bin/*:run",
                    "tcp://*.granted.test:443:connect",
                ]),
                deletes: texts(&["file:///work/**:delete"]),
                ..Scope::default()
            },
            boundaries: texts(&["deny:*:file:///**/.env"]),
            window: TimeWindow {
                not_before,
                not_after: not_before + SignedDuration::from_hours(1),
            },
            instructions: String::new(),
            limits: Limits::default(),
            temporary_directory: None,
            tee: None,
            model: None,
            delegatee: None,
            tools: None,
        };
        change(&mut terms);
        let signed = sign_body(terms.body(&self.user.public()), &self.user).unwrap();
        let receipt = Receipt::parse(&signed.to_string()).unwrap();
        self.submit(&receipt, &signed, Event::Receipt { receipt: signed.clone() });
        receipt
    }

    pub fn revoke(&self, receipt: &Receipt, reason: &str) {
        let body = Revocation {
            version: V1,
            revokes: receipt.id(),
            reason: reason.into(),
            revoked_at: self.now(),
            cascade: false,
        };
        let revocation = Signed::new(body, &self.user).unwrap();
        self.submit(receipt, &json::value(&revocation), Event::Revocation { revocation });
    }

    pub fn refuse(&self, receipt: Option<Digest>, command: &str) {
        let refused = Reason::UntrustedSigner.because(format_args!("{command} was refused"));
        let event = Event::LaunchRefused { command: vec![command.to_owned()], refused };
        self.append(NewEntry {
            delegation_id: receipt,
            submitter: Submitter::Daemon,
            uid: self.uid,
            event,
        });
    }

    pub fn launch(&self, receipt: &Receipt, command: &str) -> Run {
        self.launch_with(receipt, command, |_| ())
    }

    /// `change` may falsify the token before the daemon signs it.
    pub fn launch_with(
        &self,
        receipt: &Receipt,
        command: &str,
        change: impl FnOnce(&mut Token),
    ) -> Run {
        let (id, key) = (hex::encode(random::<8>().unwrap()), SigningKey::generate().unwrap());
        let (mrenclave, daemon_key) = (&self.mrenclave(), self.daemon_key.public().thumbprint());
        let binding = Binding::Launch {
            mrenclave,
            receipt: receipt.id(),
            daemon_key,
            session: &id,
            session_key: Some(key.public().thumbprint()),
        };
        let quote = json::value(self.quote(binding.report_data()));
        let launch = Launch {
            session_id: &id,
            uid: self.uid,
            quote_hash: json::digest(&quote),
            platform: self.platform(),
            enforcer: self.enforcer,
            mrenclave,
            verifier_hash: Self::VERIFIER_HASH,
            model_evidence_hash: self.model.as_ref().map(|model| json::digest(&json::value(model))),
            anchor: self.log.find(Event::RECEIPT, receipt.id()).unwrap().unwrap().entry.sequence,
            now: self.now(),
            time_status: self.time_status(),
            session_key: key.public(),
        };
        let facts = Facts {
            revocation: None,
            trusted: &[self.user.public()],
            now: receipt.terms().window.not_before,
        };
        let authorization = verify_logged(receipt, &facts).unwrap().authorize(None).unwrap();
        let mut token =
            token::mint(authorization, &launch, &self.daemon_key).unwrap().unverified().clone();
        let signer = SessionSigner::new(&token, key, manifest::identify(&self.manifests).ok());
        change(&mut token);
        self.append(signer.entry(Event::Launch {
            command: vec![command.to_owned()],
            pid: 7,
            launcher: None,
            token: Box::new(Signed::new(token, &self.daemon_key).unwrap()),
            quote,
            manifests: self.manifests.clone(),
            log_reads: false,
            model: self.model.clone().map(Box::new),
            watched: None,
            parent_session: None,
            revocations_as_of: None,
        }));
        let ending = Ending {
            cause: Cause::Exited,
            denials: 0,
            lost: 0,
            allowed: 0,
            unitemized: 0,
            reads: 0,
            changed: Changes::default(),
            unwatched: false,
        };
        Run { id, signer, ending }
    }

    /// Returns the position of the first.
    pub fn allow(&self, run: &mut Run, actions: impl IntoIterator<Item = impl ToString>) -> u64 {
        let allow = |action: String| {
            run.signer.entry(Event::Allowed(Allowed { action, pid: 7, at: self.now(), call: None }))
        };
        let entries: Vec<NewEntry> =
            actions.into_iter().map(|action| allow(action.to_string())).collect();
        run.ending.allowed += entries.len() as u64;
        self.try_append(entries).unwrap()[0].sequence
    }

    pub fn deny(&self, run: &mut Run, action: &str, reason: Reason, count: u64) {
        run.ending.denials += count;
        let denial = Denial { count, ..Denial::new(action.to_owned(), reason, 7, self.now()) };
        self.append(run.signer.entry(Event::Denial(denial)));
    }

    pub fn end(&self, run: &Run) {
        self.append(run.signer.entry(Event::End(run.ending)));
    }

    /// Has the log stamped as it is now.
    pub fn stamp(&self) {
        let size = self.log.size().unwrap();
        let note = self.log.checkpoint(size, &self.log_key).unwrap().note;
        self.log.keep_stamp(size, &note, &self.tsa.as_ref().unwrap().stamp(&note)).unwrap();
    }

    /// The lines of a bundle, as `reader` gets it.
    pub fn export(
        &self,
        subject: Subject,
        disclose: &[&str],
        reader: Option<u32>,
    ) -> Result<Vec<String>, drp_ledger::Error> {
        let request = Request {
            subject,
            disclose: disclose.iter().map(|&name| name.into()).collect(),
            position: None,
        };
        let mut page =
            self.log.begin_bundle(&request, self.log.size()?, reader, &self.circumstances())?;
        let mut text = page.text;
        while let Some(position) = page.next {
            page = self.log.continue_bundle(&request, position, reader, &self.log_key)?;
            text += &page.text;
        }
        Ok(text.lines().map(str::to_owned).collect())
    }
}
