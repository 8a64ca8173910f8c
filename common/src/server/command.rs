//! `/cache/<key>` requests to ops, and outcomes to responses.

use super::metrics::Operation;
use super::refusal::{printable, response};
use super::{Exchange, Refusal};
use crate::key::{Key, unescape};
use crate::units::parse_duration;
use crate::wire::{Code, Condition, Kind, Op, Outcome};
use actix_web::HttpResponse;
use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};
use actix_web::http::{Method, StatusCode};
use bytes::Bytes;

/// The most tags in one condition.
pub const MAX_TAGS: usize = 64;

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tags {
    /// `*`.
    Any,
    /// Those of the listed tags that this cache could have made.
    Listed(Vec<u64>),
}

impl Tags {
    /// Reads a list of tags. Quotes are optional, since shells eat them.
    pub fn parse(list: &[u8]) -> Result<Self, Refusal> {
        let mut tags = Vec::new();
        for (count, tag) in String::from_utf8_lossy(list).split(',').map(str::trim).enumerate() {
            if tag == "*" {
                return Ok(Self::Any);
            } else if count == MAX_TAGS {
                return Err(Refusal::bad(format!("a condition may list at most {MAX_TAGS} tags")));
            }
            let digits = Some(tag.trim_matches('"')).filter(|digits| digits.len() == 16);
            tags.extend(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()));
        }
        Ok(Self::Listed(tags))
    }

    fn from_headers(headers: &HeaderMap, name: HeaderName) -> Result<Option<Self>, Refusal> {
        if !headers.contains_key(&name) {
            return Ok(None);
        }
        let lines: Vec<_> = headers.get_all(&name).map(HeaderValue::as_bytes).collect();
        let mut list = String::from_utf8_lossy(&lines.join(&b',')).into_owned();
        // Proxies that compress weaken tags. A weak one matches in If-None-Match alone.
        if name == header::IF_NONE_MATCH {
            list = list.replace("W/", "");
        }
        Self::parse(list.as_bytes()).map(Some)
    }

    fn include(&self, tag: u64) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(tags) => tags.contains(&tag),
        }
    }
}

/// The conditions of a request.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// `If-Match`.
    pub matching: Option<Tags>,
    /// `If-None-Match`.
    pub none_matching: Option<Tags>,
}

impl Conditions {
    /// Makes a write or delete conditional.
    pub fn apply_to(self, op: &mut Op) -> Result<(), Refusal> {
        let condition = match (self.matching, self.none_matching) {
            (None, None) => Condition::Always,
            (None, Some(Tags::Any)) => Condition::Absent,
            (Some(Tags::Any), None) => Condition::Present,
            (Some(Tags::Listed(tags)), None) => {
                op.tags = tags;
                Condition::Matches
            }
            _ => {
                return Err(Refusal::bad(
                    "a write takes If-Match or If-None-Match: *, and not both",
                ));
            }
        };
        op.set_condition(condition);
        Ok(())
    }
}

/// What the response to an op depends on, besides its outcome.
pub struct Responder {
    kind: Kind,
    /// Those of a read. They are checked last, so that all reads of a key can share one op.
    conditions: Option<Box<Conditions>>,
}

impl Exchange<'_> {
    /// Reads the head of a request for the key that `path` spells. The op is for the group
    /// `default`, and one that stores still needs [`Self::read_value`].
    #[inline]
    pub fn command(&mut self, path: &str) -> Result<(Op, Responder), Refusal> {
        let kind = match *self.request.method() {
            Method::GET | Method::HEAD => Kind::Get,
            Method::POST | Method::PUT => Kind::Set,
            Method::DELETE => Kind::Delete,
            _ => return Err(Refusal::method("GET, HEAD, POST, PUT, DELETE")),
        };
        self.operation = operation(kind);
        let mut op = Op::new(kind, Bytes::new(), Key::from_path(path)?.into_bytes());
        if let Some(query) = self.request.uri().query() {
            read_query(query, &mut op)?;
            self.operation = operation(op.kind());
        }
        let headers = self.request.headers();
        if kind == Kind::Set && headers.contains_key(header::CONTENT_RANGE) {
            return Err(Refusal::bad("Content-Range is not supported: send the whole value"));
        }
        let mut conditions = Conditions {
            matching: Tags::from_headers(headers, header::IF_MATCH)?,
            none_matching: Tags::from_headers(headers, header::IF_NONE_MATCH)?,
        };
        if kind != Kind::Get {
            std::mem::take(&mut conditions).apply_to(&mut op)?;
        }
        let conditions = (conditions.matching.is_some() || conditions.none_matching.is_some())
            .then(|| Box::new(conditions));
        let responder = Responder { kind: op.kind(), conditions };
        Ok((op, responder))
    }

    /// Reads the body into `op`, if that stores.
    pub async fn read_value(&mut self, op: &mut Op) -> Result<(), Refusal> {
        if matches!(op.kind(), Kind::Set | Kind::Incr) {
            op.value = self.body(self.shared.flags.max_value, "--max-value").await?;
        }
        match op.kind() == Kind::Incr && !op.value.is_empty() {
            true => Err(Refusal::bad("incr takes no body: give the amount as ?incr=N")),
            false => Ok(()),
        }
    }
}

