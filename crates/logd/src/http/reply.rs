//! Responses, and the status code of each refusal.

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use axum::response::{IntoResponse, Response};
use drp_protocol::reason::{Reason, Refused};
use serde::Serialize;

/// A complete response.
pub struct Reply(Response);

impl Reply {
    /// A response that must not be cached.
    pub fn new(status: u16, kind: &'static str, body: impl Into<Bytes>) -> Self {
        let mut response = Response::new(Body::from(body.into()));
        *response.status_mut() =
            StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let headers = [
            (CONTENT_TYPE, kind),
            (CACHE_CONTROL, "no-store"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        Self(response)
    }

    /// Plain text.
    pub fn text(status: u16, text: impl Into<Bytes>) -> Self {
        Self::new(status, "text/plain; charset=utf-8", text)
    }

    pub(crate) fn json(value: impl Serialize) -> Self {
        Self::new(200, "application/json", serde_json::to_vec(&value).unwrap_or_default())
    }

    pub(crate) fn immutable(mut self) -> Self {
        self.0
            .headers_mut()
            .insert(CACHE_CONTROL, HeaderValue::from_static("max-age=31536000, immutable"));
        self
    }
}

impl IntoResponse for Reply {
    fn into_response(self) -> Response {
        self.0
    }
}

impl From<Refused> for Reply {
    fn from(refused: Refused) -> Self {
        let status = match refused.reason {
            Reason::BadRequest | Reason::MalformedReceipt => 400,
            Reason::NotFound => 404,
            Reason::ApprovalReplayed | Reason::LogForked => 409,
            Reason::RateLimitExceeded => 429,
            Reason::LogUnavailable | Reason::ResourcesExhausted => 503,
            _ => 403,
        };
        Self::new(status, "application/json", serde_json::to_vec(&refused).unwrap_or_default())
    }
}
