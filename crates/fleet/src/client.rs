//! Asking the log service, at any of its addresses, and checking what it answers.

use std::fmt::Display;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use drp_ledger::checkpoint::LogVerifier;
use drp_protocol::api::{DelegateRequest, RevokeRequest};
use drp_protocol::json;
use drp_protocol::keys::{PublicKey, random};
use drp_protocol::log::{Anchor, Event, Head};
use drp_protocol::merkle;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::receipt::Receipt;
use drp_protocol::revocation::{self, Revocation};
use drp_protocol::signed::Signed;
use drp_protocol::text::excerpt;
use drp_web::{Agent, Roots, http};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::cosignature::Witness;
use crate::messages::{
    self, Anchored, Consistency, Consumption, Fact, HostCheckpoint, Update, tile_name,
};
use crate::split::{Split, SplitKind};

/// How long an address has to answer, besides the time that it was asked to wait.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(5);
/// Room for a bundle of the longest entries.
const MAX_ANSWER: u64 = 17 << 20;

/// Who must have signed a checkpoint.
#[derive(Clone, Debug)]
pub struct Signers {
    /// The log.
    pub log: LogVerifier,
    witnesses: Vec<Witness>,
    quorum: usize,
}

impl Signers {
    /// The log and `quorum` of the witnesses, by default all.
    pub fn new(
        log: LogVerifier,
        witnesses: Vec<Witness>,
        quorum: Option<usize>,
    ) -> Result<Self, &'static str> {
        let quorum = quorum.unwrap_or(witnesses.len());
        let is_twice =
            |one: &Witness| witnesses.iter().filter(|other| other.has_key_of(one)).count() > 1;
        if quorum > witnesses.len() {
            Err("the quorum is larger than the number of witnesses")
        } else if witnesses.iter().any(is_twice) {
            Err("a witness's key is given twice")
        } else {
            Ok(Self { log, witnesses, quorum })
        }
    }

    /// What a checkpoint says, if the log signed it.
    pub fn open(&self, note: &str) -> Result<Head, Refused> {
        let head = self.log.open(note).filter(|head| head.tree_size > 0);
        head.ok_or_else(|| unproven("its checkpoint is not signed by the key that is named for it"))
    }

    /// Requires the quorum. If there is one, says as of when all of it knew of no larger tree.
    pub fn check_quorum(&self, note: &str) -> Result<Option<u64>, Refused> {
        let mut times =
            Vec::from_iter(self.witnesses.iter().filter_map(|one| Some(one.cosignature(note)?.0)));
        times.sort_unstable();
        match times.len().checked_sub(self.quorum) {
            Some(spare) => Ok(times.get(spare).copied()),
            None => Err(unproven(format_args!(
                "its checkpoint has {} of the {} cosignatures that are demanded; see to its witnesses",
                times.len(),
                self.quorum
            ))),
        }
    }
}

/// An entry that is proved to be in a checkpoint with all of its signatures.
pub struct Receipted {
    /// The entry and its proof.
    pub anchor: Anchor,
    /// The checkpoint.
    pub checkpoint: String,
    fact: Option<Fact>,
}

/// The addresses of one log.
struct Service {
    urls: Vec<String>,
    agent: Agent,
    /// The one that answered last.
    preferred: AtomicUsize,
}

/// A client of one log.
pub struct Client {
    service: Service,
    /// Who signs for it.
    pub signers: Signers,
}

impl Service {
    fn new(urls: &[String], roots: Option<&Roots>) -> Result<Self, Refused> {
        if urls.is_empty() || !urls.iter().all(|url| drp_web::is_private(url)) {
            return Err(Reason::BadRequest.because(
                "the shared log's address must begin with https://, unless it is on loopback",
            ));
        }
        let any = urls.iter().max().map_or("", String::as_str);
        Ok(Self {
            agent: drp_web::keeping_client(&roots.cloned().unwrap_or_else(|| Roots::for_url(any))),
            urls: urls.iter().map(|url| url.trim_end_matches('/').to_owned()).collect(),
            // So that a fleet spreads over the replicas.
            preferred: AtomicUsize::new(random::<1>().map_or(0, |[byte]| byte.into())),
        })
    }

    /// Every submission may be repeated, so another address is tried whenever one fails.
    fn exchange(
        &self,
        route: &str,
        body: Option<&[u8]>,
        wait: Duration,
    ) -> Result<Vec<u8>, Refused> {
        let (first, mut failure) = (self.preferred.load(Relaxed), String::new());
        for place in (first..).take(self.urls.len()).map(|place| place % self.urls.len()) {
            let cause = match self.send(&format!("{}/{route}", self.urls[place]), body, wait) {
                Ok((200, answer)) => {
                    self.preferred.store(place, Relaxed);
                    return Ok(answer);
                }
                Ok((status, answer)) => match serde_json::from_slice::<Refused>(&answer) {
                    Ok(refused) if status < 500 => {
                        return Err(refused.reason.because(format_args!(
                            "the shared log says: {}",
                            excerpt(&refused.message)
                        )));
                    }
                    Ok(refused) => refused.message,
                    Err(_) => format!("it answers with the status {status}"),
                },
                Err(error) => error,
            };
            failure = format!("{}: {}", self.urls[place], excerpt(&cause));
        }
        Err(Reason::LogUnavailable
            .because(format_args!("the shared log cannot be reached at {failure}; try again")))
    }

