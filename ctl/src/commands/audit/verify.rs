//! `drpctl audit verify`, and the verdict that `audit report` shares with it.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use drp_authoring::files;
use drp_ledger::bundle::MAX_LINE;
use drp_ledger::bundle::verify::{self, Audit, Caveat, ScopeChecks, Seen, Session, Trust};
use drp_protocol::digest::Digest;
use serde_json::json;

use crate::describe::log::describe_cause;
use crate::exit::CANNOT_TELL;
use crate::flags::quote::QuoteFlags;
use crate::input;
use crate::input::documents::Documents;
use crate::output::{self, Format, counted};

/// How many sessions the terminal is told of.
const MAX_LISTED: usize = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// What `drpctl audit export` wrote
    pub bundle: PathBuf,
    /// The public key of the user who must have signed the receipt
    #[arg(long, value_name = "KEY.pub")]
    signer: PathBuf,
    /// The host's public keys, as `drpctl audit keys` prints them
    #[arg(long, value_name = "KEYS")]
    host: PathBuf,
    /// The certificates that the timestamp authority's must lead to
    #[arg(long, value_name = "PEM")]
    tsa_roots: Option<PathBuf>,
    /// Certificates that its tokens leave out. They are not trusted
    #[arg(long, value_name = "PEM", requires = "tsa_roots")]
    tsa_certs: Vec<PathBuf>,
    /// The measurement that the daemon must have had
    #[arg(long, value_name = "HEX", value_parser = measurement)]
    mrenclave: Option<String>,
    #[command(flatten)]
    quotes: QuoteFlags,
    /// Pass evidence that is simulated, unpinned, untimestamped, degraded, unfinished, incomplete, shadow or rootless
    #[arg(long, value_name = "CAVEATS", value_delimiter = ',', value_parser = caveat)]
    accept: Vec<Caveat>,
    #[command(flatten)]
    pub format: Format,
}

fn measurement(text: &str) -> Result<String, &'static str> {
    Digest::from_hex(&text.to_ascii_lowercase())
        .map(|digest| digest.hex())
        .ok_or("a measurement is 64 hex digits")
}

fn caveat(name: &str) -> Result<Caveat, String> {
    let found = Caveat::ALL.into_iter().find(|caveat| caveat.to_string() == name.trim());
    found.ok_or_else(|| {
        format!("choose from {}", Caveat::ALL.map(|caveat| caveat.to_string()).join(", "))
    })
}

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Verified,
    /// It is intact, with a caveat that was not accepted.
    NotAccepted,
    Failed,
    Undecidable,
}

/// A bundle, with the verdict on it.
pub struct Assessment<'a> {
    pub audit: Audit,
    pub verdict: Verdict,
    pub trust: Trust,
    arguments: &'a Arguments,
}

pub fn run(arguments: &Arguments) -> Result<ExitCode> {
    assess(arguments, |_| ())?.print(None)
}

pub fn assess(arguments: &Arguments, observe: impl FnMut(&Seen)) -> Result<Assessment<'_>> {
    let authorities =
        arguments.tsa_roots.as_deref().map(|roots| input::authorities(roots, &arguments.tsa_certs));
    let trust = Trust {
        signer: files::public_key(&arguments.signer)?,
        host: input::host_keys(&arguments.host)?,
        authorities: authorities.transpose()?,
        mrenclave: arguments.mrenclave.clone(),
        quotes: arguments.quotes.verifier()?,
    };
    let progress = output::progress("{bytes}/{total_bytes}");
    let audit =
        verify::verify(Documents::open(&arguments.bundle, MAX_LINE, &progress)?, &trust, observe);
    progress.finish_and_clear();
    let verdict = match &audit.fault {
        Some(fault) if fault.kind.is_undecidable() => Verdict::Undecidable,
        Some(_) => Verdict::Failed,
        None if audit.caveats.keys().all(|caveat| arguments.accept.contains(caveat)) => {
            Verdict::Verified
        }
        None => Verdict::NotAccepted,
    };
    Ok(Assessment { audit, verdict, trust, arguments })
}

