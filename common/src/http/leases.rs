//! `?lease=10s` on a read, and `X-Cache-Lease` on its miss and on the write that fills the key.

use super::keys::{bad_parameter, pairs};
use super::refusal::Refusal;
use crate::ids::Permit;
use crate::key::unescape;
use crate::text::printable;
use crate::units::parse_duration;
use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use actix_web::http::header::{HeaderMap, HeaderName, HeaderValue};
use std::time::Duration;

const HEADER: HeaderName = HeaderName::from_static("x-cache-lease");
const MAX_TERM: Duration = Duration::from_secs(60);

/// The lease that the query of a read asks for, if any.
pub(super) fn term_in(query: &str) -> Result<Option<Duration>, Refusal> {
    let mut term = None;
    for (name, value) in pairs(query) {
        let bad = |cause: &str| bad_parameter(name, cause);
        if name != "lease" {
            return Err(bad("a read takes only the parameter lease"));
        }
        let value = printable(unescape(value).map_err(|error| bad(&error.to_string()))?);
        let given = parse_duration(&value).map_err(|cause| bad(&cause))?;
        if given > MAX_TERM {
            return Err(bad(&format!("the most is {MAX_TERM:?}")));
        } else if term.replace(given).is_some() {
            return Err(bad("given twice"));
        }
    }
    Ok(term)
}

/// The lease that a request says it holds, if any.
#[inline]
pub(super) fn held_in(headers: &HeaderMap) -> Result<Option<Permit>, Refusal> {
    let Some(header) = headers.get(const { HEADER }) else { return Ok(None) };
    let digits = header.to_str().ok().filter(|digits| digits.len() == 16);
    let number = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let bad = || Refusal::bad("X-Cache-Lease must be the token that came with the miss");
    number.map(|number| Some(Permit(number))).ok_or_else(bad)
}

/// The 404 that grants a lease.
pub fn granted(permit: Permit) -> HttpResponse {
    let mut response = Refusal::not_found("cache miss").into_response();
    if let Ok(token) = HeaderValue::try_from(format!("{:016x}", permit.0)) {
        response.headers_mut().insert(HEADER, token);
    }
    response
}

/// The refusal of a write whose lease no longer stands.
pub(super) fn ended() -> Refusal {
    let cause = "the lease has ended, or the key was written or deleted since the miss";
    Refusal::new(StatusCode::PRECONDITION_FAILED, cause)
}
