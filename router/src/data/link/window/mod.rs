//! The queue of a link, and its batches in flight. Nothing here does I/O.
//!
//! Each batch in flight occupies a *slot*. Batches in different slots can overtake each other when
//! one of them has to be sent again. So ops that must stay in order are *joined* into a *sequence*,
//! of which only one batch is in flight at a time. A sequence reaches from an op to the later op
//! that follows it on the same key, and includes the ops that were queued between the two.

use super::pending::{Pending, QueuedOp};
use ahash::AHashMap;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Action, BATCH_BYTES, BATCH_OPS, Op, Outcome, Query};
use std::collections::VecDeque;

/// When a batch completes and the queue is empty, the queue's capacity shrinks to this many ops.
const IDLE_QUEUE: usize = 512;

#[derive(Default)]
pub struct Window {
    /// The ops that wait for a batch.
    queue: VecDeque<QueuedOp>,
    slots: Vec<Slot>,
    /// The slot whose sender has been woken to take the queued ops, and has not taken them yet.
    reserved_slot: Option<usize>,
    /// While a batch is being put together, maps each ring hash to the index in `in_flight` of the
    /// first read with that hash. The map is a field only so that its memory is reused.
    first_reads: AHashMap<u32, usize>,
}

#[derive(Default)]
struct Slot {
    /// The ops of the slot's batch. The slot is free if there are none.
    in_flight: Vec<QueuedOp>,
    /// The rest of a sequence that did not fit in the batch. These ops return to the queue when the
    /// batch completes.
    rest_of_sequence: Vec<QueuedOp>,
    /// The approximate size of the batch in bytes.
    weight: usize,
    /// Whether some try of the batch may have run on the node.
    may_have_run: bool,
}

/// Describes a batch that has just been started.
#[derive(Debug, PartialEq)]
pub struct BatchSummary {
    /// The epoch that all ops of the batch have.
    pub epoch: Epoch,
    /// How many ops the batch has taken from the queue.
    pub taken_ops: usize,
    /// How many ops are sent to the node. The other taken ops share an earlier read.
    pub sent_ops: usize,
    /// The approximate size of the taken ops in bytes.
    pub weight: usize,
    /// Whether some op of the batch is followed by a later op on its key.
    pub is_ordered: bool,
}

impl Window {
    /// How many ops wait for a batch.
    #[inline]
    pub fn queue_len(&self) -> usize {
        self.queue.len()
    }

