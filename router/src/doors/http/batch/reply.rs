//! The reply to `POST /batch`, written as results come in and bounded in bytes.

use crate::data::UNCHARGED_VALUE;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use ringcache_common::budget::{Budget, Reservation, SMALL};
use ringcache_common::command::Value;
use ringcache_common::http::Refusal;
use ringcache_common::http::conditions::etag;
use ringcache_common::http::keys::{Receipt, whole_seconds};
use ringcache_common::ids::Tag;
use serde::Serialize;
use std::io::Write;
use std::ops::Range;
use std::time::Duration;

const MAX_REPLY: u64 = 32 << 20;
/// A value that takes more than this is not copied into the text, but sent as a piece of its own.
const LONG_VALUE: usize = 4 * UNCHARGED_VALUE;
const START: &[u8] = b"{\"results\":[";
const END: &[u8] = b"]}";

/// The result of an op that succeeded.
pub enum Answer {
    Read(Value),
    Written(Receipt),
}

pub struct Reply {
    /// The start of the JSON, then each result and a comma, in the order of arrival.
    text: Vec<u8>,
    /// Covers the values in `text`. The rest of a result is a part of what any op costs.
    reservation: Reservation,
    short_bytes: usize,
    long_bytes: usize,
    results: Vec<Place>,
    budget: Budget,
}

/// Where the result of an op is.
#[derive(Clone, Default)]
struct Place {
    text: Range<usize>,
    /// A long value as JSON, and the offset in the reply's text at which it belongs.
    long_value: Option<(usize, Bytes)>,
}

impl Reply {
    pub fn new(ops: usize, budget: &Budget) -> Self {
        let mut text = Vec::with_capacity((ops * 192).min(32 * 1024));
        text.extend_from_slice(START);
        Self {
            text,
            reservation: budget.charge(0),
            short_bytes: 0,
            long_bytes: 0,
            results: vec![Place::default(); ops],
            budget: budget.clone(),
        }
    }

    pub fn add(&mut self, at: usize, result: Result<Answer, Refusal>) {
        let start = self.text.len();
        let written = result.and_then(|answer| match answer {
            Answer::Read(value) => self.write_value(value),
            Answer::Written(receipt) => {
                self.write_receipt(receipt);
                Ok(None)
            }
        });
        let long_value = written.unwrap_or_else(|refusal| {
            let _ = write!(self.text, "{{\"status\":{}", refusal.status.as_u16());
            if refusal.cause != "cache miss" {
                self.text.extend_from_slice(b",\"error\":");
                let _ = serde_json::to_writer(&mut self.text, &refusal.cause);
            }
            None
        });
        self.text.extend_from_slice(b"},");
        self.results[at] = Place { text: start..self.text.len(), long_value };
    }

    /// The whole reply, in pieces that are charged until they have been sent.
    pub fn finish(self) -> Vec<Bytes> {
        let Self { mut text, mut results, budget, long_bytes, .. } = self;
        let charged = |text: Vec<u8>| budget.charge(text.capacity() as u64).attach(text);
        if long_bytes == 0 && results.is_sorted_by_key(|result| result.text.start) {
            text.pop_if(|last| *last == b',');
            text.extend_from_slice(END);
            return vec![charged(text)];
        }
        if let Some(last) = results.last_mut() {
            last.text.end -= 1;
        }
        let (mut pieces, mut short) = (Vec::new(), START.to_vec());
        for Place { text: mut range, long_value } in results {
            if let Some((offset, value)) = long_value {
                short.extend_from_slice(&text[range.start..offset]);
                pieces.extend([charged(std::mem::take(&mut short)), value]);
                range.start = offset;
            }
            short.extend_from_slice(&text[range]);
        }
        short.extend_from_slice(END);
        pieces.push(charged(short));
        pieces
    }

    /// Writes all but a long value, which it returns as in [`Place::long_value`].
    fn write_value(&mut self, value: Value) -> Result<Option<(usize, Bytes)>, Refusal> {
        let encoding = Encoding::of(&value.bytes);
        let long_value = self.make_room(&encoding, &value.bytes)?;
        self.text.extend_from_slice(b"{\"status\":200");
        self.text.extend_from_slice(encoding.field());
        let offset = self.text.len();
        if long_value.is_none() {
            encoding.write_to(&mut self.text);
        }
        self.text.push(b'"');
        self.write_tag_and_ttl(value.tag, value.ttl);
        if value.flags.bits != 0 {
            let _ = write!(self.text, ",\"flags\":{}", value.flags.bits);
        }
        Ok(long_value.map(|value| (offset, value)))
    }

