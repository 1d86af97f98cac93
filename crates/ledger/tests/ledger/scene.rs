//! A log with a little of everything, and the means to audit it.

use std::sync::{Arc, LazyLock};

use drp_ledger::bundle::Subject;
use drp_ledger::bundle::verify::{Audit, Kind, Trust, verify};
use drp_protocol::acta::keys::Algorithm;
use drp_protocol::log::{Event, Repeat};
use drp_protocol::reason::Reason;
use drp_protocol::receipt::Receipt;
use drp_protocol::statement::FIELDS;
use drp_testkit::{Host, Tsa};
use tempfile::TempDir;

pub static TSA: LazyLock<Arc<Tsa>> = LazyLock::new(|| Tsa::new(Tsa::P256));

pub struct Scene {
    pub host: Host,
    pub receipt: Receipt,
    pub sessions: [String; 2],
    _directory: TempDir,
}

/// A host that has timestamps.
pub fn host() -> (TempDir, Host) {
    let directory = TempDir::new().unwrap();
    let host = Host::new(directory.path(), Some(TSA.clone()));
    (directory, host)
}

impl Scene {
    /// The receipt's entries are all from 1 to 16 but 5 and 6.
    pub fn new() -> Self {
        let (_directory, mut host) = host();
        host.refuse(None, "stranger");
        let receipt = host.issue("Tidy up.");
        let mut first = host.launch(&receipt, "secret-command");
        let written =
            host.allow(&mut first, ["file:///work/secret-name:write", "file:///usr/bin/git:run"]);
        host.launch(&host.issue("Another task."), "stranger");
        host.stamp();
        host.deny(&mut first, "file:///work/.env:read", Reason::ActionExplicitlyDenied, 3);
        host.rotate(Algorithm::MlDsa65);
        let mut second = host.launch(&receipt, "secret-command");
        host.allow(
            &mut second,
            ["resolve secret.granted.test", "tcp://secret.granted.test:443:connect"],
        );
        host.rotate(Algorithm::Es256);
        first.ending.allowed += 4;
        host.append(first.signer.entry(Event::Repeats {
            repeats: vec![Repeat { sequence: written, count: 4 }],
            until: host.now(),
        }));
        host.end(&first);
        host.stamp();
        host.append(
            second.signer.entry(Event::Resumed { mrenclave: host.mrenclave(), after_crash: false }),
        );
        host.revoke(&receipt, "done");
        host.end(&second);
        host.refuse(Some(receipt.id()), "secret-late");
        host.refuse(None, "stranger");
        host.stamp();
        Self { host, receipt, sessions: [first.id, second.id], _directory }
    }

    /// The receipt's bundle, with all disclosed.
    pub fn bundle(&self) -> Vec<String> {
        self.host.export(Subject::Receipt(self.receipt.id()), &FIELDS, None).unwrap()
    }
}

pub fn audit(lines: &[String], trust: &Trust) -> Audit {
    verify(lines.iter().cloned().map(Ok), trust, |_| ())
}

/// The audit of all that `host` has for `receipt`, once that is stamped.
pub fn audit_of(host: &Host, receipt: &Receipt) -> Audit {
    host.stamp();
    audit(&host.export(Subject::Receipt(receipt.id()), &FIELDS, None).unwrap(), &host.trust())
}

#[track_caller]
pub fn assert_fault(audit: Audit, kind: Kind, words: &str) {
    let fault = audit.fault.unwrap();
    assert!(fault.kind == kind && fault.message.contains(words), "wanted {kind} {words}: {fault}");
}

/// The caveats of an intact bundle.
#[track_caller]
pub fn caveats(audit: &Audit) -> String {
    assert_eq!(audit.fault, None);
    Vec::from_iter(audit.caveats.keys().map(ToString::to_string)).join(" ")
}
