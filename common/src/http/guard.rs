//! Who may call: bearer tokens, and the rule against other sites' pages.

use super::refusal::Refusal;
use crate::program::token::Token;
use actix_web::HttpRequest;
use actix_web::http::{StatusCode, Uri, header};
use std::net::IpAddr;

/// Admits callers with `token`. With none, admits all but writes by other sites' pages.
pub fn admit(token: Option<&Token>, request: &HttpRequest) -> Result<(), Refusal> {
    match token {
        Some(token) if !bearer(request).is_some_and(|given| token.accepts(given)) => {
            let cause = format!(
                "missing or wrong token: send \"Authorization: Bearer <token>\" with the one in {}",
                token.flag
            );
            Err(Refusal::new(StatusCode::UNAUTHORIZED, cause))
        }
        None if !request.method().is_safe() && is_from_another_site(request) => {
            let cause = "a web page from another site may not write here";
            Err(Refusal::new(StatusCode::FORBIDDEN, cause))
        }
        _ => Ok(()),
    }
}

fn bearer(request: &HttpRequest) -> Option<&[u8]> {
    let header = request.headers().get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = header.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}

/// Browsers send `Origin` with every write. That it equals `Host` proves little, since a site
/// can point its own name at this address, so the host must be one that DNS has no say in.
fn is_from_another_site(request: &HttpRequest) -> bool {
    let headers = request.headers();
    let Some(origin) = headers.get(header::ORIGIN) else {
        return headers.get("sec-fetch-site").is_some_and(|site| site == "cross-site");
    };
    let origin = Uri::try_from(origin.as_bytes()).ok();
    !origin.as_ref().and_then(Uri::authority).is_some_and(|origin| {
        let host = origin.host().trim_matches(['[', ']']);
        headers.get(header::HOST).is_some_and(|ours| ours == origin.as_str())
            && (host == "localhost" || host.parse::<IpAddr>().is_ok())
    })
}
