//! The routes for the log, its proofs, bundles, and the keys that they are verified with.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_ledger::Ledger;
use drp_ledger::bundle::{self, HostKeys, Page, Subject};
use drp_protocol::acta::keys::{Jwk, KeySet};
use drp_protocol::api::{
    ConsistencyQuery, DegradeRequest, InclusionQuery, LogQuery, RotateRequest,
};
use drp_protocol::digest::Digest;
use drp_protocol::log::{Acknowledgement, Checkpoint, Head, Record};
use drp_protocol::reason::{Reason, Refused};

use super::connections::Caller;
use super::replies::{MAX_REQUEST, Reply, read_query};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::errors::log_failure;
use crate::evidence::{checkpoints, degraded, writer};
use crate::sessions::Session;

pub fn routes() -> Router {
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
    caller: Caller,
    query: Result<Query<LogQuery>, QueryRejection>,
) -> Reply<Vec<Record>> {
    let (query, reader) = (read_query(query)?, caller.unless_root());
    with_reader(&caller, move |_, log| log.read(&query, reader).map_err(log_failure)).await
}

async fn verify_log(caller: Caller) -> Reply<Head> {
    with_reader(&caller, |daemon, log| {
        daemon.log.check_whole()?;
        log.verify().map_err(log_failure)
    })
    .await
}

async fn checkpoint(caller: Caller) -> Reply<Checkpoint> {
    let is_root = caller.unless_root().is_none();
    let sign = move |daemon: &Daemon, log: &Ledger| {
        // Anyone can make the log grow, so not everyone can have it stamped.
        let size =
            if is_root { checkpoints::stamp(daemon)? } else { log.size().map_err(log_failure)? };
        log.checkpoint(size, &daemon.identity.log_key).map_err(log_failure)
    };
    with_reader(&caller, sign).await
}

async fn prove_inclusion(
    caller: Caller,
    query: Result<Query<InclusionQuery>, QueryRejection>,
) -> Reply<Vec<Digest>> {
    let InclusionQuery { sequence, size } = read_query(query)?;
    with_reader(&caller, move |_, log| log.prove_inclusion(sequence, size).map_err(log_failure))
        .await
}

async fn prove_consistency(
    caller: Caller,
    query: Result<Query<ConsistencyQuery>, QueryRejection>,
) -> Reply<Vec<Digest>> {
    let ConsistencyQuery { from, size } = read_query(query)?;
    with_reader(&caller, move |_, log| log.prove_consistency(from, size).map_err(log_failure)).await
}

async fn export(caller: Caller, body: Body) -> Reply<Page> {
    let turn = caller.turn(Lane::Work).await;
    let (request, reader): (bundle::Request, _) =
        (turn.read(body, MAX_REQUEST).await?, caller.unless_root());
    drop(turn);
    let write_page = move |daemon: &Daemon, log: &Ledger| {
        if let Some(position) = request.position {
            return log
                .continue_bundle(&request, position, reader, &daemon.identity.log_key)
                .map_err(log_failure);
        }
        log.check_export(&request.subject, reader).map_err(log_failure)?;
        writer::settle(daemon, |one: &Session| match &request.subject {
            Subject::Receipt(receipt) => one.info.delegation_id == *receipt,
            Subject::Session(session) => one.info.session_id == *session,
        });
        let size = checkpoints::stamp(daemon)?;
        daemon
            .log
            .with_circumstances(|host| log.begin_bundle(&request, size, reader, host))
            .map_err(log_failure)
    };
    with_reader(&caller, write_page).await
}

/// Reads the log through a connection of its own, so that writers are not held up.
async fn with_reader<T: Send + 'static>(
    caller: &Caller,
    read: impl FnOnce(&Daemon, &Ledger) -> Result<T, Refused> + Send + 'static,
) -> Reply<T> {
    let turn = caller.turn(Lane::Work).await;
    let open_and_read = move |daemon: &Arc<Daemon>| read(daemon, &daemon.log.reader()?);
    Ok(Json(turn.run(open_and_read).await?))
}

async fn host_keys(caller: Caller) -> Json<HostKeys> {
    Json(
        caller
            .turn(Lane::Work)
            .await
            .run(|daemon| daemon.identity.public(daemon.log.lock().keyring().public()))
            .await,
    )
}

async fn acta_keys(caller: Caller) -> Json<KeySet> {
    Json(caller.turn(Lane::Work).await.run(|daemon| daemon.log.lock().keyring().public()).await)
}

async fn rotate(caller: Caller, body: Body) -> Reply<Jwk> {
    require_root(&caller)?;
    let rotate =
        |daemon: &Arc<Daemon>, RotateRequest { alg }| daemon.log.lock().rotate_acta_key(alg);
    Ok(Json(caller.turn(Lane::Work).await.serve(body, MAX_REQUEST, rotate).await?))
}

async fn acknowledge(caller: Caller, body: Body) -> Reply<Acknowledgement> {
    require_root(&caller)?;
    let acknowledge =
        |daemon: &Arc<Daemon>, request: DegradeRequest| degraded::acknowledge(daemon, request);
    let (given, is_shorter) =
        caller.turn(Lane::Ending).await.serve(body, MAX_REQUEST, acknowledge).await?;
    let log = async {
        caller.turn(Lane::Anchoring).await.run(|daemon| degraded::log_acknowledgement(daemon)).await
    };
    match caller.unless_stalled(log).await {
        Err(refused) if is_shorter => Err(refused
            .reason
            .because(format_args!(
                "this holds now, but a restart of the daemon would bring the earlier one back, so \
             repeat it later: {}",
                refused.message
            ))
            .into()),
        _ => Ok(Json(given)),
    }
}

fn require_root(caller: &Caller) -> Result<(), Refused> {
    match caller.unless_root() {
        None => Ok(()),
        Some(_) => {
            Err(Reason::NotPermitted.because("this concerns the whole host; run it with sudo"))
        }
    }
}
