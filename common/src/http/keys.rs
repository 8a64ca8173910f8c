//! `/cache/<key>` requests to commands, and their results to responses.

use super::conditions::{Conditions, etag};
use super::exchange::Exchange;
use super::leases;
use super::refusal::{Refusal, response};
use crate::command::{Lookup, Ttl, Value, Write, Written, unexpected};
use crate::ids::Tag;
use crate::key::{Key, unescape};
use crate::link::{Condition, Digits, Flags, Outcome};
use crate::program::metrics::Operation;
use crate::text::printable;
use crate::units::parse_duration;
use actix_web::HttpResponse;
use actix_web::http::header::{self, HeaderName, HeaderValue};
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;
use std::time::Duration;

const FLAGS: HeaderName = HeaderName::from_static("x-cache-flags");

/// What the head of a request asks for.
pub enum Intent {
    /// A GET or a HEAD.
    Read(ReadConditions),
    /// The same, with a lease of this length on a miss.
    Lease(Duration, ReadConditions),
    /// Anything else. It still needs [`Exchange::read_value`].
    Write(Write, Condition),
}

/// The conditions of a read. They are checked last, so that all reads of a key can share one op.
pub struct ReadConditions(Option<Box<Conditions>>);

/// The query of a POST or PUT.
#[derive(Debug, Default)]
pub struct Parameters {
    ttl: Option<Duration>,
    incr: Option<i64>,
}

impl Parameters {
    /// Reads a query string.
    pub fn parse(query: &str) -> Result<Self, Refusal> {
        let mut parameters = Self::default();
        for (name, value) in pairs(query) {
            let bad = |cause: &str| bad_parameter(name, cause);
            let value = printable(unescape(value).map_err(|error| bad(&error.to_string()))?);
            match name {
                "ttl" if parameters.ttl.is_none() => {
                    parameters.ttl = Some(parse_duration(&value).map_err(|cause| bad(&cause))?);
                }
                "incr" if parameters.incr.is_none() => {
                    let cause = || bad(&format!("{value:?} is not a signed 64-bit integer"));
                    parameters.incr = Some(value.parse().map_err(|_| cause())?);
                }
                "ttl" | "incr" => return Err(bad("given twice")),
                _ => return Err(bad("unknown; the parameters are ttl and incr")),
            }
        }
        Ok(parameters)
    }
}