fn operation(kind: Kind) -> Operation {
    match kind {
        Kind::Get => Operation::Get,
        Kind::Delete => Operation::Delete,
        Kind::Incr => Operation::Incr,
        _ => Operation::Set,
    }
}

/// Applies the parameters in `query` to `op`.
pub fn read_query(query: &str, op: &mut Op) -> Result<(), Refusal> {
    let takes_parameters = op.kind() == Kind::Set;
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let bad = |cause: &str| Refusal::bad(format!("parameter {}: {cause}", printable(name)));
        let value = printable(unescape(value).map_err(|error| bad(&error.to_string()))?);
        match name {
            _ if !takes_parameters => return Err(bad("only POST and PUT take parameters")),
            "ttl" if op.ttl_ms == 0 => {
                op.ttl_ms = parse_duration(&value).map_err(|cause| bad(&cause))?.as_millis() as u64;
            }
            "incr" if op.kind() != Kind::Incr => {
                let cause = || bad(&format!("{value:?} is not a signed 64-bit integer"));
                op.delta = value.parse().map_err(|_| cause())?;
                op.set_kind(Kind::Incr);
            }
            "ttl" | "incr" => return Err(bad("given twice")),
            _ => return Err(bad("unknown; the parameters are ttl and incr")),
        }
    }
    Ok(())
}

/// Passes an outcome that is a success, and gives the client's error for any other.
#[inline]
pub fn successful(outcome: Outcome) -> Result<Outcome, Refusal> {
    Err(match outcome.code() {
        Code::Ok | Code::Stale => return Ok(outcome),
        Code::Miss => Refusal::not_found("cache miss"),
        Code::Negative => Refusal::not_found("cache miss: the origin has no such key"),
        Code::Failed => condition_failed(),
        Code::NotANumber => {
            Refusal::new(StatusCode::CONFLICT, "the value is not a 64-bit decimal integer")
        }
        Code::Overflow => {
            Refusal::new(StatusCode::CONFLICT, "the sum would overflow a signed 64-bit integer")
        }
        Code::OverMaxValue => Refusal::too_large("the node's --max-value", outcome.size),
        Code::OverCapacity => Refusal::too_large(
            "the node's --capacity or the group's capacity, for key, value and overhead",
            outcome.size,
        ),
        _ => Refusal::unavailable("the node cannot run this operation"),
    })
}

fn condition_failed() -> Refusal {
    Refusal::new(StatusCode::PRECONDITION_FAILED, "the If-Match or If-None-Match condition failed")
}

/// A tag as clients see it: 16 hex digits in quotes.
pub fn etag(tag: u64) -> [u8; 18] {
    let mut text = [b'"'; 18];
    for (at, digit) in text[1..17].iter_mut().enumerate() {
        *digit = b"0123456789abcdef"[(tag >> (60 - 4 * at)) as usize & 15];
    }
    text
}

/// The whole seconds for which a value stays fresh, rounded up, if it expires at all.
pub fn seconds_left(outcome: &Outcome) -> Option<u64> {
    match outcome.code() {
        Code::Stale => Some(0),
        _ => (outcome.ttl_ms != 0).then(|| outcome.ttl_ms.div_ceil(1000)),
    }
}

impl Responder {
    /// The response for `outcome`.
    pub fn respond(self, outcome: Outcome) -> Result<HttpResponse, Refusal> {
        let outcome = successful(outcome)?;
        let (tag, left) = (outcome.tag, seconds_left(&outcome));
        let Conditions { matching, none_matching } =
            self.conditions.map(|boxed| *boxed).unwrap_or_default();
        let mut response = match self.kind {
            _ if matching.is_some_and(|tags| !tags.include(tag)) => return Err(condition_failed()),
            _ if none_matching.is_some_and(|tags| tags.include(tag)) => {
                HttpResponse::new(StatusCode::NOT_MODIFIED)
            }
            Kind::Get => response(StatusCode::OK, "application/octet-stream", outcome.value),
            Kind::Incr => response(StatusCode::OK, "text/plain; charset=utf-8", outcome.value),
            _ => HttpResponse::new(StatusCode::OK),
        };
        if tag != 0
            && let Ok(value) = HeaderValue::from_bytes(&etag(tag))
        {
            response.headers_mut().insert(header::ETAG, value);
        }
        if let Some(seconds) = left {
            response
                .headers_mut()
                .insert(const { HeaderName::from_static("x-cache-ttl") }, seconds.into());
        }
        Ok(response)
    }
}
