//! Checkpoints, with the cosignatures of every witness that answers (C2SP `tlog-witness`).
//!
//! A witness takes only a tree that is at least as large as its last. So of replicas that race, the
//! one with the largest wins, and the others find its checkpoint in the database.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drp_protocol::digest::Digest;
use drp_protocol::log::Head;
use drp_web::Agent;
use jiff::{SignedDuration, Timestamp};

use super::Replica;
use crate::config::{LogConfig, WitnessAt};
use crate::lock;
use crate::metrics::Metric;
use crate::store::Tree;

/// The setting that has the latest checkpoint, after a line with its time.
const COSIGNED: &str = "cosigned";
/// A host judges the age of its revocations by the cosignatures, so older ones are renewed.
const FRESH: SignedDuration = SignedDuration::from_secs(1);
/// Limits each request to a witness, and also the retries while it reports another tree size.
const WITNESS_TIMEOUT: Duration = Duration::from_secs(2);
/// How long one that has failed is left out, so that it does not hold up every answer. It doubles
/// with each failure in a row, up to 16 times.
const REST: Duration = Duration::from_secs(4);
const FAILURES: Metric =
    ("drp_log_witness_failures_total", "Checkpoints that a witness did not cosign.");

pub struct Cosigning {
    agent: Agent,
    witnesses: Mutex<Vec<Asked>>,
}

struct Asked {
    at: WitnessAt,
    /// The size that it is believed to have.
    size: u64,
    failures: u32,
    rests_until: Instant,
}

enum Answer {
    Cosigned(String),
    /// It has another size than was believed.
    Has(u64),
}

impl Cosigning {
    pub fn new(config: &LogConfig) -> Result<Self> {
        let all = config.witnesses.iter().map(|at| Asked {
            at: at.clone(),
            size: 0,
            failures: 0,
            rests_until: Instant::now(),
        });
        Ok(Self {
            agent: drp_web::keeping_client(&config.roots()?),
            witnesses: Mutex::new(all.collect()),
        })
    }

    /// A checkpoint for at least `size` entries. Clients decide whether it has cosignatures enough.
    pub fn checkpoint(
        &self,
        replica: &Replica,
        tree: &mut Tree<'_>,
        size: u64,
    ) -> Result<(String, Head)> {
        let mut all = lock(&self.witnesses);
        let mut awake =
            Vec::from_iter(all.iter_mut().filter(|one| one.rests_until <= Instant::now()));
        if awake.is_empty() {
            drop(all);
            let head = tree.head(size)?;
            return Ok((replica.key.sign(head)?, head));
        }
        let (mut round, deadline) = (0, Instant::now() + WITNESS_TIMEOUT);
        loop {
            round += 1;
            if let Some((at, note, head)) = stored(replica, tree)? {
                let mut signers = Vec::from_iter(
                    awake.iter_mut().filter(|one| one.at.key.cosignature(&note).is_some()),
                );
                signers.iter_mut().for_each(|one| one.size = one.size.max(head.tree_size));
                if signers.len() == awake.len()
                    && head.tree_size >= size
                    && Timestamp::now().duration_since(at).abs() < FRESH
                {
                    return Ok((note, head));
                }
            }
            let latest = tree.db().size()?;
            let head = tree.head(latest)?;
            let (note, is_complete) = self.ask_all(replica, tree, &mut awake, head, deadline)?;
            if is_complete {
                tree.db().set(COSIGNED, &format!("{}\n{note}", Timestamp::now()))?;
                return Ok((note, head));
            }
            std::thread::sleep(Duration::from_millis(fastrand::u64(..round * round)));
        }
    }

    /// The checkpoint, and whether asking again could add nothing. Those that fail leave `awake`.
    fn ask_all(
        &self,
        replica: &Replica,
        tree: &Tree<'_>,
        awake: &mut Vec<&mut Asked>,
        head: Head,
        deadline: Instant,
    ) -> Result<(String, bool)> {
        let (signed, size) = (replica.key.sign(head)?, head.tree_size);
        let proofs = awake.iter().map(|one| Ok(tree.consistency(one.size.min(size), size)?.proof));
        let proofs = proofs.collect::<Result<Vec<_>>>()?;
        let mut answers = std::thread::scope(|scope| {
            let asking = awake
                .iter()
                .zip(&proofs)
                .map(|(one, proof)| scope.spawn(|| self.ask(one, proof, &signed)));
            Vec::from_iter(
                Vec::from_iter(asking)
                    .into_iter()
                    .map(|thread| thread.join().ok().context("it panicked")?),
            )
        })
        .into_iter();
        let (mut note, mut is_complete) = (signed, true);
        awake.retain_mut(|one| {
            let in_time = |answer: Result<Answer>| match answer? {
                Answer::Has(_) if Instant::now() > deadline => {
                    bail!("it keeps naming another size")
                }
                answer => Ok(answer),
            };
            match answers.next().context("it was not asked").and_then(in_time) {
                Ok(Answer::Cosigned(line)) => {
                    (note, one.size, one.failures) = (format!("{note}{line}"), size, 0)
                }
                Ok(Answer::Has(its)) => (is_complete, one.size) = (false, its),
                Err(error) => {
                    tracing::error!("the witness at {} did not cosign: {error:#}", one.at.url);
                    replica.metrics.add(FAILURES, &[("witness", &one.at.key.name())], 1.0);
                    one.rests_until = Instant::now() + REST * (1 << one.failures);
                    (one.failures, one.size) = ((one.failures + 1).min(4), 0);
                    return false;
                }
            }
            true
        });
        Ok((note, is_complete))
    }

    fn ask(&self, Asked { at, size, .. }: &Asked, proof: &[Digest], note: &str) -> Result<Answer> {
        let proof = String::from_iter(proof.iter().map(|hash| STANDARD.encode(hash.0) + "\n"));
        let request = self.agent.post(format!("{}/add-checkpoint", at.url.trim_end_matches('/')));
        let mut answer = request
            .config()
            .timeout_global(Some(WITNESS_TIMEOUT))
            .build()
            .send(format!("old {size}\n{proof}\n{note}"))?;
        let text = answer.body_mut().with_config().limit(64 << 10).read_to_string()?;
        match (answer.status().as_u16(), text.trim_end().parse()) {
            (200, _) => {
                let cosigned = format!("{note}{text}");
                let (_, line) = at
                    .key
                    .cosignature(&cosigned)
                    .context("its answer is not signed by the key that is named for it")?;
                Ok(Answer::Cosigned(line.to_owned()))
            }
            (409, Ok(its)) if its != *size => Ok(Answer::Has(its)),
            (400 | 409 | 422, _) => bail!("it has cosigned a tree that this log does not extend"),
            (403 | 404, _) => bail!("it does not know this log's key"),
            (status, _) => bail!("it answers with the status {status}"),
        }
    }
}

fn stored(replica: &Replica, tree: &mut Tree<'_>) -> Result<Option<(Timestamp, String, Head)>> {
    Ok(tree.db().setting(COSIGNED)?.and_then(|text| {
        let (at, note) = text.split_once('\n')?;
        Some((at.parse().ok()?, note.to_owned(), replica.key.verifier().open(note)?))
    }))
}
