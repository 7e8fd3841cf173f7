//! What every route shares: the limits on a request, and the forms of a response.

use std::time::Duration;

use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::StatusCode;
use hyper::body::{Body, Bytes, Incoming};
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use serde_json::json;

/// The limits on size and time apply to a request's headers, and again to its body.
pub(crate) const MAX_BYTES: usize = 16 << 10;
pub(crate) const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) type Response = hyper::Response<Full<Bytes>>;

pub(crate) fn response(status: StatusCode, content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    with(response, CONTENT_TYPE, HeaderValue::from_static(content_type))
}

pub(crate) fn plain(status: StatusCode, body: String) -> Response {
    response(status, "text/plain; version=0.0.4; charset=utf-8", body)
}

pub(crate) fn in_json(status: StatusCode, body: &serde_json::Value) -> Response {
    response(status, "application/json", format!("{body}\n"))
}

pub(crate) fn refusal(status: StatusCode, why: &str) -> Response {
    in_json(status, &json!({ "error": why }))
}

pub(crate) fn with(mut response: Response, name: HeaderName, value: HeaderValue) -> Response {
    response.headers_mut().insert(name, value);
    response
}

/// The whole body, or else the status to refuse it with, and why.
pub(crate) async fn read_body(body: Incoming) -> Result<Bytes, (StatusCode, &'static str)> {
    let too_large = (StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 16 KiB");
    if body.size_hint().lower() > MAX_BYTES as u64 {
        return Err(too_large);
    }
    match tokio::time::timeout(PATIENCE, Limited::new(body, MAX_BYTES).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(too_large),
        Ok(Err(_)) => Err((StatusCode::BAD_REQUEST, "the body is incomplete")),
        Err(_) => Err((StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time")),
    }
}
