//! Turns `/cache/<key>` requests into commands, and the results of those commands into responses.
//!
//! The router and the node both use this module, so that the two answer alike.

use super::conditions::{Conditions, etag};
use super::exchange::Exchange;
use super::leases;
use super::refusal::{Refusal, response};
use crate::command::{Lookup, Ttl, Value, Write, Written, unexpected};
use crate::ids::{Permit, Tag};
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

/// The header for the 32 bits of flags that a client may store with a value, as in memcached.
const FLAGS: HeaderName = HeaderName::from_static("x-cache-flags");

/// What the head of a request asks for.
pub enum Intent {
    /// A GET or a HEAD.
    Read(ReadConditions),
    /// A GET or a HEAD that asks for a lease of this duration if the key has no value.
    Lease(Duration, ReadConditions),
    /// A POST, PUT, PATCH or DELETE. The body is still unread: see [`Exchange::read_value`].
    Write(Write, Condition),
}

/// The conditions of a read, if it has any. They are checked only once the value has been read, so
/// that reads of a key with different conditions can share one op.
pub struct ReadConditions(Option<Box<Conditions>>);

/// The query parameters of a POST or PUT.
#[derive(Debug, Default)]
pub struct Parameters {
    ttl: Option<Duration>,
    /// The amount to add to a counter. With this, the request stores no body.
    incr: Option<i64>,
}

impl Parameters {
    /// Parses a query string. A parameter that is unknown, or is given twice, is refused.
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

/// Splits a query string into names and values, which stay percent-encoded.
pub fn pairs(query: &str) -> impl Iterator<Item = (&str, &str)> {
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")))
}

/// Returns the 400 for a bad query parameter called `name`.
pub fn bad_parameter(name: &str, cause: &str) -> Refusal {
    Refusal::bad(format!("parameter {}: {cause}", printable(name)))
}

impl Exchange<'_> {
    /// Works out from the head what the request asks for, and sets [`Self::operation`]. `path` is
    /// the part of the URL's path that is the key, still percent-encoded.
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
            Operation::Touch => parse_expiry_change(query)?,
            Operation::Delete => match pairs(query).next() {
                Some((name, _)) => return Err(bad_parameter(name, "DELETE takes no parameters")),
                None => Write::Delete,
            },
            _ => return Ok((key, self.read_intent(query)?)),
        };
        let condition = Conditions::from_headers(self.request.headers())?.for_write()?;
        let write = match leases::permit_in(self.request.headers())? {
            Some(permit) => into_fill(write, &condition, permit)?,
            None => write,
        };
        Ok((key, Intent::Write(write, condition)))
    }

    #[inline]
    fn read_intent(&self, query: &str) -> Result<Intent, Refusal> {
        let duration = if query.is_empty() { None } else { leases::duration_in(query)? };
        let conditions = Conditions::from_headers(self.request.headers())?;
        let has_any = conditions.matching.is_some() || conditions.none_matching.is_some();
        let conditions = ReadConditions(has_any.then(|| Box::new(conditions)));
        Ok(match duration {
            Some(duration) => Intent::Lease(duration, conditions),
            None => Intent::Read(conditions),
        })
    }

    /// Returns the write that a POST or PUT asks for. The value of a `Set` is left empty.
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

    /// Reads the body as the value of `write`, if `write` stores a value. A body is refused for an
    /// increment or a change of expiry, and ignored for a delete.
    ///
    /// `capacity` is the capacity in bytes of the node or the group, if the caller knows it.
    pub async fn read_value(
        &mut self,
        write: &mut Write,
        capacity: Option<u64>,
    ) -> Result<(), Refusal> {
        let max_value = self.shared.flags.max_value;
        let declared = self.body_length.unwrap_or(0);
        let cause = match write {
            Write::Delete => return Ok(()),
            Write::Set { value, .. } | Write::Fill { value, .. } => {
                // The node's store makes the exact check. This rough one only spares a client that
                // waits for `100 Continue` an upload that is sure to be refused.
                if self.awaited_continue.is_some()
                    && let Some(limit) = capacity
                    && limit <= max_value
                    && declared >= limit
                {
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

/// Turns a write that has come with a lease into a fill. Any write but an unconditional store of a
/// value is refused.
#[inline]
fn into_fill(write: Write, condition: &Condition, permit: Permit) -> Result<Write, Refusal> {
    match write {
        Write::Set { value, ttl, flags } if *condition == Condition::Always => {
            let ttl = if let Ttl::For(ttl) = ttl { Some(ttl) } else { None };
            Ok(Write::Fill { value, ttl, flags, permit })
        }
        _ => {
            let cause = "X-Cache-Lease is for a POST or PUT of a value, with no other condition";
            Err(Refusal::bad(cause))
        }
    }
}

/// Parses the query of a PATCH.
fn parse_expiry_change(query: &str) -> Result<Write, Refusal> {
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

/// Returns the value that a read has found. A miss becomes a 404, and a collection a 409.
#[inline]
pub fn value_of(lookup: Lookup) -> Result<Value, Refusal> {
    let cause = match lookup {
        Lookup::WrongKind => return Err(wrong_kind()),
        Lookup::NotAtOrigin { .. } => "cache miss: the origin has no such key",
        _ => "cache miss",
    };
    lookup.into_value().ok_or_else(|| Refusal::not_found(cause))
}

/// What a client is told about a write that was carried out.
pub struct Receipt {
    /// The counter's new value, if the write was an increment.
    pub sum: Option<i64>,
    /// The tag of the key's value, or `None` after a delete.
    pub tag: Option<Tag>,
    /// The time until the value expires, or `None` if it never does or was deleted.
    pub ttl: Option<Duration>,
}

impl Receipt {
    /// Returns the receipt for a write, or the refusal if the write has changed nothing.
    ///
    /// `operation` says what a missing value means: a 404 for a change of expiry, and a failed
    /// condition for any other write.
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

/// Returns a TTL as clients see it: in seconds, rounded up.
pub fn whole_seconds(ttl: Duration) -> u64 {
    ttl.as_secs() + u64::from(ttl.subsec_nanos() > 0)
}

/// Checks the conditions of a read against the value that was found, and builds the response.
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
    Ok(with_tag_and_ttl(response, tag, ttl))
}

/// Builds the response to a write. `is_a_fill` says that the write was made under a lease, in which
/// case a failed condition means that the lease has ended.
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
    Ok(with_tag_and_ttl(response, tag, ttl))
}

/// Adds the headers `ETag` and `X-Cache-TTL`, for whichever of `tag` and `ttl` is given.
#[inline]
fn with_tag_and_ttl(
    mut response: HttpResponse,
    tag: Option<Tag>,
    ttl: Option<Duration>,
) -> HttpResponse {
    let headers = response.headers_mut();
    if let Some(Ok(etag)) = tag.map(|tag| HeaderValue::from_bytes(&etag(tag))) {
        headers.insert(header::ETAG, etag);
    }
    if let Some(ttl) = ttl {
        headers.insert(const { HeaderName::from_static("x-cache-ttl") }, whole_seconds(ttl).into());
    }
    response
}