/// The names and values in a query string, still percent-encoded.
pub fn pairs(query: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// 400, for the parameter called `name`.
pub fn bad_parameter(name: &str, cause: &str) -> Refusal {
    Refusal::bad(format!("parameter {}: {cause}", printable(name)))
}

impl Exchange<'_> {
    /// Reads the head of a request for the key that `path` spells.
    #[inline]
    pub fn intent(&mut self, path: &str) -> Result<(Key, Intent), Refusal> {
        self.operation = match *self.request.method() {
            Method::GET | Method::HEAD => Operation::Get,
            Method::POST | Method::PUT => Operation::Set,
            Method::DELETE => Operation::Delete,
            Method::PATCH => Operation::Touch,
            _ => return Err(Refusal::method("GET, HEAD, POST, PUT, PATCH, DELETE")),
        };
        let key = Key::from_path(path)?;
        let query = self.request.uri().query().unwrap_or_default();
        let write = match self.operation {
            Operation::Set => self.set_or_increment()?,
            Operation::Touch => change_of_expiry(query)?,
            Operation::Delete => match pairs(query).next() {
                Some((name, _)) => return Err(bad_parameter(name, "DELETE takes no parameters")),
                None => Write::Delete,
            },
            _ => return Ok((key, self.read_intent(query)?)),
        };
        let condition = Conditions::from_headers(self.request.headers())?.for_write()?;
        let write = match (leases::held_in(self.request.headers())?, write) {
            (None, write) => write,
            (Some(permit), Write::Set { value, ttl, flags }) if condition == Condition::Always => {
                let ttl = if let Ttl::For(ttl) = ttl { Some(ttl) } else { None };
                Write::Fill { value, ttl, flags, permit }
            }
            (Some(_), _) => {
                let cause =
                    "X-Cache-Lease is for a POST or PUT of a value, with no other condition";
                return Err(Refusal::bad(cause));
            }
        };
        Ok((key, Intent::Write(write, condition)))
    }

    #[inline]
    fn read_intent(&self, query: &str) -> Result<Intent, Refusal> {
        let term = if query.is_empty() { None } else { leases::term_in(query)? };
        let conditions = Conditions::from_headers(self.request.headers())?;
        let has_any = conditions.matching.is_some() || conditions.none_matching.is_some();
        let conditions = ReadConditions(has_any.then(|| Box::new(conditions)));
        Ok(match term {
            Some(term) => Intent::Lease(term, conditions),
            None => Intent::Read(conditions),
        })
    }

    fn set_or_increment(&mut self) -> Result<Write, Refusal> {
        let Parameters { ttl, incr } = Parameters::parse(self.request.query_string())?;
        if self.request.headers().contains_key(header::CONTENT_RANGE) {
            return Err(Refusal::bad("Content-Range is not supported: send the whole value"));
        }
        let flags = self.request.headers().get(const { FLAGS }).map(parse_flags).transpose()?;
        match (incr, flags) {
            (None, flags) => Ok(Write::Set {
                value: Bytes::new(),
                ttl: Ttl::from(ttl),
                flags: flags.unwrap_or_default(),
            }),
            (Some(_), Some(_)) => {
                Err(Refusal::bad("incr takes no X-Cache-Flags: a counter keeps its own"))
            }
            (Some(by), None) => {
                self.operation = Operation::Incr;
                Ok(Write::Increment { by, digits: Digits::Loose, ttl })
            }
        }
    }

    /// Reads the body into `write`, if that stores one. `capacity` is that of the node or the
    /// group, if it is known here.
    pub async fn read_value(
        &mut self,
        write: &mut Write,
        capacity: Option<u64>,
    ) -> Result<(), Refusal> {
        let (max_value, declared) = (self.shared.flags.max_value, self.length.unwrap_or(0));
        let cause = match write {
            Write::Delete => return Ok(()),
            Write::Set { value, .. } | Write::Fill { value, .. } => {
                // The store has the exact check. This one only spares a waiting client its upload.
                let is_lower = |&limit: &u64| limit <= max_value && self.awaited.is_some();
                if let Some(limit) = capacity.filter(is_lower).filter(|&limit| declared >= limit) {
                    return Err(unexpected(&Outcome::OverCapacity { limit }).into());
                }
                *value = self.body(max_value, "--max-value").await?;
                return Ok(());
            }
            Write::Expire { .. } => "PATCH takes no body: it changes the expiry alone",
            _ => "incr takes no body: give the amount as ?incr=N",
        };
        let has_body = declared > 0 || !self.body(max_value, "--max-value").await?.is_empty();
        if has_body { Err(Refusal::bad(cause)) } else { Ok(()) }
    }
}

fn change_of_expiry(query: &str) -> Result<Write, Refusal> {
    let mut pairs = pairs(query);
    match (pairs.next(), pairs.next()) {
        (Some(("ttl", "none")), None) => Ok(Write::Expire { ttl: None }),
        (Some(("ttl", _)), None) => Ok(Write::Expire { ttl: Parameters::parse(query)?.ttl }),
        _ => Err(Refusal::bad("PATCH takes one parameter: ttl=30s, say, or ttl=none")),
    }
}

fn parse_flags(header: &HeaderValue) -> Result<Flags, Refusal> {
    let bits = header.to_str().ok().and_then(|digits| digits.parse::<u32>().ok());
    bits.map(Flags::from)
        .ok_or_else(|| Refusal::bad("X-Cache-Flags must be a number from 0 to 4294967295"))
}

/// The value that a read found, or why there is none.
#[inline]
pub fn value_of(lookup: Lookup) -> Result<Value, Refusal> {
    let cause = match lookup {
        Lookup::WrongKind => return Err(wrong_kind()),
        Lookup::NotAtOrigin { .. } => "cache miss: the origin has no such key",
        _ => "cache miss",
    };
    lookup.into_value().ok_or_else(|| Refusal::not_found(cause))
}

