//! Runs the ops of a batch that the fence has let through.

use crate::clock::Now;
use crate::fence::Record;
use crate::store::{Caller, Store, Via, at_least_large};
use ringcache_common::link::{Action, BATCH_BYTES, Batch, BatchHead, Level, Outcome};
use ringcache_common::lru::WINDOW;

/// Adds an outcome for each op, until the reply is full. Returns the bytes of the values in it.
pub fn run(
    Batch { head, ops, shared_reads }: &Batch,
    store: &mut Store,
    record: &mut Record,
    outcomes: &mut Vec<Outcome>,
    now: Now,
) -> usize {
    store.tags.observe(head.clock, now);
    let mut value_bytes = 0;
    for (at, op) in ops.iter().enumerate() {
        if at % WINDOW == 0 {
            store.prefetch(&ops[at..]);
        }
        let mut outcome = op.as_ref().map_or(Outcome::Unsupported, |op| {
            let room = room_for(&op.action, head);
            store.run(op, Caller { via: Via::Router, level: head.level, room }, now)
        });
        if head.level == Level::Basic {
            outcome = outcome.for_basic_level();
        }
        record.note(op.as_ref().and_then(|op| to_keep(&op.action, &outcome, head)));
        value_bytes += outcome.value_mut().map_or(0, |value| value.len());
        let ends_here = head.is_ordered && outcome.ends_an_ordered_batch();
        outcomes.push(outcome);
        if ends_here || value_bytes >= BATCH_BYTES {
            break;
        }
    }
    for &at in shared_reads {
        if let (Some(Some(op)), Some(outcome)) = (ops.get(at), outcomes.get(at)) {
            store.count_shared_read(&op.group, outcome);
        }
    }
    value_bytes
}

/// The largest value that an op may bring.
#[inline]
fn room_for(action: &Action, head: &BatchHead) -> u64 {
    let room = head.room.min(BATCH_BYTES as u64);
    if action.is_a_read() { at_least_large(room) } else { room }
}

/// What a repeat of the batch gets for an op, unless that is safe to send again.
#[inline]
fn to_keep<'a>(action: &Action, outcome: &'a Outcome, head: &BatchHead) -> Option<&'a Outcome> {
    match (action, outcome) {
        // Sent again, a read of an ordered batch could see a write that was meant to come after it.
        (Action::Get { .. } | Action::Query(_) | Action::Describe, _) => {
            (head.is_ordered && action.room().is_none()).then_some(outcome)
        }
        (Action::Fetch { .. }, _) => None,
        (
            Action::MarkUsed | Action::Exists | Action::Lock(_) | Action::Renew | Action::Release,
            _,
        ) => None,
        (Action::AskToLoad { .. }, Outcome::PermitGranted(_)) => Some(outcome),
        (Action::AskToLoad { .. }, _) => None,
        (_, Outcome::Changed(_)) => Some(&Outcome::ConditionFailed),
        _ => Some(outcome),
    }
}
