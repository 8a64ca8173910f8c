//! Runs the ops of a batch that the fence has admitted, and records the outcomes that the router
//! must get again if it repeats the batch.

use crate::clock::Now;
use crate::fence::Record;
use crate::store::{Caller, Store, Via, at_least_large};
use ringcache_common::link::{Action, BATCH_BYTES, Batch, BatchHead, Level, Op, Outcome};
use ringcache_common::lru::WINDOW;

/// Runs the batch's ops in order, and appends the outcome of each to `outcomes`. Returns the total
/// size in bytes of the values in those outcomes.
///
/// The remaining ops do not run once the values reach [`BATCH_BYTES`], or once an ordered batch has
/// an outcome that later ops must wait for.
pub fn run(
    Batch { head, ops, shared_reads }: &Batch,
    store: &mut Store,
    record: &mut Record,
    outcomes: &mut Vec<Outcome>,
    now: Now,
) -> usize {
    store.tags.observe(head.clock, now);
    let mut value_bytes = 0;
    for (index, op) in ops.iter().enumerate() {
        if index % WINDOW == 0 {
            store.prefetch(&ops[index..]);
        }
        let mut outcome = op.as_ref().map_or(Outcome::Unsupported, |op| {
            let reply_limit = reply_limit_for(&op.action, head);
            store.run(op, Caller { via: Via::Router, level: head.level, reply_limit }, now)
        });
        if head.level == Level::Basic {
            outcome = outcome.for_basic_level();
        }
        record.note(op.as_ref().and_then(|op| outcome_to_record(&op.action, &outcome, head)));
        value_bytes += outcome.value_mut().map_or(0, |value| value.len());
        let ends_here = head.is_ordered && outcome.ends_an_ordered_batch();
        outcomes.push(outcome);
        if ends_here || value_bytes >= BATCH_BYTES {
            break;
        }
    }
    count_shared_reads(shared_reads, ops, outcomes, store);
    value_bytes
}

/// Counts a hit or a miss for each further client that has shared one of the batch's reads.
/// `shared_reads` has the index of the shared op once for each such client.
#[inline]
fn count_shared_reads(
    shared_reads: &[usize],
    ops: &[Option<Op>],
    outcomes: &[Outcome],
    store: &mut Store,
) {
    for &index in shared_reads {
        if let (Some(Some(op)), Some(outcome)) = (ops.get(index), outcomes.get(index)) {
            store.count_shared_read(&op.group, outcome);
        }
    }
}

/// Returns the size in bytes of the largest value that the outcome of `action` may carry, unless
/// the action names a limit of its own.
#[inline]
fn reply_limit_for(action: &Action, head: &BatchHead) -> u64 {
    let limit = head.reply_limit.min(BATCH_BYTES as u64);
    if action.is_a_read() { at_least_large(limit) } else { limit }
}

/// Returns the outcome that a repeat of the batch must get for this op. Returns `None` if the op is
/// safe to run twice, in which case a repeat tells the router to send the op again.
#[inline]
fn outcome_to_record<'a>(
    action: &Action,
    outcome: &'a Outcome,
    head: &BatchHead,
) -> Option<&'a Outcome> {
    match (action, outcome) {
        // If a read of an ordered batch were sent again, it could see a write that was meant to
        // come after it. A read that asks for a large value is still not recorded.
        (Action::Get { .. } | Action::Query(_) | Action::Describe, _) => {
            (head.is_ordered && action.reply_limit().is_none()).then_some(outcome)
        }
        (Action::Fetch { .. }, _) => None,
        (
            Action::MarkUsed | Action::Exists | Action::Lock(_) | Action::Renew | Action::Release,
            _,
        ) => None,
        (Action::AskToLoad { .. }, Outcome::PermitGranted(_)) => Some(outcome),
        (Action::AskToLoad { .. }, _) => None,
        // The record keeps the failure, but not the entry that came with it.
        (_, Outcome::Changed(_)) => Some(&Outcome::ConditionFailed),
        _ => Some(outcome),
    }
}
