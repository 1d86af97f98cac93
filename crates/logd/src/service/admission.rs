//! What may go in the log: whatever is signed under a key that has been enrolled, at that key's rate.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use drp_fleet::messages::{Anchored, Consumption, Fact, HostCheckpoint};
use drp_ledger::bundle::HostKeys;
use drp_protocol::api::{DelegateRequest, RevokeRequest};
use drp_protocol::digest::Digest;
use drp_protocol::keys::PublicKey;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::signed::Signed;
use drp_protocol::text::excerpt;
use drp_protocol::{delegation, json, merkle, revocation};
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;

use super::sequencer::{Draft, Job, Payer};
use super::{Replica, unavailable, unreadable};
use crate::config::LogConfig;
use crate::http::Payload;
use crate::limits::Rates;
use crate::lock;
use crate::store::{HOST, USER, revocation_subject};

/// How long a replica believes that a key is still enrolled.
const RECHECK: Duration = Duration::from_secs(5);
const MAX_NONCE: usize = 128;

pub struct Admission {
    rates: Rates<Payer>,
    enrolled: Mutex<HashMap<String, (Instant, Arc<str>)>>,
}

impl Admission {
    pub fn new(config: &LogConfig) -> Self {
        Self { rates: Rates::new(config.per_key), enrolled: Mutex::default() }
    }

    /// Says whether one more entry is within the rate.
    pub fn charge(&self, payer: Payer) -> bool {
        self.rates.take(payer, Instant::now())
    }
}

struct Admitted {
    fact: Fact,
    subject: String,
    receipt: Option<Digest>,
    signer: Digest,
    payer: Payer,
}

/// The kinds of request that add to the log.
#[derive(Clone, Copy, PartialEq)]
pub enum Submission {
    Receipt,
    Revocation,
    Consumption,
    Checkpoint,
}

pub async fn submit(
    replica: Arc<Replica>,
    kind: Submission,
    Payload { bytes, share }: Payload,
) -> Result<Anchored, Refused> {
    let own = Arc::clone(&replica);
    let lane = if kind == Submission::Revocation { &replica.revoking } else { &replica.submitting };
    let (new, payer, exclusive, _share) = lane
        .run(move || {
            let Admitted { fact, subject, receipt, signer, payer } = match kind {
                Submission::Receipt => receipt(&own, parse(&bytes)?),
                Submission::Revocation => revocation(&own, parse(&bytes)?),
                Submission::Consumption => consumption(&own, parse(&bytes)?),
                Submission::Checkpoint => checkpoint(&own, parse(&bytes)?),
            }?;
            let exclusive = matches!(fact, Fact::Consumption { .. } | Fact::Checkpoint { .. })
                .then(|| fact.clone());
            let new = Draft::new(fact, Some(subject), receipt, Some(signer));
            Ok::<_, Refused>((new.map_err(|error| unavailable(&error))?, payer, exclusive, share))
        })
        .await?;

    let (reply, answered) = oneshot::channel();
    let busy = || Reason::ResourcesExhausted.because("too many submissions are waiting");
    replica.queue.try_send(Job { new, payer, _share, reply }).map_err(|_| busy())?;
    let (anchored, is_new) = answered.await.map_err(|_| busy())??;
    match (exclusive.filter(|_| !is_new), anchored.proven.payload.as_deref().and_then(fact_in)) {
        (None, _) => Ok(anchored),
        (
            Some(Fact::Consumption { consumption: own }),
            Some(Fact::Consumption { consumption: first }),
        ) => (own.unverified() == first.unverified()).then_some(anchored).ok_or_else(|| {
            Reason::ApprovalReplayed.because(format_args!(
                "the host {} has consumed that approval",
                first.unverified().host
            ))
        }),
        (Some(Fact::Checkpoint { note: own }), Some(Fact::Checkpoint { note: first }))
            if own == first =>
        {
            Ok(anchored)
        }
        _ => Err(forked_host()),
    }
}

fn receipt(replica: &Replica, request: DelegateRequest) -> Result<Admitted, Refused> {
    let receipt = Receipt::parse(&request.receipt)?;
    check_user(replica, receipt.user())?;
    delegation::check_signatures(&receipt)?;
    receipt.check_size()?;
    Ok(Admitted {
        subject: format!("receipt:{}", receipt.id()),
        receipt: Some(receipt.id()),
        signer: receipt.signer().thumbprint(),
        payer: payer(replica, "receipts", &receipt)?,
        fact: Fact::Receipt { receipt: receipt.to_json() },
    })
}

fn revocation(
    replica: &Replica,
    RevokeRequest { revocation: record, receipt }: RevokeRequest,
) -> Result<Admitted, Refused> {
    let id = record.unverified().revokes;
    let is_anchored = |id: Digest, whole| {
        Ok::<_, Refused>(replica.ask(|db| db.about(&[&format!("receipt:{id}")], whole))?.pop())
    };
    let receipt = match receipt {
        Some(text) => Receipt::parse(&text)?,
        None => match is_anchored(id, true)?.and_then(|row| fact_in(&row.payload)) {
            Some(Fact::Receipt { receipt }) => Receipt::parse(&json::canonical(&receipt))?,
            _ => {
                return Err(Reason::NotFound.because(format_args!(
                    "it does not hold the receipt {id}; name the receipt's file"
                )));
            }
        },
    };
    // A user who has been withdrawn can still take back what may be running.
    check_user(replica, receipt.user())
        .or_else(|refused| is_anchored(receipt.id(), false)?.map(drop).ok_or(refused))?;
    let subject = revocation_subject(id, revocation::verify(&record, &receipt)?.cascade);
    // Of those that the key signed, the one that is nearest to the user.
    let signed = receipt
        .lineage()
        .filter(|one| record.verify(one.signer()).is_some())
        .last()
        .unwrap_or(&receipt);
    Ok(Admitted {
        subject,
        receipt: Some(id),
        signer: signed.signer().thumbprint(),
        payer: payer(replica, "revocations", signed)?,
        fact: Fact::Revocation { revocation: record },
    })
}

