//! Leases over HTTP. A *lease* is the right to fill a key after a miss, and the link calls it a
//! permit.
//!
//! A client reads with `?lease=10s`, and on a miss gets a token in the header `X-Cache-Lease`. It
//! sends that header back with the write that fills the key. The write is refused if the lease has
//! run out, or if the key has been written or deleted since the miss.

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
/// The longest lease. A read that asks for a longer one is refused with 400.
const MAX_DURATION: Duration = Duration::from_secs(60);

/// Returns the duration of the lease that a read's query asks for, or `None` if it asks for none.
pub(super) fn duration_in(query: &str) -> Result<Option<Duration>, Refusal> {
    let mut duration = None;
    for (name, value) in pairs(query) {
        let bad = |cause: &str| bad_parameter(name, cause);
        if name != "lease" {
            return Err(bad("a read takes only the parameter lease"));
        }
        let value = printable(unescape(value).map_err(|error| bad(&error.to_string()))?);
        let given = parse_duration(&value).map_err(|cause| bad(&cause))?;
        if given > MAX_DURATION {
            return Err(bad(&format!("the most is {MAX_DURATION:?}")));
        } else if duration.replace(given).is_some() {
            return Err(bad("given twice"));
        }
    }
    Ok(duration)
}

/// Returns the permit in the request's `X-Cache-Lease` header, or `None` if there is no such
/// header.
#[inline]
pub(super) fn permit_in(headers: &HeaderMap) -> Result<Option<Permit>, Refusal> {
    let Some(header) = headers.get(const { HEADER }) else { return Ok(None) };
    let digits = header.to_str().ok().filter(|digits| digits.len() == 16);
    let number = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok());
    let bad = || Refusal::bad("X-Cache-Lease must be the token that came with the miss");
    number.map(|number| Some(Permit(number))).ok_or_else(bad)
}

/// Builds the response to a miss that grants a lease: a 404 with the permit in `X-Cache-Lease`.
pub fn granted(permit: Permit) -> HttpResponse {
    let mut response = Refusal::not_found("cache miss").into_response();
    if let Ok(token) = HeaderValue::try_from(format!("{:016x}", permit.0)) {
        response.headers_mut().insert(HEADER, token);
    }
    response
}

/// The refusal of a write whose lease has run out or has been cancelled by another write.
pub(super) fn ended() -> Refusal {
    let cause = "the lease has ended, or the key was written or deleted since the miss";
    Refusal::new(StatusCode::PRECONDITION_FAILED, cause)
}