    pub fn batches_in_flight(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.in_flight.is_empty()).count()
    }

    /// The approximate size in bytes of all batches in flight.
    pub fn weight_in_flight(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.in_flight.is_empty()).map(|slot| slot.weight).sum()
    }

    #[inline]
    pub fn push(&mut self, queued_op: QueuedOp) {
        self.queue.push_back(queued_op);
    }

    /// Queues an op ahead of all other queued ops.
    pub fn push_first(&mut self, queued_op: QueuedOp) {
        self.queue.push_front(queued_op);
    }

    /// The index of `op` in the queue, or `None` if `op` is not queued here.
    pub fn index_in_queue(&self, op: &Pending) -> Option<usize> {
        self.queue.iter().rposition(|queued_op| queued_op.is_for(op))
    }

    /// Queues an op that must run after `earlier`, and joins the two into a sequence. Postpones the
    /// op instead unless `earlier` is still queued here, with the same key and the same epoch.
    pub fn push_behind(&mut self, earlier: &Pending, queued_op: QueuedOp) {
        let can_be_followed = |&index: &usize| {
            self.queue[index].epoch == queued_op.epoch
                && self.queue[index].op().key == queued_op.op().key
        };
        let Some(index) = self.index_in_queue(earlier).filter(can_be_followed) else {
            return queued_op.postpone();
        };
        self.queue[index].mark_followed();
        self.queue.push_back(queued_op);
        for later in self.queue.range_mut(index + 1..) {
            later.is_joined = true;
        }
    }

    /// Reserves the lowest free slot among the first `usable_slots` for the queued ops. Returns
    /// `None` if no op is queued, if a slot is already reserved, or if no slot is free.
    #[inline]
    pub fn reserve_slot(&mut self, usable_slots: usize) -> Option<usize> {
        if self.reserved_slot.is_some() || self.queue.is_empty() {
            return None;
        }
        let is_free =
            |&index: &usize| self.slots.get(index).is_none_or(|slot| slot.in_flight.is_empty());
        self.reserved_slot = (0..usable_slots).find(is_free);
        self.reserved_slot
    }

    /// Moves up to `max_ops` ops from the queue into the reserved slot, and ends the reservation.
    /// Returns `None` if no slot is reserved or no op is queued.
    pub fn start_batch(&mut self, max_ops: usize) -> Option<BatchSummary> {
        let slot_index = self.reserved_slot.take()?;
        let mut summary = self.measure_next_batch(max_ops)?;
        self.slots.resize_with(self.slots.len().max(slot_index + 1), Slot::default);
        let slot = &mut self.slots[slot_index];
        slot.weight = summary.weight;
        slot.may_have_run = false;
        self.first_reads.clear();
        for mut queued_op in self.queue.drain(..summary.taken_ops) {
            let equal_read = find_equal_read(&mut self.first_reads, &slot.in_flight, &queued_op);
            queued_op.shares_earlier_read = equal_read.is_some();
            match equal_read {
                Some(read) => queued_op.outcome_index = read.outcome_index,
                None => {
                    queued_op.outcome_index = summary.sent_ops;
                    summary.sent_ops += 1;
                }
            }
            summary.is_ordered |= queued_op.is_followed();
            queued_op.mark_left_queue();
            slot.in_flight.push(queued_op);
        }
        while let Some(queued_op) = self.queue.pop_front_if(|next| next.is_joined) {
            queued_op.mark_left_queue();
            slot.rest_of_sequence.push(queued_op);
        }
        Some(summary)
    }

    /// Works out how many ops from the front of the queue fit in one batch. They must all have the
    /// same epoch, and the first op fits whatever its size. Returns `None` if the queue is empty.
    /// The summary's `sent_ops` and `is_ordered` are left for the caller to fill in.
    fn measure_next_batch(&self, max_ops: usize) -> Option<BatchSummary> {
        let epoch = self.queue.front()?.epoch;
        let mut taken_ops = 0;
        let mut weight = 0;
        for queued_op in self.queue.iter().take(max_ops.min(BATCH_OPS)) {
            let new_weight = weight + queued_op.op().weight();
            if queued_op.epoch != epoch || taken_ops > 0 && new_weight > BATCH_BYTES {
                break;
            }
            taken_ops += 1;
            weight = new_weight;
        }
        Some(BatchSummary { epoch, taken_ops, sent_ops: 0, weight, is_ordered: false })
    }

    /// The ops that a slot's batch sends to the node.
    pub fn ops(&self, slot: usize) -> impl Iterator<Item = &Op> {
        self.slots[slot]
            .in_flight
            .iter()
            .filter(|queued_op| !queued_op.shares_earlier_read)
            .map(QueuedOp::op)
    }

    /// For each read of a slot's batch that shares an earlier read, the index of that earlier read
    /// among the ops that are sent.
    pub fn shared_reads(&self, slot: usize) -> impl Iterator<Item = usize> {
        self.slots[slot]
            .in_flight
            .iter()
            .filter(|queued_op| queued_op.shares_earlier_read)
            .map(|queued_op| queued_op.outcome_index)
    }

    /// Records whether a slot's batch may have run. Returns the previous value.
    pub fn set_may_have_run(&mut self, slot: usize, may_have_run: bool) -> bool {
        std::mem::replace(&mut self.slots[slot].may_have_run, may_have_run)
    }

    /// Gives the ops of a slot's batch their outcomes, and frees the slot. `accept` sees each
    /// outcome first, and may change it or refuse it with an error.
    ///
    /// Ops that got no outcome return to the front of the queue. But if a followed op has an
    /// outcome that its caller may make up for with further ops, the rest of its sequence is
    /// postponed, so that those further ops come first.
    ///
    /// Returns the ops whose keys were locked, which the caller must queue again.
    pub fn complete_batch(
        &mut self,
        slot: usize,
        mut outcomes: Vec<Outcome>,
        mut accept: impl FnMut(&mut Outcome, &Action) -> Result<(), Error>,
    ) -> Vec<QueuedOp> {
        let Slot { in_flight, rest_of_sequence, .. } = &mut self.slots[slot];
        // Only the outcomes that answer several reads are cloned. The rest are moved.
        let sharing_reads = in_flight.iter().filter(|queued_op| queued_op.shares_earlier_read);
        let mut shared_outcomes = Vec::from_iter(sharing_reads.map(|read| read.outcome_index));
        shared_outcomes.sort_unstable();
        let mut unanswered = Vec::new();
        let mut locked = Vec::new();
        let mut is_sequence_stopped = false;
        let sent = in_flight.drain(..).map(|queued_op| (Some(queued_op.outcome_index), queued_op));
        let unsent = rest_of_sequence.drain(..).map(|queued_op| (None, queued_op));
        for (outcome_index, queued_op) in sent.chain(unsent) {
            // An op that is not joined to the op before it begins a new sequence.
            is_sequence_stopped &= queued_op.is_joined;
            let outcome = match outcome_index.and_then(|index| outcomes.get_mut(index)) {
                None | Some(Outcome::Again) => {
                    if is_sequence_stopped {
                        queued_op.postpone();
                    } else {
                        unanswered.push(queued_op);
                    }
                    continue;
                }
                Some(outcome) => outcome,
            };
            is_sequence_stopped |= queued_op.is_followed() && outcome.ends_an_ordered_batch();
            // A request for a lock is not retried here, since its update may first have to release
            // other locks.
            if matches!(outcome, Outcome::Locked)
                && !matches!(queued_op.op().action, Action::Lock(_))
            {
                locked.push(queued_op);
                continue;
            }
            let is_shared = shared_outcomes.binary_search(&queued_op.outcome_index).is_ok();
            match accept(outcome, &queued_op.op().action) {
                Err(error) => queued_op.refuse(error),
                Ok(()) if is_shared => queued_op.answer(outcome.clone()),
                Ok(()) => queued_op.answer(std::mem::replace(outcome, Outcome::Done)),
            }
        }
        for queued_op in unanswered.into_iter().rev() {
            self.queue.push_front(queued_op);
        }
        if self.queue.is_empty() {
            self.queue.shrink_to(IDLE_QUEUE);
        }
        locked
    }

    /// Ends the ops of a slot's batch with `error`, after the batch has been turned down. The rest
    /// of its sequence is postponed.
    pub fn refuse(&mut self, slot: usize, error: &Error) {
        let Slot { in_flight, rest_of_sequence, .. } = &mut self.slots[slot];
        in_flight.drain(..).for_each(|queued_op| queued_op.refuse(error.clone()));
        rest_of_sequence.drain(..).for_each(QueuedOp::postpone);
    }

    /// Fails the ops of a slot whose batch will get no outcomes.
    pub fn fail(&mut self, slot: usize) {
        let Slot { in_flight, rest_of_sequence, may_have_run, .. } = &mut self.slots[slot];
        for queued_op in in_flight.drain(..) {
            if *may_have_run {
                queued_op.unknown();
            } else {
                queued_op.not_run();
            }
        }
        rest_of_sequence.drain(..).for_each(QueuedOp::not_run);
    }

    /// Fails the ops of every slot.
    pub fn fail_in_flight(&mut self) {
        for slot in 0..self.slots.len() {
            self.fail(slot);
        }
    }

    /// Ends every queued op as not run.
    pub fn fail_queued(&mut self) {
        self.queue.drain(..).for_each(QueuedOp::not_run);
    }
}

/// Returns the read in `batch` whose outcome `queued_op` can share, if there is one. `queued_op` is
/// about to be added to `batch`. If it is the first such read with its hash, this records it in
/// `first_reads`.
///
/// Equal reads are merged only before their batch is sent. A read that shared a batch already in
/// flight could miss a write that was acknowledged before the read began. A joined read is not
/// merged, since it may have to see a write earlier in its sequence. Neither is a read whose miss
/// the node has to count.
#[inline]
fn find_equal_read<'a>(
    first_reads: &mut AHashMap<u32, usize>,
    batch: &'a [QueuedOp],
    queued_op: &QueuedOp,
) -> Option<&'a QueuedOp> {
    let is_uncounted_read = matches!(
        queued_op.op().action,
        Action::Get { counts_miss: false, .. } | Action::Query(Query { counts_miss: false, .. })
    );
    if !is_uncounted_read || queued_op.is_joined {
        return None;
    }
    let first_index = *first_reads.entry(queued_op.hash).or_insert(batch.len());
    batch.get(first_index).filter(|first| first.op() == queued_op.op())
}

#[cfg(test)]
mod tests;
