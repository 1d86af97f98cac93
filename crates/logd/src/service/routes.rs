//! The log's HTTP routes.

use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequestParts, State};
use axum::http::Uri;
use axum::http::request::Parts;
use axum::routing::{MethodRouter, get, post};
use drp_fleet::messages::Following;
use drp_protocol::json;
use drp_protocol::reason::Refused;
use serde::de::DeserializeOwned;

use super::admission::{self, Submission};
use super::{Replica, no_such_route, reading, unreadable};
use crate::http::{self, App, Payload, Reply, SMALL_BODY};
use crate::metrics::Metric;

/// Room for the largest receipt, escaped.
const MAX_RECEIPT: usize = 2 * json::MAX_BYTES;
const FOLLOWERS: Metric = ("drp_log_followers", "Hosts that are waiting here for a revocation.");

type Route = MethodRouter<Arc<Replica>>;

pub fn app(replica: Arc<Replica>) -> App {
    let routes = Router::new()
        .route("/v1/receipts", submit(Submission::Receipt))
        .route("/v1/revocations", submit(Submission::Revocation).get(follow))
        .route("/v1/nonces", submit(Submission::Consumption))
        .route("/v1/checkpoints", submit(Submission::Checkpoint))
        .route("/v1/checkpoints", read_query(reading::host_checkpoint))
        .route("/v1/inclusion", read_query(reading::inclusion))
        .route("/v1/consistency", read_query(reading::consistency))
        .route("/v1/key", read(reading::key))
        .route("/checkpoint", read(reading::checkpoint))
        .route("/tile/{*path}", get(tile))
        .route("/.well-known/acta-keys.json", read(reading::key_set))
        .route("/healthz", read(reading::health))
        .route("/metrics", get(metrics));
    let metrics = Arc::clone(&replica.metrics);
    let router = http::or_not_found(routes.with_state(replica), || no_such_route().into());
    App { max_body: Box::new(max_body), ..App::new(router, metrics) }
}

fn max_body(path: &str) -> usize {
    if matches!(path, "/v1/receipts" | "/v1/revocations") { MAX_RECEIPT } else { SMALL_BODY }
}

fn submit(kind: Submission) -> Route {
    post(move |State(replica), payload: Payload| async move {
        admission::submit(replica, kind, payload).await.map_or_else(Reply::from, Reply::json)
    })
}

fn read(answer: fn(&Replica) -> Result<Reply, Refused>) -> Route {
    get(move |State(replica)| on_reading_lane(replica, answer))
}

fn read_query<Q: DeserializeOwned + Send + 'static>(
    answer: fn(&Replica, Q) -> Result<Reply, Refused>,
) -> Route {
    get(move |State(replica), Query(query): Query<Q>| {
        on_reading_lane(replica, move |replica| answer(replica, query))
    })
}

/// A tile has one spelling, so its path is not percent-decoded as axum's `Path` would.
async fn tile(State(replica): State<Arc<Replica>>, uri: Uri) -> Reply {
    let path = uri.path().strip_prefix("/tile/").unwrap_or_default().to_owned();
    on_reading_lane(replica, move |replica| reading::tile(replica, &path)).await
}

async fn follow(State(replica): State<Arc<Replica>>, Query(query): Query<Following>) -> Reply {
    reading::follow(replica, query).await.map_or_else(Reply::from, Reply::json)
}

async fn metrics(State(replica): State<Arc<Replica>>) -> Reply {
    replica.metrics.set(FOLLOWERS, &[], replica.revocations.receiver_count() as f64);
    Reply::text(200, replica.metrics.render())
}

async fn on_reading_lane(
    replica: Arc<Replica>,
    answer: impl FnOnce(&Replica) -> Result<Reply, Refused> + Send + 'static,
) -> Reply {
    replica.reading.clone().run(move || answer(&replica)).await.unwrap_or_else(Reply::from)
}

/// Like axum's `Query`, but a bad query gets the log's JSON refusal.
struct Query<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Reply;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, Reply> {
        let query = head.uri.query().unwrap_or_default();
        Ok(Self(serde_urlencoded::from_str(query).map_err(unreadable)?))
    }
}
