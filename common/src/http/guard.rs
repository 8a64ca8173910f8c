//! Who may call: tokens, and the rule against other sites' pages.

use super::refusal::Refusal;
use crate::program::token::Token;
use actix_web::HttpRequest;
use actix_web::http::{StatusCode, Uri, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::net::IpAddr;

/// Admits callers with `token`. With none, admits all. A write by another site's page needs the
/// token as a bearer's, since a browser adds a password that it knows to any page's requests.
pub fn admit(token: Option<&Token>, request: &HttpRequest) -> Result<(), Refusal> {
    if let Some(token) = token {
        if credentials(request, "Bearer ").is_some_and(|given| token.accepts(given)) {
            return Ok(());
        } else if !password(request).is_some_and(|given| token.accepts(&given)) {
            return Err(unauthorized(token, request));
        }
    }
    if !request.method().is_safe() && is_from_another_site(request) {
        let cause = "a web page from another site may not write here";
        return Err(Refusal::new(StatusCode::FORBIDDEN, cause));
    }
    Ok(())
}

fn unauthorized(token: &Token, request: &HttpRequest) -> Refusal {
    let cause = format!(
        "missing or wrong token: send \"Authorization: Bearer <token>\" with the one in {}, or that token as the password of any user",
        token.flag
    );
    // Some clients send a password only when asked for one. A page's script does its own asking.
    let is_from_a_script = request.headers().contains_key("x-requested-with");
    Refusal::unauthorized(cause, !is_from_a_script)
}

/// What follows `scheme` in the `Authorization` header.
fn credentials<'a>(request: &'a HttpRequest, scheme: &str) -> Option<&'a [u8]> {
    let header = request.headers().get(header::AUTHORIZATION)?.as_bytes();
    let (given, rest) = header.split_at_checked(scheme.len())?;
    given.eq_ignore_ascii_case(scheme.as_bytes()).then(|| rest.trim_ascii())
}

/// That of Basic authentication. A user's name has no colon, and a password may.
fn password(request: &HttpRequest) -> Option<Vec<u8>> {
    let mut pair = BASE64_STANDARD.decode(credentials(request, "Basic ")?).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some(pair.split_off(colon + 1))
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