    fn send(
        &self,
        url: &str,
        body: Option<&[u8]>,
        wait: Duration,
    ) -> Result<(u16, Vec<u8>), String> {
        let request =
            http::Request::builder().method(if body.is_some() { "POST" } else { "GET" }).uri(url);
        let request = request.body(body.unwrap_or_default()).map_err(|error| error.to_string())?;
        let request = self
            .agent
            .configure_request(request)
            .timeout_connect(Some(RESPONSE_TIMEOUT))
            .timeout_global(Some(wait + RESPONSE_TIMEOUT))
            .build();
        let answer = self.agent.run(request).and_then(|mut answer| {
            Ok((
                answer.status().as_u16(),
                answer.body_mut().with_config().limit(MAX_ANSWER).read_to_vec()?,
            ))
        });
        answer.map_err(|error| error.to_string())
    }

    fn get<T: DeserializeOwned>(&self, route: &str, wait: Duration) -> Result<T, Refused> {
        parse(&self.exchange(route, None, wait)?)
    }
}

impl Client {
    /// With no roots, the system's are trusted.
    pub fn new(urls: &[String], roots: Option<&Roots>, signers: Signers) -> Result<Self, Refused> {
        Ok(Self { service: Service::new(urls, roots)?, signers })
    }

    /// The key that a service says it has.
    pub fn stated_key(urls: &[String], roots: Option<&Roots>) -> Result<LogVerifier, Refused> {
        Service::new(urls, roots)?.get("v1/key", Duration::ZERO)
    }

    /// Anchors a receipt.
    pub fn anchor(&self, receipt: &Receipt) -> Result<Receipted, Refused> {
        let request = DelegateRequest { receipt: json::canonical(&receipt.to_json()) };
        let answer = self.submit("v1/receipts", request)?;
        let entry = &answer.anchor.entry;
        let is_for_it = entry.kind == Event::RECEIPT && entry.delegation_id == Some(receipt.id());
        is_for_it.then_some(answer).ok_or_else(another_entry)
    }

    /// Anchors a revocation, unless the log has one that goes as far.
    pub fn revoke(&self, request: &RevokeRequest) -> Result<Receipted, Refused> {
        self.revoke_as(request, None)
    }

    /// The same, where the request may lack the receipt and repeat a revocation by this key.
    pub fn revoke_as(
        &self,
        request: &RevokeRequest,
        signer: Option<&PublicKey>,
    ) -> Result<Receipted, Refused> {
        // A small request cannot be crowded out, and the receipt is needed only if it is not anchored.
        let (asked, route) = (&request.revocation, "v1/revocations");
        let answer =
            match self.submit(route, RevokeRequest { revocation: asked.clone(), receipt: None }) {
                Err(refused) if refused.reason == Reason::NotFound && request.receipt.is_some() => {
                    self.submit(route, request)
                }
                answer => answer,
            }?;
        let Some(Fact::Revocation { revocation: logged }) = &answer.fact else {
            return Err(another_entry());
        };
        let reach = |one: &Signed<Revocation>| (one.unverified().revokes, one.unverified().cascade);
        // Hosts would pass over one whose signature the log had spoiled.
        let holds_for = |text: &String| {
            Receipt::parse(text).is_ok_and(|it| revocation::verify(logged, &it).is_ok())
        };
        let is_signed = logged.digest() == asked.digest()
            || request.receipt.as_ref().is_some_and(holds_for)
            || signer.is_some_and(|key| logged.verify(key).is_some());
        match (
            answer.anchor.entry.kind == Event::REVOCATION && reach(logged) == reach(asked),
            is_signed,
        ) {
            (true, true) => Ok(answer),
            (true, false) => Err(unproven(
                "it shows a revocation by another key; name the receipt's file to check that",
            )),
            (false, _) => Err(another_entry()),
        }
    }

    /// Consumes a nonce. That fails with `APPROVAL_REPLAYED` if another claim came first.
    pub fn consume(&self, claim: &Signed<Consumption>) -> Result<Receipted, Refused> {
        let answer = self.submit("v1/nonces", claim)?;
        let is_own = matches!(&answer.fact, Some(Fact::Consumption { consumption })
            if consumption.unverified() == claim.unverified());
        is_own.then_some(answer).ok_or_else(another_entry)
    }

    /// Anchors a host's checkpoint.
    pub fn anchor_checkpoint(&self, own: &HostCheckpoint) -> Result<Receipted, Refused> {
        let answer = self.submit("v1/checkpoints", own)?;
        let is_own = matches!(&answer.fact, Some(Fact::Checkpoint { note }) if *note == own.note);
        is_own.then_some(answer).ok_or_else(another_entry)
    }

