//! What the server serves: a router, its limits on bodies, and where its requests are counted.

use std::sync::Arc;

use axum::Router;
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn};
use axum::response::IntoResponse as _;

use super::body::SMALL_BODY;
use super::reply::Reply;
use crate::metrics::{Metric, Metrics};

const REQUESTS: Metric = ("drp_http_requests_total", "Requests, by the status of their answers.");

pub struct App {
    pub router: Router,
    /// The longest body for a path, in bytes.
    pub max_body: Box<dyn Fn(&str) -> usize + Send + Sync>,
    /// Called for each response, including those that the server makes without the router.
    pub on_response: Box<dyn Fn(StatusCode) + Send + Sync>,
}

impl App {
    /// Takes only small bodies, and counts responses in `metrics`.
    pub fn new(router: Router, metrics: Arc<Metrics>) -> Self {
        Self {
            router,
            max_body: Box::new(|_| SMALL_BODY),
            on_response: Box::new(move |status| count_response(&metrics, status)),
        }
    }
}

pub fn count_response(metrics: &Metrics, status: StatusCode) {
    metrics.add(REQUESTS, &[("status", &status.as_u16())], 1.0);
}

/// Gives one reply to every path and method that `router` does not list. That includes `HEAD`,
/// which axum would otherwise pass to the handler of `GET`.
pub fn or_not_found(router: Router, not_found: fn() -> Reply) -> Router {
    let fallback = move || async move { not_found() };
    let refuse_head = move |request: Request, next: Next| async move {
        match request.method() == Method::HEAD {
            true => not_found().into_response(),
            false => next.run(request).await,
        }
    };
    router.fallback(fallback).method_not_allowed_fallback(fallback).layer(from_fn(refuse_head))
}
