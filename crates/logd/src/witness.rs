//! A witness (C2SP `tlog-witness`): it cosigns a log's checkpoint if that extends the last.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Result, ensure};
use axum::Router;
use axum::extract::State;
use axum::routing::{get, post};
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use drp_fleet::cosignature::{Witness, WitnessKey};
use drp_ledger::checkpoint::LogVerifier;
use drp_protocol::digest::Digest;
use drp_protocol::log::Head;
use drp_protocol::merkle::{self, Frontier};
use jiff::Timestamp;

use crate::config::{self, WitnessConfig};
use crate::http::{self, App, Payload, Reply};
use crate::lane::Lane;
use crate::metrics::{Metric, Metrics};
use crate::store::{Db, SQLITE_FILE, Store};

const MAX_PROOF: usize = 63;
const SIZE: Metric = ("drp_witness_entries", "The size of the tree that was last cosigned.");
const CONFLICTS: Metric =
    ("drp_witness_conflicts_total", "Signed checkpoints that did not extend the last.");

struct Cosigner {
    key: WitnessKey,
    logs: Vec<LogVerifier>,
    store: Store,
    metrics: Arc<Metrics>,
    lane: Lane,
}

fn load_key(config: &WitnessConfig) -> Result<WitnessKey> {
    config::make_directory(&config.state_dir)?;
    config::key(&config.state_dir, "witness.key", || Ok(WitnessKey::generate()?))
}

/// Its public key, which is made if there is none.
pub fn key(config: &WitnessConfig) -> Result<Witness> {
    Ok(load_key(config)?.public()?)
}

/// Serves, unless it cannot begin to.
pub fn run(config: &WitnessConfig) -> Result<Infallible> {
    ensure!(
        !config.logs.is_empty(),
        "the configuration names no `logs`; `drpd log key` prints a log's key"
    );
    let key = load_key(config)?;
    tracing::info!("the witness's key is {}", key.public()?);
    let store = Store::in_file(config.state_dir.join(SQLITE_FILE))?;
    let cosigner = Cosigner {
        key,
        logs: config.logs.clone(),
        store,
        metrics: Arc::default(),
        lane: Lane::new(1),
    };
    let metrics = Arc::clone(&cosigner.metrics);
    let app = App::new(router(Arc::new(cosigner)), metrics);
    http::serve_forever(config.listen, config.tls.as_ref(), config.per_address, app)
}

fn router(cosigner: Arc<Cosigner>) -> Router {
    let routes = Router::new()
        .route("/add-checkpoint", post(add_checkpoint))
        .route("/healthz", get(health))
        .route("/metrics", get(metrics));
    http::or_not_found(routes.with_state(cosigner), || {
        Reply::text(404, "There is no such route.\n")
    })
}

async fn add_checkpoint(State(cosigner): State<Arc<Cosigner>>, payload: Payload) -> Reply {
    cosigner.with_store(move |cosigner| cosigner.add_checkpoint(&payload.bytes)).await
}

async fn health(State(cosigner): State<Arc<Cosigner>>) -> Reply {
    let check =
        |cosigner: &Cosigner| cosigner.store.with(Db::size).map(|_| Reply::text(200, "ok\n"));
    cosigner.with_store(check).await
}

async fn metrics(State(cosigner): State<Arc<Cosigner>>) -> Reply {
    Reply::text(200, cosigner.metrics.render())
}

impl Cosigner {
    /// Runs work that uses the store, one request at a time.
    async fn with_store(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> Result<Reply> + Send + 'static,
    ) -> Reply {
        self.lane.clone().run(move || work(&self)).await.unwrap_or_else(|error| {
            tracing::error!("the witness's state failed: {error:#}");
            Reply::text(503, "The witness cannot keep its state.\n")
        })
    }

    fn add_checkpoint(&self, body: &[u8]) -> Result<Reply> {
        let Some((old, proof, note)) = parse(body) else {
            return Ok(Reply::text(400, "That is not an old size, a proof and a checkpoint.\n"));
        };
        let origin = note.lines().next().unwrap_or_default();
        let keys = Vec::from_iter(self.logs.iter().filter(|log| log.origin() == origin));
        let open = |note: &str| keys.iter().find_map(|key| key.open(note));
        let head = match open(note) {
            None if keys.is_empty() => {
                return Ok(Reply::text(404, "That log is not known here.\n"));
            }
            None => return Ok(Reply::text(403, "The checkpoint is not signed by its log.\n")),
            Some(head) if old > head.tree_size => {
                return Ok(Reply::text(400, "The old size is the larger.\n"));
            }
            Some(head) => head,
        };
        // One transaction, or a smaller tree could overtake a larger.
        self.store.with(|db| {
            let name = format!("cosigned:{origin}");
            db.begin()?;
            let last = db.setting(&name)?.map(|text| serde_json::from_str::<(Head, String)>(&text)).transpose()?;
            let (known, known_note) = last.unwrap_or((Frontier::default().head(), String::new()));
            let extends = match old {
                _ if old == head.tree_size => proof.is_empty() && known == head,
                0 => proof.is_empty(),
                _ => merkle::proves_consistency(&proof, known, head),
            };
            let is_taken = old == known.tree_size && extends;
            if is_taken && known != head {
                db.set(&name, &serde_json::to_string(&(head, note))?)?;
            }
            db.commit(false)?;
            if is_taken {
                self.metrics.set(SIZE, &[("origin", &origin)], head.tree_size as f64);
                return Ok(Reply::text(200, self.key.cosign(note, Timestamp::now().as_second().unsigned_abs())?));
            } else if old == known.tree_size {
                tracing::warn!(last = ?known_note, given = ?note, "a checkpoint was not shown to extend the last");
                self.metrics.add(CONFLICTS, &[("origin", &origin)], 1.0);
            }
            Ok(match old != known.tree_size || (old == head.tree_size && proof.is_empty()) {
                true => Reply::new(409, "text/x.tlog.size", format!("{}\n", known.tree_size)),
                false => Reply::text(422, "The proof does not hold.\n"),
            })
        })
    }
}

fn parse(body: &[u8]) -> Option<(u64, Vec<Digest>, &str)> {
    let (head, note) = str::from_utf8(body).ok()?.split_once("\n\n")?;
    let mut lines = head.split('\n');
    let digits = lines.next()?.strip_prefix("old ")?;
    let old = digits.parse().ok().filter(|old: &u64| old.to_string() == digits)?;
    let hash = |line: &str| Some(Digest(STANDARD.decode(line).ok()?.try_into().ok()?));
    let proof: Vec<Digest> = lines.map(hash).collect::<Option<_>>()?;
    (proof.len() <= MAX_PROOF).then_some((old, proof, note))
}
