//! Both sides of GeeCache's peer protocol. A request is `GET <base path><group>/<key>`, and the
//! reply is a protobuf message with the value.

use crate::{Error, PeerError, Registry};
use actix_web::http::header::{self, HeaderMap};
use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, HttpResponse};
use bytes::Bytes;
use prost::Message;
use ringcache_common::key::{escape, unescape};

/// The header that marks a 404 as "the loader has no such key". A 404 without it means an unknown
/// group or path, and the caller then loads the key itself.
const NOT_FOUND_HEADER: (&str, &str) = ("x-cache", "not-found");

#[derive(Message)]
struct Response {
    #[prost(bytes = "bytes", tag = "1")]
    value: Bytes,
}

/// Returns the path at which to ask a peer for `key`. A space is sent as `%20`, which both Go peers
/// and this crate read as a space.
pub fn path(base: &str, group: &str, key: &str) -> String {
    format!("{base}{}/{}", escape(group.as_bytes()), escape(key.as_bytes()))
}

/// Percent-decodes a group or a key, and reads `+` as a space, since Go peers send spaces that way.
/// Returns `None` for a bad escape, or if the result is not UTF-8.
fn decode(segment: &str) -> Option<String> {
    String::from_utf8(unescape(&segment.replace('+', " ")).ok()?).ok()
}

/// Answers a peer's request from the groups in `registry`. This parses the raw path, because
/// actix's own percent-decoding does not preserve every key.
pub async fn serve(request: &HttpRequest, base: &str, registry: &Registry) -> HttpResponse {
    let refuse = |status| {
        let mut response = HttpResponse::build(status);
        response
            .content_type("text/plain; charset=utf-8")
            .insert_header((header::X_CONTENT_TYPE_OPTIONS, "nosniff"));
        response
    };
    if request.method() != Method::GET {
        return refuse(StatusCode::METHOD_NOT_ALLOWED)
            .insert_header((header::ALLOW, "GET"))
            .body("use GET");
    }
    let names = request.uri().path().split_once(base).and_then(|(_, rest)| rest.split_once('/'));
    let Some((name, key)) = names.and_then(|(group, key)| decode(group).zip(decode(key))) else {
        return refuse(StatusCode::BAD_REQUEST)
            .body(format!("expected {base}<group>/<key>, in percent-encoded UTF-8"));
    };
    let Some(group) = registry.get(&name) else {
        return refuse(StatusCode::NOT_FOUND)
            .body(format!("no such group: {}", name.escape_debug()));
    };
    match group.get_locally(&key).await {
        Ok(value) => HttpResponse::Ok()
            .content_type("application/x-protobuf")
            .body(Response { value }.encode_to_vec()),
        Err(error @ Error::NotFound) => {
            refuse(StatusCode::NOT_FOUND).insert_header(NOT_FOUND_HEADER).body(error.to_string())
        }
        Err(error @ Error::InvalidKey) => refuse(StatusCode::BAD_REQUEST).body(error.to_string()),
        Err(Error::Failed(cause)) => {
            refuse(StatusCode::INTERNAL_SERVER_ERROR).body(cause.to_string())
        }
    }
}

/// Turns a peer's reply into a value or an error. A marked 404 and a 500 are results of the peer's
/// loader. Any other failure makes the peer count as unreachable.
pub fn interpret(status: StatusCode, headers: &HeaderMap, body: Bytes) -> Result<Bytes, PeerError> {
    match status {
        StatusCode::OK => match Response::decode(&body[..]) {
            Ok(response) => Ok(response.value),
            Err(error) => Err(PeerError::Unreachable(error.to_string())),
        },
        StatusCode::NOT_FOUND
            if headers.get(NOT_FOUND_HEADER.0).is_some_and(|mark| mark == NOT_FOUND_HEADER.1) =>
        {
            Err(Error::NotFound.into())
        }
        StatusCode::INTERNAL_SERVER_ERROR => {
            let cause = String::from_utf8_lossy(&body[..body.len().min(500)]);
            Err(Error::failed(format!("on its owner: {}", cause.trim().escape_debug())).into())
        }
        _ => Err(PeerError::Unreachable(format!("it answered {status}"))),
    }
}