/// For something by the signer of `receipt`. An agent uses up no rate of its user's or its parent's,
/// and has none once all of its user's receipt is over.
fn payer(replica: &Replica, route: &'static str, receipt: &Receipt) -> Result<Payer, Refused> {
    let Some((depth @ 1.., root)) = receipt.lineage().enumerate().last() else {
        return Ok((route, 0, receipt.user().thumbprint()));
    };
    if !replica.ask(|db| db.about(&[&revocation_subject(root.id(), true)], false))?.is_empty() {
        Err(Reason::ReceiptRevoked.because("the user's receipt is revoked, with all under it"))
    } else if root.terms().window.not_after <= Timestamp::now() {
        Err(Reason::ReceiptExpired.because("the user's receipt has expired"))
    } else {
        Ok((route, depth, root.id()))
    }
}

fn consumption(replica: &Replica, consumption: Signed<Consumption>) -> Result<Admitted, Refused> {
    let key = host(replica, &consumption.unverified().host)?.daemon_key;
    let Consumption { nonce, claim, .. } = consumption.verify(&key).ok_or_else(not_the_hosts)?;
    if ![nonce, claim].into_iter().all(|text| is_plain(text)) {
        return Err(unreadable(format_args!(
            "a nonce and a claim have 1 to {MAX_NONCE} visible ASCII characters"
        )));
    }
    let (subject, signer) = (format!("nonce:{nonce}"), key.thumbprint());
    Ok(Admitted {
        subject,
        receipt: None,
        signer,
        payer: ("nonces", 0, signer),
        fact: Fact::Consumption { consumption },
    })
}

/// The subject has the size that it extends, so each checkpoint of a host gets one successor.
fn checkpoint(
    replica: &Replica,
    HostCheckpoint { note, proof }: HostCheckpoint,
) -> Result<Admitted, Refused> {
    let HostKeys { log_key, daemon_key, .. } =
        host(replica, note.lines().next().unwrap_or_default())?;
    let head = log_key.open(&note).filter(|head| head.tree_size > 0).ok_or_else(not_the_hosts)?;
    let prefix = checkpoints_of(log_key.origin());
    let subject = match replica.ask(|db| db.last_about(&prefix))? {
        None => format!("{prefix}{:020}", 0),
        Some(row) => {
            let Some(Fact::Checkpoint { note }) = fact_in(&row.payload) else {
                return Err(forked_host());
            };
            match log_key.open(&note) {
                Some(earlier) if earlier == head => row.subject.unwrap_or_default(),
                Some(earlier) if merkle::proves_consistency(&proof, earlier, head) => {
                    format!("{prefix}{:020}", earlier.tree_size)
                }
                _ => return Err(forked_host()),
            }
        }
    };
    let signer = daemon_key.thumbprint();
    Ok(Admitted {
        subject,
        receipt: None,
        signer,
        payer: ("checkpoints", 0, signer),
        fact: Fact::Checkpoint { note },
    })
}

pub fn checkpoints_of(origin: &str) -> String {
    format!("checkpoint:{origin} ")
}

/// Whether text from a stranger may go in a query.
pub fn is_plain(text: &str) -> bool {
    (1..=MAX_NONCE).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic())
}

fn check_user(replica: &Replica, key: &PublicKey) -> Result<(), Refused> {
    enrolled(replica, &format!("{USER}{}", key.thumbprint()), "KEY.pub").map(drop)
}

fn host(replica: &Replica, origin: &str) -> Result<HostKeys, Refused> {
    let keys = enrolled(replica, &format!("{HOST}{origin}"), "host.json")?;
    serde_json::from_str(&keys).map_err(|error| unavailable(&error.into()))
}

fn enrolled(replica: &Replica, name: &str, file: &str) -> Result<Arc<str>, Refused> {
    let cache = &replica.admission.enrolled;
    if let Some((_, keys)) = lock(cache).get(name).filter(|(since, _)| since.elapsed() < RECHECK) {
        return Ok(Arc::clone(keys));
    }
    let found = if is_plain(name) { replica.ask(|db| db.setting(name))? } else { None };
    let keys: Arc<str> = found.map(Arc::from).ok_or_else(|| {
        Reason::UntrustedSigner.because(format_args!(
            "{} is not enrolled; its operator runs `drpd log enrol {file}`",
            excerpt(name)
        ))
    })?;
    lock(cache).insert(name.to_owned(), (Instant::now(), Arc::clone(&keys)));
    Ok(keys)
}

fn fact_in(payload: &str) -> Option<Fact> {
    serde_json::from_str(payload).ok()
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Refused> {
    let value = json::parse_any_length(str::from_utf8(body).map_err(unreadable)?);
    serde_json::from_value(value.map_err(unreadable)?).map_err(unreadable)
}

fn not_the_hosts() -> Refused {
    Reason::InvalidSignature.because("it is not signed by the key that the host is enrolled with")
}

fn forked_host() -> Refused {
    Reason::LogForked.because("that checkpoint does not extend the last that the host anchored; its log was rewritten, or it has a copy")
}