impl Assessment<'_> {
    pub fn accepts(&self, caveat: Caveat) -> bool {
        self.arguments.accept.contains(&caveat)
    }

    /// A few words, and a sentence.
    pub fn headline(&self) -> (&'static str, String) {
        let intact = format!("all {} entries are as they were signed", self.audit.entries);
        let fault = || self.audit.fault.as_ref().map(ToString::to_string).unwrap_or_default();
        match self.verdict {
            Verdict::Verified if self.audit.caveats.is_empty() => ("Verified", intact),
            Verdict::Verified => ("Verified, with caveats that were accepted", intact),
            Verdict::NotAccepted => {
                ("Not accepted", format!("{intact}, but the evidence falls short"))
            }
            Verdict::Failed => ("Not valid", fault()),
            Verdict::Undecidable => ("Cannot tell", fault()),
        }
    }

    /// How far the allowed actions could be held against the receipt.
    pub fn scope(&self) -> String {
        match self.audit.scope() {
            ScopeChecks { undisclosed: 0, granted, on_trust: 0 } => {
                format!("the receipt grants {granted} of {granted} allowed actions")
            }
            ScopeChecks { undisclosed: 0, granted, on_trust } => format!(
                "the receipt grants {granted} of {} allowed actions; for the rest, that turns on a \
                 program's content or on what was the session's own",
                granted + on_trust
            ),
            ScopeChecks { undisclosed, .. } => format!(
                "NOT checked for {}, since their resources are not disclosed",
                counted(undisclosed, "allowed action")
            ),
        }
    }

    /// Each layer of an intact bundle, with what it was found to be.
    pub fn layers(&self) -> Vec<(&'static str, String)> {
        let audit = &self.audit;
        let (Some(contents), None) = (&audit.contents, &audit.fault) else { return Vec::new() };
        let revocation = match &audit.revocation {
            Some(revocation) => {
                format!("signed at {:.0}: {:?}", revocation.revoked_at, revocation.reason)
            }
            None => format!("none on this host as of {:.0}", contents.exported_at),
        };
        let time = match &audit.time.last {
            Some(stamp) => format!(
                "{}, the last at {:.0} by {}; the longest wait for one was {} s",
                counted(audit.time.stamps, "timestamp"),
                stamp.time,
                stamp.authority,
                audit.time.longest_wait_seconds
            ),
            None => "the host's own word".to_owned(),
        };
        let sessions = match contents.session_id {
            Some(_) => "one of the receipt's; there may be others".to_owned(),
            None => {
                format!("{} launched, {} refused", audit.sessions.len(), audit.refused_launches)
            }
        };
        let keys = Vec::from_iter(audit.acta_keys.iter().map(String::as_str)).join(", ");
        let enforcers = Vec::from_iter(audit.enforcers.iter().map(|kind| kind.name()));
        let ancestors = audit.receipt.iter().flat_map(|receipt| receipt.lineage().skip(1));
        let chain =
            String::from_iter(ancestors.map(|ancestor| format!("under {}, ", ancestor.id())));
        let links = audit.links.iter().map(|link| {
            let backing =
                if link.hardware_backed { "hardware-backed" } else { "NOT hardware-backed" };
            ("Link", format!("{}, {backing}: {}", link.link, link.detail))
        });
        let layers = [
            (
                "Receipt",
                format!(
                    "{}, {chain}signed by {}",
                    contents.delegation_id,
                    self.trust.signer.thumbprint()
                ),
            ),
            ("Revocation", revocation),
            (
                "Host",
                format!(
                    "{}, platform {}",
                    self.trust.host.daemon_key.thumbprint(),
                    contents.platform
                ),
            ),
            ("Enforcer", enforcers.join(", ")),
            ("Sessions", sessions),
            (
                "Decisions",
                format!("{}, signed by {keys}", counted(audit.acta_receipts, "Acta receipt")),
            ),
            (
                "Disclosed",
                if contents.disclosed.is_empty() {
                    "nothing".to_owned()
                } else {
                    contents.disclosed.join(", ")
                },
            ),
            ("Scope", self.scope()),
            (
                "Log",
                format!(
                    "{}, the last of {} entries with the root {}",
                    counted(audit.checkpoints, "checkpoint"),
                    contents.head.tree_size,
                    contents.head.root_hash
                ),
            ),
            ("Time", time),
        ];
        layers.into_iter().chain(links).collect()
    }

    /// Prints the verdict, and returns the exit status. `written` is the report, if there is one.
    pub fn print(&self, written: Option<String>) -> Result<ExitCode> {
        let ((lead, sentence), audit) = (self.headline(), &self.audit);
        let mut lines = vec![format!("{lead}: {sentence}.")];
        lines.extend(self.layers().iter().map(|(layer, found)| format!("  {layer:<11}{found}")));
        let sessions = audit.sessions.iter().filter(|_| audit.fault.is_none());
        lines.extend(
            sessions.take(MAX_LISTED).map(|session| {
                format!("  Session    {}: {}", session.session_id, outcome(session))
            }),
        );
        let more = audit
            .sessions
            .len()
            .checked_sub(MAX_LISTED)
            .filter(|&more| more > 0 && audit.fault.is_none());
        lines.extend(more.map(|more| format!("  and {more} more; --json lists them all")));
        let mut refused = Vec::new();
        for (&caveat, sentence) in &audit.caveats {
            let standing = if self.accepts(caveat) { "accepted" } else { "NOT accepted" };
            lines.push(format!("{} ({standing}): {sentence}.", caveat.to_string().to_uppercase()));
            refused.extend((!self.accepts(caveat)).then(|| caveat.to_string()));
        }
        lines.extend(
            (!refused.is_empty())
                .then(|| format!("To pass it all the same, add --accept {}", refused.join(","))),
        );
        lines.extend(written.iter().map(|path| format!("Wrote {path}.")));

        let mut report = json!(audit);
        report["valid"] = json!(self.verdict == Verdict::Verified);
        report["verdict"] = json!(self.verdict);
        report["scope"] = json!(audit.scope());
        report["notAccepted"] = json!(refused);
        report["keySource"] = json!("trust-anchor");
        report["report"] = json!(written);
        self.arguments.format.report(report, lines)?;
        Ok(match self.verdict {
            Verdict::Verified => ExitCode::SUCCESS,
            Verdict::NotAccepted | Verdict::Failed => ExitCode::FAILURE,
            Verdict::Undecidable => CANNOT_TELL.into(),
        })
    }
}

fn outcome(session: &Session) -> String {
    let mut counts = format!("{} allowed, {} denied", session.allowed, session.denials);
    if let signed @ 1.. = session.micro_receipts.signed.len() {
        counts += &format!(", {}", counted(signed as u64, "micro-receipt"));
    }
    if let committed @ [_, ..] = &session.approvals.committed[..] {
        let verified = committed.iter().filter(|one| one.approvers.is_some()).count();
        counts += &format!(
            ", {} ({verified} disclosed and verified)",
            counted(committed.len() as u64, "approval")
        );
    }
    if session.calls.decided > 0 {
        let highest = session
            .calls
            .sent
            .last()
            .map_or("nothing".to_owned(), |level| format!("up to {level}"));
        counts += &format!(", {} that sent {highest}", counted(session.calls.decided, "tool call"));
    }
    if session.calls.suspensions > 0 {
        counts += &format!(", {}", counted(session.calls.suspensions, "suspension"));
    }
    match session.ending {
        Some(ending) => {
            format!("{counts}, {}; {}", counted(ending.reads, "read"), describe_cause(&ending))
        }
        None => format!("{counts}; NO SIGNED END"),
    }
}
