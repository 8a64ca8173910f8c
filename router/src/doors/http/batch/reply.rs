//! Builds the reply to `POST /batch`, within a limit on its size.
//!
//! Each result is written as JSON as soon as it arrives. The results are put into the order of
//! their ops at the end, which needs no copy if they have arrived in that order.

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

/// The most bytes in a reply. A read whose value would go over this limit gets a 413 as its result.
const MAX_REPLY: u64 = 32 << 20;
/// A value whose JSON has more bytes than this is *long*. It is not copied into the reply's text,
/// but sent as a piece of its own.
const LONG_VALUE: usize = 4 * UNCHARGED_VALUE;
const START: &[u8] = b"{\"results\":[";
const END: &[u8] = b"]}";

/// The result of an op that succeeded.
pub enum Answer {
    Read(Value),
    Written(Receipt),
}

/// A reply that is being built.
pub struct Reply {
    /// [`START`], and then each result with a comma after it, in the order of arrival. Long values
    /// are left out.
    text: Vec<u8>,
    /// The memory reserved in the budget for the values in `text`. The rest of each result is
    /// covered by what the batch has reserved for each op.
    reservation: Reservation,
    /// The bytes of the values that are in `text`.
    short_bytes: usize,
    /// The bytes of the long values.
    long_bytes: usize,
    /// Where each op's result is, by the op's index in the batch.
    results: Vec<Span>,
    budget: Budget,
}

/// Where the result of an op is.
#[derive(Clone, Default)]
struct Span {
    /// The result's range in [`Reply::text`], with its comma.
    text: Range<usize>,
    long_value: Option<LongValue>,
}

/// A value that is kept out of [`Reply::text`].
#[derive(Clone)]
struct LongValue {
    /// The offset in the text at which the value belongs.
    offset: usize,
    /// The value as a JSON string, without the quotes.
    json: Bytes,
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
            results: vec![Span::default(); ops],
            budget: budget.clone(),
        }
    }

    /// Writes the result of the op at `index` in the batch.
    pub fn add(&mut self, index: usize, result: Result<Answer, Refusal>) {
        let start = self.text.len();
        let written = result.and_then(|answer| match answer {
            Answer::Read(value) => self.write_value(value),
            Answer::Written(receipt) => {
                self.write_receipt(receipt);
                Ok(None)
            }
        });
        let long_value = written.unwrap_or_else(|refusal| {
            self.write_refusal(&refusal);
            None
        });
        self.text.extend_from_slice(b"},");
        self.results[index] = Span { text: start..self.text.len(), long_value };
    }

    /// Returns the whole reply in pieces, each of which is charged to the budget until it is
    /// dropped.
    pub fn finish(self) -> Vec<Bytes> {
        let Self { mut text, mut results, budget, long_bytes, .. } = self;
        let charged = |text: Vec<u8>| budget.charge(text.capacity() as u64).attach(text);
        if long_bytes == 0 && results.is_sorted_by_key(|result| result.text.start) {
            text.pop_if(|last| *last == b',');
            text.extend_from_slice(END);
            return vec![charged(text)];
        }
        if let Some(last) = results.last_mut() {
            // This leaves out the comma after the last result.
            last.text.end -= 1;
        }
        let mut pieces = Vec::new();
        let mut piece = START.to_vec();
        for Span { text: mut range, long_value } in results {
            if let Some(LongValue { offset, json }) = long_value {
                piece.extend_from_slice(&text[range.start..offset]);
                pieces.extend([charged(std::mem::take(&mut piece)), json]);
                range.start = offset;
            }
            piece.extend_from_slice(&text[range]);
        }
        piece.extend_from_slice(END);
        pieces.push(charged(piece));
        pieces
    }

    /// Writes the result of a read, up to its closing brace. A long value is left out, and
    /// returned. On an error, nothing has been written.
    fn write_value(&mut self, value: Value) -> Result<Option<LongValue>, Refusal> {
        let encoding = Encoding::of(&value.bytes);
        let long_value = self.reserve_for(&encoding, &value.bytes)?;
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
        Ok(long_value.map(|json| LongValue { offset, json }))
    }

    /// Writes the result of a write, up to its closing brace. [`MAX_REPLY`] is not checked, since
    /// the write has already happened and the client must be told so.
    fn write_receipt(&mut self, Receipt { sum, tag, ttl }: Receipt) {
        self.text.extend_from_slice(b"{\"status\":200");
        if let Some(sum) = sum {
            let _ = write!(self.text, ",\"value\":\"{sum}\"");
        }
        self.write_tag_and_ttl(tag, ttl);
    }

    /// Writes the result of an op that has failed. A plain miss has only its status.
    #[inline]
    fn write_refusal(&mut self, refusal: &Refusal) {
        let _ = write!(self.text, "{{\"status\":{}", refusal.status.as_u16());
        if refusal.cause != "cache miss" {
            self.text.extend_from_slice(b",\"error\":");
            let _ = serde_json::to_writer(&mut self.text, &refusal.cause);
        }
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

    /// Checks that a value fits the reply, and reserves its memory in the budget. Returns the JSON
    /// of a long value, and `None` for a short one, which the caller writes into `text`.
    #[inline]
    fn reserve_for(&mut self, value: &Encoding, bytes: &Bytes) -> Result<Option<Bytes>, Refusal> {
        let size = value.size();
        if (self.text.len() + self.long_bytes + size) as u64 > MAX_REPLY {
            return Err(Refusal::too_large(
                "the reply to a batch; ask for this key alone",
                MAX_REPLY,
            ));
        } else if size <= LONG_VALUE {
            // Twice the size is reserved, since `text` doubles its capacity when it grows.
            let needed = 2 * (self.short_bytes + size) as u64;
            self.reservation.grow_to(needed.next_multiple_of(SMALL))?;
            self.short_bytes += size;
            return Ok(None);
        }
        let json = match value {
            // The value's own bytes are sent, and the link has already charged those to the budget.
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

/// How a value is written as a JSON string.
enum Encoding<'a> {
    /// Printable ASCII that needs no escapes.
    Plain(&'a [u8]),
    /// Any other UTF-8 text.
    Escaped(&'a str),
    /// Bytes that are not UTF-8.
    Base64(&'a [u8]),
}

impl<'a> Encoding<'a> {
    fn of(value: &'a [u8]) -> Self {
        // Most values need no escape. The check has no early exit, so that it is vectorised.
        let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) & !matches!(byte, b'"' | b'\\');
        if value.iter().fold(true, |all, byte| all & is_plain(byte)) {
            Self::Plain(value)
        } else {
            str::from_utf8(value).map_or(Self::Base64(value), Self::Escaped)
        }
    }

    /// Returns the JSON that comes before the value: a comma, the field's name and the opening
    /// quote.
    fn field(&self) -> &'static [u8] {
        match self {
            Self::Plain(_) | Self::Escaped(_) => b",\"value\":\"",
            Self::Base64(_) => b",\"value_base64\":\"",
        }
    }

    /// Writes the value as a JSON string, without the quotes.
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

    /// Returns an upper bound on the bytes that [`Self::write_to`] writes.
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
