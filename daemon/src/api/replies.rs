//! Parsing requests, and turning refusals into responses.

use axum::Json;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use drp_protocol::json;
use drp_protocol::reason::{Reason, Refused};
use drp_protocol::text::excerpt;
use serde::de::DeserializeOwned;

/// Room for the largest receipt and its instructions, both escaped.
pub const MAX_REQUEST: usize = 4 * json::MAX_BYTES;
/// Room for what a user signs, or for an action and a reason.
pub const MAX_ANSWER: usize = 16 << 10;

pub type Reply<T> = Result<Json<T>, Failure>;

pub fn read_query<T>(query: Result<Query<T>, QueryRejection>) -> Result<T, Refused> {
    Ok(query.map_err(|error| Reason::BadRequest.because(excerpt(&error.body_text())))?.0)
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Refused> {
    let parsed =
        || anyhow::Ok(serde_json::from_value(json::parse_any_length(str::from_utf8(bytes)?)?)?);
    parsed().map_err(unreadable)
}

pub fn unreadable(error: anyhow::Error) -> Refused {
    Reason::BadRequest
        .because(format_args!("the request cannot be read: {}", excerpt(&format!("{error:#}"))))
}

pub struct Failure(Refused);

impl From<Refused> for Failure {
    fn from(refused: Refused) -> Self {
        Self(refused)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.reason {
            Reason::BadRequest | Reason::MalformedReceipt => StatusCode::BAD_REQUEST,
            Reason::RequestTooSoon => StatusCode::TOO_MANY_REQUESTS,
            Reason::NotFound => StatusCode::NOT_FOUND,
            Reason::LogUnavailable
            | Reason::RevocationsStale
            | Reason::ResourcesExhausted
            | Reason::QuoteUnavailable => StatusCode::SERVICE_UNAVAILABLE,
            Reason::InternalError | Reason::LogDamaged => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::FORBIDDEN,
        };
        (status, Json(self.0)).into_response()
    }
}
