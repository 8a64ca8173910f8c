//! Conditional requests: `If-Match`, `If-None-Match` and `ETag`.
//!
//! An entry's `ETag` is its tag, written as 16 hex digits.

use super::refusal::Refusal;
use crate::ids::Tag;
use crate::link::Condition;
use actix_web::http::header::{self, HeaderMap, HeaderName, HeaderValue};

/// The most tags that one condition may list. A request with more is refused with 400.
pub const MAX_TAGS: usize = 64;

/// The value of `If-Match` or `If-None-Match`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Tags {
    /// `*`, which matches any value.
    Any,
    /// The listed tags. Any that is not 16 hex digits is left out, since it can match no entry.
    Listed(Vec<Tag>),
}

impl Tags {
    /// Parses `*` or a comma-separated list of tags. The quotes around a tag are optional, since
    /// shells remove them.
    pub fn parse(list: &[u8]) -> Result<Self, Refusal> {
        let mut tags = Vec::new();
        for (count, tag) in String::from_utf8_lossy(list).split(',').map(str::trim).enumerate() {
            if tag == "*" {
                return Ok(Self::Any);
            } else if count == MAX_TAGS {
                return Err(Refusal::bad(format!("a condition may list at most {MAX_TAGS} tags")));
            }
            let digits = Some(tag.trim_matches('"')).filter(|digits| digits.len() == 16);
            tags.extend(digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).map(Tag));
        }
        Ok(Self::Listed(tags))
    }

    /// Parses all the headers called `name` as one list. Returns `None` if there is no such header.
    fn from_headers(headers: &HeaderMap, name: HeaderName) -> Result<Option<Self>, Refusal> {
        if !headers.contains_key(&name) {
            return Ok(None);
        }
        let lines: Vec<_> = headers.get_all(&name).map(HeaderValue::as_bytes).collect();
        let mut list = String::from_utf8_lossy(&lines.join(&b',')).into_owned();
        // A proxy that compresses a response marks its tag as weak, with `W/`. HTTP lets a weak tag
        // match in If-None-Match, but not in If-Match.
        if name == header::IF_NONE_MATCH {
            list = list.replace("W/", "");
        }
        Self::parse(list.as_bytes()).map(Some)
    }

    /// Whether a value with `tag` matches. A value that has no tag matches only `*`.
    pub(super) fn include(&self, tag: Option<Tag>) -> bool {
        match self {
            Self::Any => true,
            Self::Listed(tags) => tag.is_some_and(|tag| tags.contains(&tag)),
        }
    }
}

/// The conditions of a request.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// The value of `If-Match`, if the request has that header.
    pub matching: Option<Tags>,
    /// The value of `If-None-Match`, if the request has that header.
    pub none_matching: Option<Tags>,
}

impl Conditions {
    #[inline]
    pub(super) fn from_headers(headers: &HeaderMap) -> Result<Self, Refusal> {
        Ok(Self {
            matching: Tags::from_headers(headers, header::IF_MATCH)?,
            none_matching: Tags::from_headers(headers, header::IF_NONE_MATCH)?,
        })
    }

    /// Returns the condition that a node is to check for a write. A request with both headers, or
    /// with tags in `If-None-Match`, is refused.
    pub fn for_write(self) -> Result<Condition, Refusal> {
        match (self.matching, self.none_matching) {
            (None, None) => Ok(Condition::Always),
            (None, Some(Tags::Any)) => Ok(Condition::Absent),
            (Some(Tags::Any), None) => Ok(Condition::Present),
            (Some(Tags::Listed(tags)), None) => Ok(Condition::Matches(tags)),
            _ => Err(Refusal::bad("a write takes If-Match or If-None-Match: *, and not both")),
        }
    }
}

/// Formats a tag as an `ETag`: 16 hex digits in quotes.
pub fn etag(Tag(tag): Tag) -> [u8; 18] {
    let mut text = [b'"'; 18];
    for (index, digit) in text[1..17].iter_mut().enumerate() {
        *digit = b"0123456789abcdef"[(tag >> (60 - 4 * index)) as usize & 15];
    }
    text
}
