//! A service that answers every request in one function.

use std::sync::Arc;

use super::body::{SMALL, Share};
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
    pub(crate) share: Share,
}

/// What answers requests.
pub trait Service: Send + Sync + 'static {
    /// The longest body, in bytes.
    fn max_body(&self, _path: &str) -> usize {
        SMALL
    }

    /// Where the server counts its requests.
    fn metrics(&self) -> &Metrics;

    /// The answer.
    fn respond(self: Arc<Self>, request: Request) -> impl Future<Output = Reply> + Send;
}