    /// The last checkpoint that a host has anchored, with what it says.
    pub fn checkpoint_of(&self, host: &LogVerifier) -> Result<Option<(String, Head)>, Refused> {
        let route = format!("v1/checkpoints?origin={}", host.origin());
        let Some(anchored) = self.service.get(&route, Duration::ZERO)? else { return Ok(None) };
        match self.open(anchored)?.fact {
            Some(Fact::Checkpoint { note }) => {
                host.open(&note).map(|head| Some((note, head))).ok_or_else(another_entry)
            }
            _ => Err(another_entry()),
        }
    }

    /// The log as it is now, once it has a revocation from entry `from` on or `wait` has passed.
    /// Only the log's own signatures are checked.
    pub fn update(&self, from: u64, wait: Duration) -> Result<(Update, Head), Refused> {
        let nonce =
            hex::encode(random::<16>().map_err(|error| Reason::InternalError.because(error))?);
        let route = format!("v1/revocations?from={from}&wait={}&nonce={nonce}", wait.as_secs());
        let update: Update = self.service.get(&route, wait)?;
        let head = self.signers.open(&update.checkpoint)?;
        let expected = messages::freshness(head, &nonce).into_bytes();
        match self.signers.log.open_note(&update.freshness) == Some(expected) {
            true => Ok((update, head)),
            false => Err(unproven("its answer is one to an earlier question")),
        }
    }

    /// The evidence, if neither of two checkpoints extends the other. This service must have the larger.
    pub fn compare(&self, one: &str, other: &str) -> Result<Option<Split>, Refused> {
        let mut both = [(self.signers.open(one)?, one), (self.signers.open(other)?, other)];
        both.sort_by_key(|(head, _)| head.tree_size);
        let [(small, smaller), (large, larger)] = both;
        if small.tree_size == large.tree_size {
            return Ok((small != large).then(|| Split::new(SplitKind::Fork, smaller, larger, None)));
        }
        let route = format!("v1/consistency?from={}&size={}", small.tree_size, large.tree_size);
        let given: Consistency = self.service.get(&route, Duration::ZERO)?;
        if given.from.tree_size != small.tree_size
            || !merkle::proves_consistency(&given.proof, given.from, large)
        {
            return Err(unproven("its proof of consistency does not hold"));
        }
        Ok((given.from != small).then(|| Split::new(SplitKind::Fork, smaller, larger, Some(given))))
    }

    /// The entries of one bundle, unchecked.
    pub fn entries(&self, index: u64, width: u64) -> Result<Vec<Vec<u8>>, Refused> {
        let route = format!("tile/entries/{}", tile_name(index, width));
        let bundle = self.service.exchange(&route, None, Duration::ZERO)?;
        let mut rest = bundle.as_slice();
        let next = |_| {
            let (length, after) = rest.split_first_chunk()?;
            let entry;
            (entry, rest) = after.split_at_checked(u16::from_be_bytes(*length).into())?;
            Some(entry.to_vec())
        };
        (0..width)
            .map(next)
            .collect::<Option<_>>()
            .ok_or_else(|| unproven("a bundle of its entries is cut off"))
    }

    /// For after an answer that was not believed: that replica may have lost its witnesses.
    pub(crate) fn prefer_another(&self) {
        self.service.preferred.fetch_add(1, Relaxed);
    }

    fn submit(&self, route: &str, body: impl Serialize) -> Result<Receipted, Refused> {
        let (body, mut others) = (json::value(body).to_string(), 1..self.service.urls.len());
        loop {
            let answer = self.service.exchange(route, Some(body.as_bytes()), Duration::ZERO)?;
            match parse(&answer).and_then(|anchored| self.open(anchored)) {
                Err(_) if others.next().is_some() => self.prefer_another(),
                outcome => return outcome,
            }
        }
    }

    fn open(&self, Anchored { checkpoint, proven }: Anchored) -> Result<Receipted, Refused> {
        let head = self.signers.open(&checkpoint)?;
        self.signers.check_quorum(&checkpoint)?;
        let (entry, fact) =
            proven.open(head).ok_or_else(|| unproven("its proof of inclusion does not hold"))?;
        Ok(Receipted { anchor: Anchor { entry, head, proof: proven.proof }, checkpoint, fact })
    }
}

fn parse<T: DeserializeOwned>(answer: &[u8]) -> Result<T, Refused> {
    serde_json::from_slice(answer)
        .map_err(|_| unproven("its answer cannot be read; check its address"))
}

fn another_entry() -> Refused {
    unproven("it answers with an entry for something else")
}

/// For an answer that is not believed.
pub(crate) fn unproven(cause: impl Display) -> Refused {
    Reason::LogUnavailable.because(format_args!("the shared log is not believed: {cause}"))
}