/// What a client is told of a write that was carried out.
pub struct Receipt {
    /// A counter's new value.
    pub sum: Option<i64>,
    /// The tag of the value, if one was stored.
    pub tag: Option<Tag>,
    /// How long that lasts.
    pub ttl: Option<Duration>,
}

impl Receipt {
    /// The receipt for a write that counts as `operation`, or its error.
    #[inline]
    pub fn new(written: Written, operation: Operation) -> Result<Self, Refusal> {
        let conflict = |cause| Err(Refusal::new(StatusCode::CONFLICT, cause));
        match written {
            Written::Stored { tag, ttl } => Ok(Self { sum: None, tag: Some(tag), ttl }),
            Written::Counted { sum, tag, ttl } => Ok(Self { sum: Some(sum), tag: Some(tag), ttl }),
            Written::Deleted { .. } => Ok(Self { sum: None, tag: None, ttl: None }),
            Written::NoValue if operation == Operation::Touch => {
                Err(Refusal::not_found("cache miss"))
            }
            Written::NoValue | Written::ConditionFailed => Err(condition_failed()),
            Written::WrongKind => Err(wrong_kind()),
            Written::NotANumber => conflict("the value is not a 64-bit decimal integer"),
            Written::Overflow => conflict("the sum would overflow a signed 64-bit integer"),
        }
    }
}

fn wrong_kind() -> Refusal {
    Refusal::new(
        StatusCode::CONFLICT,
        "the key holds a hash or a set, which only Redis clients can use",
    )
}

fn condition_failed() -> Refusal {
    Refusal::new(StatusCode::PRECONDITION_FAILED, "the If-Match or If-None-Match condition failed")
}

/// A TTL as clients see it: in seconds, rounded up.
pub fn whole_seconds(ttl: Duration) -> u64 {
    ttl.as_secs() + u64::from(ttl.subsec_nanos() > 0)
}

/// The response to a read.
#[inline]
pub fn read_response(lookup: Lookup, conditions: ReadConditions) -> Result<HttpResponse, Refusal> {
    let Value { bytes, tag, ttl, flags } = value_of(lookup)?;
    let Conditions { matching, none_matching } =
        conditions.0.map(|boxed| *boxed).unwrap_or_default();
    let mut response = if matching.is_some_and(|tags| !tags.include(tag)) {
        return Err(condition_failed());
    } else if none_matching.is_some_and(|tags| tags.include(tag)) {
        HttpResponse::new(StatusCode::NOT_MODIFIED)
    } else {
        response(StatusCode::OK, "application/octet-stream", bytes)
    };
    if flags.bits != 0 {
        response.headers_mut().insert(FLAGS, flags.bits.into());
    }
    Ok(described(response, tag, ttl))
}

/// The response to a write, which `is_a_fill` if it was made under a lease.
pub fn write_response(
    written: Written,
    operation: Operation,
    is_a_fill: bool,
) -> Result<HttpResponse, Refusal> {
    if is_a_fill && written == Written::ConditionFailed {
        return Err(leases::ended());
    }
    let Receipt { sum, tag, ttl } = Receipt::new(written, operation)?;
    let response = match sum {
        Some(sum) => response(StatusCode::OK, "text/plain; charset=utf-8", sum.to_string()),
        None => HttpResponse::new(StatusCode::OK),
    };
    Ok(described(response, tag, ttl))
}

#[inline]
fn described(mut response: HttpResponse, tag: Option<Tag>, ttl: Option<Duration>) -> HttpResponse {
    let headers = response.headers_mut();
    if let Some(Ok(etag)) = tag.map(|tag| HeaderValue::from_bytes(&etag(tag))) {
        headers.insert(header::ETAG, etag);
    }
    if let Some(ttl) = ttl {
        headers.insert(const { HeaderName::from_static("x-cache-ttl") }, whole_seconds(ttl).into());
    }
    response
}
