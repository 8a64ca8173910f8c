//! Errors as HTTP clients see them: a status and one line of text. Also builds plain responses.

use crate::budget::OverBudget;
use crate::error::Error;
use crate::key::KeyError;
use crate::text::printable;
use actix_web::HttpResponse;
use actix_web::body::BoxBody;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use std::borrow::Cow;

/// Why a request was not carried out.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct Refusal {
    /// The HTTP status.
    pub status: StatusCode,
    /// One line that names the cause.
    pub cause: Cow<'static, str>,
    /// For a 405, the methods to list in the `Allow` header.
    allow: Option<&'static str>,
    /// For a 401, whether the response offers Basic authentication besides Bearer.
    asks_for_a_password: bool,
}

impl Refusal {
    /// A refusal with any status. Any part of `cause` that comes from a client or another server
    /// must have been passed through [`printable`].
    pub fn new(status: StatusCode, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { status, cause: cause.into(), allow: None, asks_for_a_password: false }
    }

    /// 400, for a malformed request.
    pub fn bad(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    /// 401. The response offers Bearer authentication, and with `asks_for_a_password` also Basic.
    pub fn unauthorized(cause: String, asks_for_a_password: bool) -> Self {
        Self { asks_for_a_password, ..Self::new(StatusCode::UNAUTHORIZED, cause) }
    }

    /// 404, for a key or anything else that does not exist.
    pub fn not_found(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    /// 404 for a path that is not served.
    pub fn no_route(path: &str) -> Self {
        Self::not_found(format!("no such route: {}; keys are under /cache/", printable(path)))
    }

    /// 405. `allow` lists the methods that the route takes.
    pub fn method(allow: &'static str) -> Self {
        let cause = format!("method not allowed: use {allow}");
        Self { allow: Some(allow), ..Self::new(StatusCode::METHOD_NOT_ALLOWED, cause) }
    }

    /// 413. `limit` names the limit that was exceeded, and `size` is that limit in bytes.
    pub fn too_large(limit: &str, size: u64) -> Self {
        Error::too_large(limit, size).into()
    }

    /// 503, for a request that may succeed later.
    pub fn unavailable(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    /// Builds the response, with the headers that its status calls for.
    pub fn into_response(self) -> HttpResponse {
        let mut response = response(self.status, "text/plain; charset=utf-8", self.cause);
        let extra = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => self.allow.map(|allow| (header::ALLOW, allow)),
        };
        if self.asks_for_a_password {
            let basic = HeaderValue::from_static("Basic realm=\"ringcache\"");
            response.headers_mut().append(header::WWW_AUTHENTICATE, basic);
        }
        if let Some((name, value)) = extra {
            response.headers_mut().append(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::Invalid(_) => StatusCode::BAD_REQUEST,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Overloaded(_) | Error::Unavailable(_) | Error::InDoubt => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            Error::OriginFailed(_) => StatusCode::BAD_GATEWAY,
            Error::OriginTimedOut(_) => StatusCode::GATEWAY_TIMEOUT,
        };
        Self::new(status, error.to_string())
    }
}

impl From<OverBudget> for Refusal {
    fn from(error: OverBudget) -> Self {
        Error::from(error).into()
    }
}

impl From<KeyError> for Refusal {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::TooLong(_) => Self::new(StatusCode::URI_TOO_LONG, error.to_string()),
            KeyError::Empty | KeyError::BadEscape(_) => Self::bad(error.to_string()),
        }
    }
}

/// Builds a response with `nosniff`, so that a browser cannot take a stored value for a web page.
#[inline]
pub fn response(
    status: StatusCode,
    content_type: &'static str,
    body: impl actix_web::body::MessageBody + 'static,
) -> HttpResponse {
    let mut response = HttpResponse::with_body(status, BoxBody::new(body));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, const { HeaderValue::from_static("nosniff") });
    response
}

/// Builds the response to `/metrics`, which is a 500 if the metrics could not be encoded.
pub fn metrics_response(text: prometheus::Result<String>) -> Result<HttpResponse, Refusal> {
    match text {
        Ok(text) => Ok(response(StatusCode::OK, prometheus::TEXT_FORMAT, text)),
        Err(error) => Err(Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    }
}
