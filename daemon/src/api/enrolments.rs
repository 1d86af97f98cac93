//! The routes by which users enrol their first key, and root withdraws one.

use std::sync::Arc;

use axum::body::Body;
use axum::routing::{get, post};
use axum::{Json, Router};
use drp_protocol::keys::PublicKey;
use drp_protocol::reason::Reason;
use drp_protocol::trust::TrustedKey;

use super::connections::Caller;
use super::replies::{MAX_ANSWER, Reply};
use super::shares::Lane;
use crate::daemon::Daemon;
use crate::errors::internal;
use crate::{enrolment, trust};

pub fn routes() -> Router {
    Router::new()
        .route("/v1/enrolments", get(list).post(enrol))
        .route("/v1/enrolments/withdraw", post(withdraw))
}

async fn list(caller: Caller) -> Reply<Vec<TrustedKey>> {
    let all = caller.turn(Lane::Work).await.run(|daemon| enrolment::all(&daemon.config)).await;
    Ok(Json(all.map_err(internal)?.into_iter().filter(|one| caller.may_see(one.uid)).collect()))
}

/// Answers whether the key is now trusted for the caller.
async fn enrol(caller: Caller, body: Body) -> Reply<bool> {
    let uid = caller.uid;
    let enrol = move |daemon: &Arc<Daemon>, key: PublicKey| {
        let is_trusted = trust::keys_for(&daemon.config, uid).map_err(internal)?.contains(&key);
        Ok(is_trusted || enrolment::enrol(&daemon.config, uid, key).map_err(internal)?)
    };
    Ok(Json(caller.turn(Lane::Work).await.serve(body, MAX_ANSWER, enrol).await?))
}

async fn withdraw(caller: Caller, body: Body) -> Reply<bool> {
    if caller.unless_root().is_some() {
        return Err(Reason::ActionNeverGranted
            .because("only root can withdraw a key; use sudo")
            .into());
    }
    let withdraw = |daemon: &Arc<Daemon>, enrolled: TrustedKey| {
        enrolment::withdraw(&daemon.config, &enrolled).map_err(internal)
    };
    Ok(Json(caller.turn(Lane::Work).await.serve(body, MAX_ANSWER, withdraw).await?))
}
