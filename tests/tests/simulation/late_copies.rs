//! Finds the copies that the manual allows to outlast a refill window.
//!
//! The copy of a suspect value ends a tenth of the window early, to make up for its time on the way.
//! A copy is *late* if it has taken longer than that, from the node that gave the entry to the node
//! that stores the copy.

use crate::pages::REFILL_WINDOW;
use crate::traffic::number;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{
    Action, Batch, Chunk, Content, EntryCopy, Message, Op, Outcome, Reply, Route,
};
use std::collections::BTreeMap;
use std::time::Duration;
use tokio::time::Instant;

/// The time on the way that a node makes up for.
const ALLOWED_DELAY: Duration = Duration::from_millis(REFILL_WINDOW.as_millis() as u64 / 10);

/// What the network has seen of the copies in the group with a refill window.
#[derive(Default)]
pub struct LateCopies {
    /// By the timestamp that a copy will carry, when a node first gave the entry to a router.
    departures: BTreeMap<Timestamp, Instant>,
    /// By the number of a fill, when the last of its late copies ends.
    ends: BTreeMap<usize, Instant>,
}

fn has_a_refill_window(op: &Op) -> bool {
    op.group.0 == "rows"
}

impl LateCopies {
    /// Takes note of a `call` that a node has just answered with `reply`.
    pub fn watch(&mut self, route: Route, call: &Bytes, reply: &Bytes) {
        match route {
            Route::Batch => self.watch_batch(&Batch::decode(call).unwrap(), reply),
            Route::Scan => {
                let Some(chunk) = Option::<Chunk>::decode(reply).unwrap() else { return };
                for op in chunk.copies.iter().filter(|op| has_a_refill_window(op)) {
                    if let Action::PutCopy(copy) = &op.action {
                        self.note_departure(copy.timestamp);
                    }
                }
            }
            _ => {}
        }
    }

    /// Whether a late copy of the value of `fill` may still be on a node at `time`.
    pub fn may_be_served(&self, fill: usize, time: Instant) -> bool {
        self.ends.get(&fill).is_some_and(|&end| time <= end)
    }

    fn watch_batch(&mut self, batch: &Batch, reply: &Bytes) {
        let ops = || batch.ops.iter().flatten();
        if !ops().any(has_a_refill_window) {
            return;
        }
        let outcomes = Reply::decode(reply, ops().map(|op| &op.action)).unwrap().outcomes;
        for (op, outcome) in ops().zip(outcomes).filter(|(op, _)| has_a_refill_window(op)) {
            match (&op.action, outcome) {
                (Action::PutCopy(copy), _) => self.note_arrival(copy),
                (_, Outcome::Stored { tag, .. }) => self.note_departure(tag.timestamp()),
                (_, Outcome::Fetched { timestamp, .. }) => self.note_departure(timestamp),
                _ => {}
            }
        }
    }

    fn note_departure(&mut self, timestamp: Timestamp) {
        self.departures.entry(timestamp).or_insert_with(Instant::now);
    }

    fn note_arrival(&mut self, EntryCopy { content, timestamp, terms, .. }: &EntryCopy) {
        let is_late = |departure: &Instant| departure.elapsed() > ALLOWED_DELAY;
        if let Content::Value(value) = content
            && let Some(ttl) = terms.ttl.filter(|&ttl| ttl <= REFILL_WINDOW)
            && self.departures.get(timestamp).is_some_and(is_late)
        {
            let end = Instant::now() + ttl.saturating_sub(ALLOWED_DELAY);
            let latest = self.ends.entry(number(value) as usize).or_insert(end);
            *latest = end.max(*latest);
        }
    }
}
