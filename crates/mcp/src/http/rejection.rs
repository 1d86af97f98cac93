//! An HTTP error with a JSON-RPC body.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde_json::Value;

use crate::message::{INTERNAL_ERROR, INVALID_REQUEST, RpcError};

pub struct Rejection(pub StatusCode, pub RpcError);

impl Rejection {
    pub fn new(status: StatusCode, why: impl ToString) -> Self {
        let code = if status.is_server_error() { INTERNAL_ERROR } else { INVALID_REQUEST };
        Self(status, RpcError::new(&Value::Null, code, why))
    }
}

impl IntoResponse for Rejection {
    fn into_response(self) -> Response {
        let challenge = (self.0 == StatusCode::UNAUTHORIZED)
            .then_some([("www-authenticate", r#"DPoP error="invalid_dpop_proof", algs="ES256""#)]);
        (self.0, challenge, Json(self.1.to_json())).into_response()
    }
}
