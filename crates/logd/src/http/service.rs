//! An adapter for a service that answers every request in one function, with no router.

use std::sync::Arc;

use axum::Router;
use axum::http::{Method, Uri};

use super::app::{App, count_response};
use super::body::{Payload, SMALL_BODY, Share};
use super::reply::Reply;
use crate::metrics::Metrics;

/// A whole request.
pub struct Request {
    /// Such as `GET`.
    pub method: String,
    /// Without the query.
    pub path: String,
    /// Without its `?`.
    pub query: String,
    /// Perhaps empty.
    pub body: Vec<u8>,
    _share: Share,
}

/// What answers requests.
pub trait Service: Send + Sync + 'static {
    /// The longest body, in bytes.
    fn max_body(&self, _path: &str) -> usize {
        SMALL_BODY
    }

    /// Where the server counts its requests.
    fn metrics(&self) -> &Metrics;

    /// The answer.
    fn respond(self: Arc<Self>, request: Request) -> impl Future<Output = Reply> + Send;
}

pub(super) fn into_app(service: Arc<impl Service>) -> App {
    let (limits, counter) = (Arc::clone(&service), Arc::clone(&service));
    let respond = move |method: Method, uri: Uri, payload: Payload| async move {
        let request = Request {
            method: method.to_string(),
            path: uri.path().to_owned(),
            query: uri.query().unwrap_or_default().to_owned(),
            body: payload.bytes.into(),
            _share: payload.share,
        };
        service.respond(request).await
    };
    App {
        router: Router::new().fallback(respond),
        max_body: Box::new(move |path| limits.max_body(path)),
        on_response: Box::new(move |status| count_response(counter.metrics(), status)),
    }
}
