//! The status page's files, which are compiled in. They hold no data, so they need no token.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use ringcache_common::http::response;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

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
