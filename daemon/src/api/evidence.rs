//! The routes for the log, its proofs, bundles, and the keys that they are verified with.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_ledger::bundle::{self, HostKeys, Page, Subject};
use drp_ledger::{Ledger, NewEntry, SessionSigner};
use drp_protocol::acta::keys::{Jwk, KeySet};
use drp_protocol::api::{
    ConsistencyQuery, DegradeRequest, InclusionQuery, LogQuery, RotateRequest,
};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Acknowledgement, Checkpoint, Event, Head, Record};
use drp_protocol::reason::{Reason, Refused};

use super::{Reply, Shared, read_json, read_query};
use crate::caller::{Caller, Lane};
use crate::daemon::{Daemon, internal, lock, log_failure};
use crate::evidence::writer;
use crate::{checkpoints, degraded, identity};

pub fn routes() -> Router<Arc<Daemon>> {
    Router::new()
        .route("/v1/log", get(read_log))
        .route("/v1/log/verify", get(verify_log))
        .route("/v1/log/checkpoint", get(checkpoint))
        .route("/v1/log/inclusion", get(prove_inclusion))
        .route("/v1/log/consistency", get(prove_consistency))
        .route("/v1/bundles", post(export))
        .route("/v1/keys", get(host_keys))
        .route("/v1/keys/rotate", post(rotate))
        .route("/.well-known/acta-keys.json", get(acta_keys))
        .route("/v1/degraded", post(acknowledge))
}

async fn read_log(
    State(daemon): Shared,
    caller: Caller,
    query: Result<Query<LogQuery>, QueryRejection>,
) -> Reply<Vec<Record>> {
    let (query, reader) = (read_query(query)?, caller.unless_root());
    with_reader(&daemon, &caller, move |_, log| log.read(&query, reader).map_err(log_failure)).await
}

async fn verify_log(State(daemon): Shared, caller: Caller) -> Reply<Head> {
    with_reader(&daemon, &caller, |_, log| log.verify().map_err(log_failure)).await
}

async fn checkpoint(State(daemon): Shared, caller: Caller) -> Reply<Checkpoint> {
    let is_root = caller.unless_root().is_none();
    let sign = move |daemon: &Daemon, log: &Ledger| {
        // Anyone can make the log grow, so not everyone can have it stamped.
        let size =
            if is_root { checkpoints::stamp(daemon)? } else { log.size().map_err(log_failure)? };
        log.checkpoint(size, &daemon.identity.log_key).map_err(log_failure)
    };
    with_reader(&daemon, &caller, sign).await
}

async fn prove_inclusion(
    State(daemon): Shared,
    caller: Caller,
    query: Result<Query<InclusionQuery>, QueryRejection>,
) -> Reply<Vec<Digest>> {
    let InclusionQuery { sequence, size } = read_query(query)?;
    with_reader(&daemon, &caller, move |_, log| {
        log.prove_inclusion(sequence, size).map_err(log_failure)
    })
    .await
}

async fn prove_consistency(
    State(daemon): Shared,
    caller: Caller,
    query: Result<Query<ConsistencyQuery>, QueryRejection>,
) -> Reply<Vec<Digest>> {
    let ConsistencyQuery { from, size } = read_query(query)?;
    with_reader(&daemon, &caller, move |_, log| {
        log.prove_consistency(from, size).map_err(log_failure)
    })
    .await
}

async fn export(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Page> {
    let turn = caller.turn(Lane::Work).await;
    let (request, reader): (bundle::Request, _) =
        (read_json(&daemon, body).await?, caller.unless_root());
    drop(turn);
    let write_page = move |daemon: &Daemon, log: &Ledger| {
        if let Some(position) = request.position {
            return log
                .continue_bundle(&request, position, reader, &daemon.identity.log_key)
                .map_err(log_failure);
        }
        log.check_export(&request.subject, reader).map_err(log_failure)?;
        writer::settle(daemon, |signer: &SessionSigner| match &request.subject {
            Subject::Receipt(receipt) => signer.receipt() == *receipt,
            Subject::Session(session) => signer.session_id() == session,
        });
        let size = checkpoints::stamp(daemon)?;
        let acknowledgement = lock(&daemon.acknowledgement).clone();
        let host = daemon.circumstances(acknowledgement.as_ref());
        log.begin_bundle(&request, size, reader, &host).map_err(log_failure)
    };
    with_reader(&daemon, &caller, write_page).await
}

/// Reads the log through a connection of its own, so that writers are not held up.
async fn with_reader<T: Send + 'static>(
    daemon: &Arc<Daemon>,
    caller: &Caller,
    read: impl FnOnce(&Daemon, &Ledger) -> Result<T, Refused> + Send + 'static,
) -> Reply<T> {
    let turn = caller.turn(Lane::Work).await;
    let open_and_read = move |daemon: &Arc<Daemon>| {
        let _turn = turn;
        read(daemon, &Ledger::open_reader(&daemon.config.log_path()).map_err(log_failure)?)
    };
    Ok(Json(daemon.blocking(open_and_read).await?))
}

async fn host_keys(shared: Shared, caller: Caller) -> Json<HostKeys> {
    let Json(acta) = acta_keys(shared.clone(), caller).await;
    Json(shared.identity.public(acta))
}

async fn acta_keys(State(daemon): Shared, caller: Caller) -> Json<KeySet> {
    let _turn = caller.turn(Lane::Work).await;
    Json(daemon.blocking(|daemon| daemon.lock().keyring.public()).await)
}

async fn rotate(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Jwk> {
    require_root(&caller)?;
    let RotateRequest { alg } = read_json(&daemon, body).await?;
    let rotate = move |daemon: &Arc<Daemon>| -> Result<Jwk, Refused> {
        let state = &mut *daemon.lock();
        let alg = alg.unwrap_or(state.keyring.current().key.algorithm);
        let last_used = state.latest_time.max(daemon.clock.read().now);
        let keyring = state.keyring.rotated(alg, last_used).map_err(internal)?;
        identity::store_keyring(&daemon.config.state_dir, &keyring).map_err(internal)?;
        state.keyring = keyring;
        let key = state.keyring.current();
        let event = Event::KeyRotation { key: key.clone() };
        // The key has changed whether or not that can be logged.
        drop(daemon.append(state, vec![NewEntry::about_host(event)]));
        Ok(key)
    };
    Ok(Json(daemon.blocking(rotate).await?))
}

async fn acknowledge(State(daemon): Shared, caller: Caller, body: Body) -> Reply<Acknowledgement> {
    require_root(&caller)?;
    let request: DegradeRequest = read_json(&daemon, body).await?;
    Ok(Json(daemon.blocking(|daemon| degraded::acknowledge(daemon, request)).await?))
}

fn require_root(caller: &Caller) -> Result<(), Refused> {
    match caller.unless_root() {
        None => Ok(()),
        Some(_) => {
            Err(Reason::NotPermitted.because("this concerns the whole host; run it with sudo"))
        }
    }
}
