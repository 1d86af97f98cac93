//! Verifying a bundle in one pass, with no database, daemon or network.
//!
//! | Layer | Rests on | Module |
//! |---|---|---|
//! | The contents | The daemon's key | here |
//! | The receipt and its revocation | The signer's key | `authority`, `walk` |
//! | Tokens | The daemon's key | `authority` |
//! | Quotes, and the model | A vendor's root or the simulator's key; the operator's key | `platform` |
//! | Entries | The key that their token names | `chain` |
//! | Acta receipts and disclosures | The host's JWK Set | `opened` |
//! | What was allowed, and when | The receipt, micro-receipts and approvals | `conduct`, `permits`, `approvals` |
//! | Checkpoints | The log's key | `walk` |
//! | Times | The timestamp authority's root | `time` |

mod approvals;
mod authority;
mod calls;
mod caveats;
mod chain;
mod conduct;
mod context;
mod fault;
mod findings;
mod links;
mod opened;
mod permits;
mod platform;
mod time;
mod walk;

use std::io;

use drp_protocol::keys::PublicKey;
use drp_tee::Verifier;

pub use self::approvals::{Approvals, Consumed};
use self::authority::Authority;
pub use self::calls::Calls;
pub use self::fault::{Fault, Kind};
pub use self::findings::{Audit, Caveat, Link, ScopeChecks, Seen, Session};
use self::opened::Opened;
pub use self::permits::Permits;
pub use self::platform::Attested;
pub use self::time::Times;
use self::walk::Walk;
use super::{HostKeys, Line};
use crate::parallel;
use crate::timestamp::Authorities;

/// All that is trusted. None of it comes from the bundle.
#[derive(Clone)]
pub struct Trust {
    /// The key that must have signed the receipt.
    pub signer: PublicKey,
    /// The keys of the host.
    pub host: HostKeys,
    /// The roots of timestamp authorities.
    pub authorities: Option<Authorities>,
    /// The measurement that every daemon must have had, in hex.
    pub mrenclave: Option<String>,
    /// The vendors' roots, further collateral, and what is asked of each quote.
    pub quotes: Verifier,
}

/// Verifies the bundle with these lines, and shows `observe` each entry that holds.
pub fn verify(
    mut lines: impl Iterator<Item = io::Result<String>>,
    trust: &Trust,
    mut observe: impl FnMut(&Seen),
) -> Audit {
    let mut walk = match begin(&mut lines, trust) {
        Ok(walk) => walk,
        Err(fault) => return Audit { fault: Some(fault), ..Audit::default() },
    };
    let mut lines = std::iter::from_fn(|| open_batch(&mut lines, trust)).flatten();
    let outcome = loop {
        let position = walk.position();
        let step = match lines.next() {
            None => break walk.check_end(),
            Some(Ok(line)) => walk.step(line),
            Some(Err(Unopened::Read(error))) => match error.kind() {
                io::ErrorKind::UnexpectedEof => break walk.check_end().and(Err(unreadable(error))),
                io::ErrorKind::InvalidData => Err(garbled(position, error)),
                _ => Err(unreadable(error)),
            },
            Some(Err(Unopened::Parse(error))) => Err(garbled(position, error)),
        };
        match step {
            Ok(seen) => seen.iter().for_each(&mut observe),
            Err(fault) => break Err(missing_or_moved(fault, lines.flatten())),
        }
    };
    walk.into_audit(outcome.err())
}

fn begin<'a>(
    lines: &mut impl Iterator<Item = io::Result<String>>,
    trust: &'a Trust,
) -> Result<Walk<'a>, Fault> {
    let no_bundle = "it is not an audit bundle; `drpctl audit export` makes one";
    let first = lines.next().ok_or(Kind::Unreadable.because(no_bundle))?.map_err(unreadable)?;
    let signed = match opened::open(&first, &trust.host.acta) {
        Ok(Opened::Other(Line::Contents(signed))) => signed,
        Err(error) if first.contains("\"contents\"") => return Err(unreadable(error)),
        _ => return Err(Kind::Unreadable.because(no_bundle)),
    };
    let contents = signed.verify(&trust.host.daemon_key).ok_or_else(|| {
        Kind::ContentsInvalid.because("its first line was edited, or the keys are another host's")
    })?;
    let second = lines.next().and_then(Result::ok);
    let second = second.ok_or(Kind::CutOff.because("the receipt and all entries are cut off"))?;
    let Ok(Opened::Other(Line::Receipt(receipt))) = opened::open(&second, &trust.host.acta) else {
        return Err(Kind::ReceiptInvalid.because("the second line does not hold the receipt"));
    };
    Ok(Walk::new(trust, contents.clone(), Authority::new(&receipt, contents, trust)?))
}

enum Unopened {
    Read(io::Error),
    Parse(String),
}

/// The next lines, opened on every processor. `None` at the end.
fn open_batch(
    lines: &mut impl Iterator<Item = io::Result<String>>,
    trust: &Trust,
) -> Option<Vec<Result<Opened, Unopened>>> {
    let (mut texts, mut bytes, mut failure) = (Vec::new(), 0, None);
    while bytes < parallel::BATCH_BYTES
        && failure.is_none()
        && let Some(line) = lines.next()
    {
        match line {
            Ok(text) => {
                bytes += text.len() + size_of::<Opened>();
                texts.push(text);
            }
            Err(error) => failure = Some(Err(Unopened::Read(error))),
        }
    }
    let open = |text: &String| opened::open(text, &trust.host.acta).map_err(Unopened::Parse);
    let mut opened = parallel::map(&texts, open);
    opened.extend(failure);
    (!opened.is_empty()).then_some(opened)
}

fn unreadable(error: impl std::fmt::Display) -> Fault {
    Kind::Unreadable.because(format_args!("the bundle cannot be read: {error}"))
}

fn garbled(position: u64, error: impl std::fmt::Display) -> Fault {
    Kind::EntryEdited.of_entry(
        position,
        format_args!("was edited: the line in its place cannot be read: {error}"),
    )
}

/// An entry that is not where it belongs may come later.
fn missing_or_moved(fault: Fault, mut rest: impl Iterator<Item = Opened>) -> Fault {
    match (fault.kind, fault.sequence) {
        (Kind::EntryMissing, Some(wanted))
            if rest.any(
                |line| matches!(line, Opened::Record(record) if record.entry.sequence == wanted),
            ) =>
        {
            Kind::EntryReordered.of_entry(wanted, "is out of order")
        }
        _ => fault,
    }
}
