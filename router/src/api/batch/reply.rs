//! The reply to `POST /batch`, written as results come in and bounded in bytes.

use super::MAX_REPLY;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ringcache_common::server::Refusal;
use ringcache_common::server::body::Reservation;
use ringcache_common::server::command::{etag, seconds_left, successful};
use ringcache_common::wire::{Kind, Outcome};
use std::io::Write;
use std::ops::Range;

/// The step in which a reply takes its share of the bytes in flight.
const RESERVE_STEP: u64 = 8 * 1024;

pub struct Reply {
    /// The start of the JSON, then each result and a comma, in the order of arrival.
    text: Vec<u8>,
    /// Where each op's result is in `text`.
    results: Vec<Range<usize>>,
    reservation: Reservation,
}

const START: &[u8] = b"{\"results\":[";

impl Reply {
    pub fn new(ops: usize, reservation: Reservation) -> Self {
        let mut text = Vec::with_capacity((ops * 192).min(32 * 1024));
        text.extend_from_slice(START);
        Self { text, results: vec![0..0; ops], reservation }
    }

    pub fn add(&mut self, at: usize, kind: Kind, result: Result<Outcome, Refusal>) {
        let start = self.text.len();
        let written =
            result.and_then(successful).and_then(|outcome| self.write_outcome(kind, &outcome));
        if let Err(refusal) = written {
            let _ = write!(self.text, "{{\"status\":{}", refusal.status.as_u16());
            if refusal.cause != "cache miss" {
                self.text.extend_from_slice(b",\"error\":");
                self.write_string(&refusal.cause);
            }
        }
        self.text.extend_from_slice(b"},");
        self.results[at] = start..self.text.len();
    }

    pub fn finish(mut self) -> Bytes {
        if !self.results.is_sorted_by_key(|result| result.start) {
            let results = self.results.iter().map(|result| &self.text[result.clone()]);
            self.text = [START].into_iter().chain(results).collect::<Vec<_>>().concat();
        }
        self.text.pop_if(|last| *last == b',');
        self.text.extend_from_slice(b"]}");
        self.reservation.attach(self.text)
    }

    #[inline]
    fn make_room(&mut self, more: usize) -> Result<(), Refusal> {
        let size = (self.text.len() + more) as u64;
        if size > MAX_REPLY {
            return Err(Refusal::too_large(
                "the reply to a batch; ask for this key alone",
                MAX_REPLY,
            ));
        }
        self.reservation.grow_to(size.next_multiple_of(RESERVE_STEP))
    }

    fn write_outcome(&mut self, kind: Kind, outcome: &Outcome) -> Result<(), Refusal> {
        let value = matches!(kind, Kind::Get | Kind::Incr).then(|| Encoding::of(&outcome.value));
        // A write has happened by now, so its short result goes in whatever the size.
        if let (Kind::Get, Some(value)) = (kind, &value) {
            self.make_room(value.size())?;
        }
        self.text.extend_from_slice(b"{\"status\":200");
        match value {
            None => {}
            Some(Encoding::Plain(bytes)) => {
                self.text.extend_from_slice(b",\"value\":\"");
                self.text.extend_from_slice(bytes);
                self.text.push(b'"');
            }
            Some(Encoding::Escaped(text)) => {
                self.text.extend_from_slice(b",\"value\":");
                self.write_string(text);
            }
            Some(Encoding::Base64(bytes)) => {
                self.text.extend_from_slice(b",\"value_base64\":");
                self.write_string(&BASE64_STANDARD.encode(bytes));
            }
        }
        if outcome.tag != 0 {
            self.text.extend_from_slice(b",\"etag\":\"\\\"");
            self.text.extend_from_slice(&etag(outcome.tag)[1..17]);
            self.text.extend_from_slice(b"\\\"\"");
        }
        if let Some(seconds) = seconds_left(outcome) {
            let _ = write!(self.text, ",\"ttl\":{seconds}");
        }
        Ok(())
    }

    fn write_string(&mut self, text: &str) {
        let _ = serde_json::to_writer(&mut self.text, text);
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