    /// A write has happened by now, so its short result goes in whatever the size of the reply.
    fn write_receipt(&mut self, Receipt { sum, tag, ttl }: Receipt) {
        self.text.extend_from_slice(b"{\"status\":200");
        if let Some(sum) = sum {
            let _ = write!(self.text, ",\"value\":\"{sum}\"");
        }
        self.write_tag_and_ttl(tag, ttl);
    }

    fn write_tag_and_ttl(&mut self, tag: Option<Tag>, ttl: Option<Duration>) {
        if let Some(tag) = tag {
            self.text.extend_from_slice(b",\"etag\":\"\\\"");
            self.text.extend_from_slice(&etag(tag)[1..17]);
            self.text.extend_from_slice(b"\\\"\"");
        }
        if let Some(ttl) = ttl {
            let _ = write!(self.text, ",\"ttl\":{}", whole_seconds(ttl));
        }
    }

    /// Reserves the memory for a value. If it is long, returns it as JSON.
    #[inline]
    fn make_room(&mut self, value: &Encoding, bytes: &Bytes) -> Result<Option<Bytes>, Refusal> {
        let size = value.size();
        if (self.text.len() + self.long_bytes + size) as u64 > MAX_REPLY {
            return Err(Refusal::too_large(
                "the reply to a batch; ask for this key alone",
                MAX_REPLY,
            ));
        } else if size <= LONG_VALUE {
            // Twice, since that is how `text` grows.
            let needed = 2 * (self.short_bytes + size) as u64;
            self.reservation.grow_to(needed.next_multiple_of(SMALL))?;
            self.short_bytes += size;
            return Ok(None);
        }
        let json = match value {
            // It is charged already.
            Encoding::Plain(_) => bytes.clone(),
            _ => {
                let reservation = self.budget.reserve(size as u64)?;
                let mut json = Vec::with_capacity(size);
                value.write_to(&mut json);
                reservation.attach(json)
            }
        };
        self.long_bytes += size;
        Ok(Some(json))
    }
}

/// How a value goes into JSON.
enum Encoding<'a> {
    Plain(&'a [u8]),
    Escaped(&'a str),
    Base64(&'a [u8]),
}

impl<'a> Encoding<'a> {
    fn of(value: &'a [u8]) -> Self {
        // Without an early exit this vectorises, and most values need no escape.
        let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) & !matches!(byte, b'"' | b'\\');
        match value.iter().fold(true, |all, byte| all & is_plain(byte)) {
            true => Self::Plain(value),
            false => str::from_utf8(value).map_or(Self::Base64(value), Self::Escaped),
        }
    }

    /// What comes before it in a result.
    fn field(&self) -> &'static [u8] {
        match self {
            Self::Plain(_) | Self::Escaped(_) => b",\"value\":\"",
            Self::Base64(_) => b",\"value_base64\":\"",
        }
    }

    /// Writes it without quotes.
    fn write_to(&self, json: &mut Vec<u8>) {
        struct Unquoted;
        impl serde_json::ser::Formatter for Unquoted {
            fn begin_string<W: ?Sized + Write>(&mut self, _: &mut W) -> std::io::Result<()> {
                Ok(())
            }
            fn end_string<W: ?Sized + Write>(&mut self, _: &mut W) -> std::io::Result<()> {
                Ok(())
            }
        }
        match self {
            Self::Plain(bytes) => json.extend_from_slice(bytes),
            Self::Escaped(text) => {
                let _ = text.serialize(&mut serde_json::Serializer::with_formatter(json, Unquoted));
            }
            Self::Base64(bytes) => {
                let _ = base64::write::EncoderWriter::new(json, &BASE64_STANDARD).write_all(bytes);
            }
        }
    }

    /// At least the bytes that it takes.
    fn size(&self) -> usize {
        let escaped = |byte| match byte {
            b'"' | b'\\' | b'\n' | b'\r' | b'\t' => 2,
            ..b' ' => 6,
            _ => 1,
        };
        match self {
            Self::Plain(bytes) => bytes.len(),
            Self::Escaped(text) => text.bytes().map(escaped).sum(),
            Self::Base64(bytes) => bytes.len().div_ceil(3) * 4,
        }
    }
}
