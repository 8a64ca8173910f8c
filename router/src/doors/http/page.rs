//! The files of the status page, which are compiled into the program. They contain no data about
//! the cache, so they are served without a token.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use ringcache_common::http::response;

/// The page's `Content-Security-Policy`: it may use only the router's own files and routes, and no
/// other page may put it in a frame.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Returns the response for the file at `path`, or `None` if the page has no such file.
pub fn asset(path: &str) -> Option<HttpResponse> {
    let (content_type, body) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("../../../page/index.html")),
        "/status.css" => ("text/css; charset=utf-8", include_str!("../../../page/status.css")),
        "/status.js" => (SCRIPT, include_str!("../../../page/status.js")),
        "/nodes.js" => (SCRIPT, include_str!("../../../page/nodes.js")),
        "/plots.js" => (SCRIPT, include_str!("../../../page/plots.js")),
        "/traffic.js" => (SCRIPT, include_str!("../../../page/traffic.js")),
        "/elements.js" => (SCRIPT, include_str!("../../../page/elements.js")),
        _ => return None,
    };
    let mut response = response(StatusCode::OK, content_type, body);
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Some(response)
}
