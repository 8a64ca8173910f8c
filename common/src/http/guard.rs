//! Decides who may make a request: checks the token, and refuses writes from other sites' web
//! pages.

use super::refusal::Refusal;
use crate::program::token::Token;
use actix_web::HttpRequest;
use actix_web::http::{StatusCode, Uri, header};
use base64::prelude::{BASE64_STANDARD, Engine};
use std::net::IpAddr;

/// Admits a request that has `token`, either as a bearer token or as the password of Basic
/// authentication. If `token` is `None`, no credentials are needed.
///
/// A write from a web page of another site is refused unless it has the bearer token. The password
/// is not enough there, since a browser that knows it adds it to the requests of any page.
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
    // Some clients send a password only after the server has offered Basic authentication. A page's
    // script gets no such offer, since the script asks the user for the token itself.
    let is_from_a_script = request.headers().contains_key("x-requested-with");
    Refusal::unauthorized(cause, !is_from_a_script)
}

/// Returns what follows `scheme` in the `Authorization` header, or `None` if the header is missing
/// or has another scheme.
fn credentials<'a>(request: &'a HttpRequest, scheme: &str) -> Option<&'a [u8]> {
    let header = request.headers().get(header::AUTHORIZATION)?.as_bytes();
    let (given, rest) = header.split_at_checked(scheme.len())?;
    given.eq_ignore_ascii_case(scheme.as_bytes()).then(|| rest.trim_ascii())
}

/// Returns the password of Basic authentication, which is all that follows the first colon. A
/// user's name cannot contain a colon, but a password can.
fn password(request: &HttpRequest) -> Option<Vec<u8>> {
    let mut pair = BASE64_STANDARD.decode(credentials(request, "Basic ")?).ok()?;
    let colon = pair.iter().position(|&byte| byte == b':')?;
    Some(pair.split_off(colon + 1))
}

/// Whether a browser has sent the request on behalf of a page that may not be this server's own.
///
/// Browsers send `Origin` with every write. It is not enough that `Origin` equals `Host`, since
/// another site can point its own DNS name at this server's address (DNS rebinding). So the host
/// must also be `localhost` or an IP address, which DNS cannot redirect.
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
