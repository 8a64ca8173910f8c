//! Errors as clients see them: a status and one line of text.

use crate::budget::OverBudget;
use crate::key::KeyError;
use crate::units::format_size;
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
    allow: Option<&'static str>,
}

impl Refusal {
    /// A refusal with any status. Pass text from outside through [`printable`].
    pub fn new(status: StatusCode, cause: impl Into<Cow<'static, str>>) -> Self {
        Self { status, cause: cause.into(), allow: None }
    }

    /// 400.
    pub fn bad(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    /// 404.
    pub fn not_found(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    /// 404 for a path that is not served.
    pub fn no_route(path: &str) -> Self {
        Self::not_found(format!("no such route: {}; keys are under /cache/", printable(path)))
    }

    /// 405, with the methods that would work.
    pub fn method(allow: &'static str) -> Self {
        let cause = format!("method not allowed: use {allow}");
        Self { allow: Some(allow), ..Self::new(StatusCode::METHOD_NOT_ALLOWED, cause) }
    }

    /// 413, naming the limit that was passed and its size.
    pub fn too_large(limit: &str, size: u64) -> Self {
        let cause = format!("too large: the limit is {} ({limit})", format_size(size));
        Self::new(StatusCode::PAYLOAD_TOO_LARGE, cause)
    }

    /// 503.
    pub fn unavailable(cause: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    /// Whether this is a 503 for lack of room, given before any work was done. Its first word is
    /// how a router tells a node's own 503 from that of a proxy in between.
    pub fn is_overload(&self) -> bool {
        self.status == StatusCode::SERVICE_UNAVAILABLE && self.cause.starts_with("overloaded")
    }

    /// The response, with the headers that its status calls for.
    pub fn into_response(self) -> HttpResponse {
        let mut response = response(self.status, "text/plain; charset=utf-8", self.cause);
        let extra = match self.status {
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            _ => self.allow.map(|allow| (header::ALLOW, allow)),
        };
        if let Some((name, value)) = extra {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        response
    }
}

impl From<OverBudget> for Refusal {
    fn from(error: OverBudget) -> Self {
        Self::unavailable(format!("overloaded: {error}"))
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

/// A response whose type no browser will second-guess.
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

/// Text from outside, cut short and with control characters escaped, for one line of a reply or
/// a log.
pub fn printable(text: impl AsRef<[u8]>) -> String {
    const MOST: usize = 200;
    let text = text.as_ref();
    let mut line = String::new();
    for c in String::from_utf8_lossy(&text[..text.len().min(MOST)]).chars() {
        match c.is_control() {
            true => line.extend(c.escape_default()),
            false => line.push(c),
        }
    }
    if text.len() > MOST {
        line.push('…');
    }
    line
}
