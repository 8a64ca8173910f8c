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
const RESERVE_STEP: usize = 32 * 1024;

pub struct Reply {
    /// The start of the JSON, then each result and a comma, in the order of arrival.
    text: Vec<u8>,
    /// Where each op's result is in `text`.
    results: Vec<Range<usize>>,
    reservation: Reservation,
    reserved: usize,
}

const START: &[u8] = b"{\"results\":[";

impl Reply {
    pub fn new(ops: usize, reservation: Reservation) -> Self {
        let mut text = Vec::with_capacity((ops * 192).min(RESERVE_STEP));
        text.extend_from_slice(START);
        Self { text, results: vec![0..0; ops], reservation, reserved: RESERVE_STEP }
    }

    pub fn add(&mut self, at: usize, kind: Kind, result: Result<Outcome, Refusal>) {
        let start = self.text.len();
        let written = result.and_then(successful).and_then(|outcome| {
            // A write has happened by now, so its short result goes in whatever the size.
            if kind == Kind::Get {
                self.make_room(start + outcome.value.len())?;
            }
            self.write_outcome(kind, &outcome);
            if kind == Kind::Get { self.make_room(self.text.len()) } else { Ok(()) }
        });
        if let Err(refusal) = written {
            self.text.truncate(start);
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
    fn make_room(&mut self, size: usize) -> Result<(), Refusal> {
        if size as u64 > MAX_REPLY {
            return Err(Refusal::too_large(
                "the reply to a batch; ask for this key alone",
                MAX_REPLY,
            ));
        } else if size > self.reserved {
            let more = (size - self.reserved).next_multiple_of(RESERVE_STEP);
            self.reservation.grow(more as u64)?;
            self.reserved += more;
        }
        Ok(())
    }

    fn write_outcome(&mut self, kind: Kind, outcome: &Outcome) {
        self.text.extend_from_slice(b"{\"status\":200");
        if matches!(kind, Kind::Get | Kind::Incr) {
            self.write_value(&outcome.value);
        }
        if outcome.tag != 0 {
            self.text.extend_from_slice(b",\"etag\":\"\\\"");
            self.text.extend_from_slice(&etag(outcome.tag)[1..17]);
            self.text.extend_from_slice(b"\\\"\"");
        }
        if let Some(seconds) = seconds_left(outcome) {
            let _ = write!(self.text, ",\"ttl\":{seconds}");
        }
    }

    fn write_value(&mut self, value: &[u8]) {
        // Without an early exit this vectorises, and most values need no escape.
        let is_plain = value.iter().fold(true, |plain, byte| {
            plain & (b' '..=b'~').contains(byte) & !matches!(byte, b'"' | b'\\')
        });
        if is_plain {
            self.text.extend_from_slice(b",\"value\":\"");
            self.text.extend_from_slice(value);
            self.text.push(b'"');
        } else if let Ok(text) = str::from_utf8(value) {
            self.text.extend_from_slice(b",\"value\":");
            self.write_string(text);
        } else {
            self.text.extend_from_slice(b",\"value_base64\":");
            self.write_string(&BASE64_STANDARD.encode(value));
        }
    }

    fn write_string(&mut self, text: &str) {
        let _ = serde_json::to_writer(&mut self.text, text);
    }
}
