//! The ops that wait on a link, and the batches that are in flight. Nothing here does I/O.
//!
//! Each batch in flight has a *slot*. Batches of different slots can overtake each other when one is
//! sent again. So ops that must stay in order are *joined* into a unit, of which only one part is
//! in flight at a time.

use super::ticket::{Pending, QueuedOp};
use ahash::AHashMap;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Action, BATCH_BYTES, BATCH_OPS, Op, Outcome, Query};
use std::collections::VecDeque;

/// An idle link gives back the room for a queue that is any longer.
const IDLE_QUEUE: usize = 512;

#[derive(Default)]
pub struct Window {
    waiting: VecDeque<QueuedOp>,
    slots: Vec<Slot>,
    /// The slot that is about to take what waits.
    reserved_slot: Option<usize>,
    /// For each ring hash, the first read of the batch that is being put together.
    reads: AHashMap<u32, usize>,
}

#[derive(Default)]
struct Slot {
    /// Empty if the slot is free.
    in_flight: Vec<QueuedOp>,
    /// The rest of a unit that did not fit.
    behind: Vec<QueuedOp>,
    weight: usize,
    /// Some try of the batch may have reached the node.
    may_have_run: bool,
}

/// What a batch is made of.
#[derive(Debug, PartialEq)]
pub struct BatchSummary {
    pub epoch: Epoch,
    /// The ops that wait for it, and those of them that are sent.
    pub queued_ops: usize,
    pub sent: usize,
    /// Roughly its bytes.
    pub weight: usize,
    pub is_ordered: bool,
}

impl Window {
    /// How many ops have yet to leave.
    #[inline]
    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// How many batches are in flight.
    pub fn batches_in_flight(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.in_flight.is_empty()).count()
    }

    /// Roughly their bytes.
    pub fn weight_in_flight(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.in_flight.is_empty()).map(|slot| slot.weight).sum()
    }

    #[inline]
    pub fn push(&mut self, queued_op: QueuedOp) {
        self.waiting.push_back(queued_op);
    }

    pub fn push_first(&mut self, queued_op: QueuedOp) {
        self.waiting.push_front(queued_op);
    }

    /// The position of `op` among those that wait.
    pub fn place_of(&self, op: &Pending) -> Option<usize> {
        self.waiting.iter().rposition(|other| other.is_for(op))
    }

    /// Adds an op that must run after `earlier`. Unless that still waits here, it is postponed.
    pub fn push_behind(&mut self, earlier: &Pending, queued_op: QueuedOp) {
        let place = self.place_of(earlier);
        let is_alike = |&at: &usize| {
            self.waiting[at].epoch == queued_op.epoch
                && self.waiting[at].op().key == queued_op.op().key
        };
        let Some(at) = place.filter(is_alike) else { return queued_op.postpone() };
        self.waiting[at].mark_followed();
        self.waiting.push_back(queued_op);
        self.waiting.range_mut(at + 1..).for_each(|between| between.is_joined = true);
    }

    /// Picks the lowest free one of `width` slots for the ops that wait, unless they have one.
    #[inline]
    pub fn reserve_slot(&mut self, width: usize) -> Option<usize> {
        if self.reserved_slot.is_some() || self.waiting.is_empty() {
            return None;
        }
        let is_free = |&at: &usize| self.slots.get(at).is_none_or(|slot| slot.in_flight.is_empty());
        self.reserved_slot = (0..width).find(is_free);
        self.reserved_slot
    }

    /// Moves up to `most` ops of one epoch into the slot that is boarding.
    pub fn start_batch(&mut self, most: usize) -> Option<BatchSummary> {
        let (at, epoch) = (self.reserved_slot.take()?, self.waiting.front()?.epoch);
        let (mut queued_ops, mut weight) = (0, 0);
        for queued_op in self.waiting.iter().take(most.min(BATCH_OPS)) {
            let with_it = weight + queued_op.op().weight();
            if queued_op.epoch != epoch || queued_ops > 0 && with_it > BATCH_BYTES {
                break;
            }
            (queued_ops, weight) = (queued_ops + 1, with_it);
        }
        self.slots.resize_with(self.slots.len().max(at + 1), Slot::default);
        let Slot { in_flight, behind, .. } = &mut self.slots[at];
        let mut summary = BatchSummary { epoch, queued_ops, sent: 0, weight, is_ordered: false };
        self.reads.clear();
        for mut queued_op in self.waiting.drain(..queued_ops) {
            // Equal reads become one op. That is safe only before the batch leaves: later, a write
            // could be acknowledged in between. Reads whose misses are counted stay apart.
            let first_alike = match queued_op.op().action {
                Action::Get { counts_miss: false, .. }
                | Action::Query(Query { counts_miss: false, .. })
                    if !queued_op.is_joined =>
                {
                    in_flight.get(*self.reads.entry(queued_op.hash).or_insert(in_flight.len()))
                }
                _ => None,
            };
            let equal_read = first_alike.filter(|first| first.op() == queued_op.op());
            queued_op.shares_earlier_read = equal_read.is_some();
            queued_op.position = equal_read.map_or(summary.sent, |first| first.position);
            summary.sent += usize::from(!queued_op.shares_earlier_read);
            summary.is_ordered |= queued_op.is_followed();
            queued_op.mark_left();
            in_flight.push(queued_op);
        }
        behind.extend(std::iter::from_fn(|| self.waiting.pop_front_if(|next| next.is_joined)));
        behind.iter().for_each(QueuedOp::mark_left);
        (self.slots[at].weight, self.slots[at].may_have_run) = (weight, false);
        Some(summary)
    }

    /// The ops that a slot's batch sends.
    pub fn ops(&self, slot: usize) -> impl Iterator<Item = &Op> {
        self.slots[slot]
            .in_flight
            .iter()
            .filter(|queued_op| !queued_op.shares_earlier_read)
            .map(QueuedOp::op)
    }

    /// For each read that a slot's batch does not send, the position of the equal read that it does.
    pub fn shared_reads(&self, slot: usize) -> impl Iterator<Item = usize> {
        let riders =
            self.slots[slot].in_flight.iter().filter(|queued_op| queued_op.shares_earlier_read);
        riders.map(|queued_op| queued_op.position)
    }

    /// Notes whether a slot's batch may have run. Returns what was noted before.
    pub fn set_may_have_run(&mut self, slot: usize, may_have_run: bool) -> bool {
        std::mem::replace(&mut self.slots[slot].may_have_run, may_have_run)
    }

    /// Hands out a batch's outcomes, once `accept` has seen each. Ops that did not run wait again.
    /// Returns the ops whose keys were held, for the caller to queue again.
    pub fn complete_batch(
        &mut self,
        slot: usize,
        mut outcomes: Vec<Outcome>,
        mut accept: impl FnMut(&mut Outcome, &Action) -> Result<(), Error>,
    ) -> Vec<QueuedOp> {
        let Slot { in_flight, behind, .. } = &mut self.slots[slot];
        let are_shared = in_flight.iter().any(|queued_op| queued_op.shares_earlier_read);
        let (mut again, mut locked, mut is_unit_stopped) = (Vec::new(), Vec::new(), false);
        let sent = in_flight.drain(..).map(|queued_op| (Some(queued_op.position), queued_op));
        for (position, queued_op) in sent.chain(behind.drain(..).map(|queued_op| (None, queued_op)))
        {
            is_unit_stopped &= queued_op.is_joined;
            let outcome = match position.and_then(|at| outcomes.get_mut(at)) {
                None | Some(Outcome::Again) => {
                    if is_unit_stopped {
                        queued_op.postpone()
                    } else {
                        again.push(queued_op)
                    }
                    continue;
                }
                Some(outcome) => outcome,
            };
            is_unit_stopped |= queued_op.is_followed() && outcome.ends_an_ordered_batch();
            // An update that asks for a hold decides for itself how to wait.
            if matches!(outcome, Outcome::Locked)
                && !matches!(queued_op.op().action, Action::Lock(_))
            {
                locked.push(queued_op);
                continue;
            }
            match accept(outcome, &queued_op.op().action) {
                Err(error) => queued_op.refuse(error),
                Ok(()) if are_shared => queued_op.answer(outcome.clone()),
                Ok(()) => queued_op.answer(std::mem::replace(outcome, Outcome::Done)),
            }
        }
        again.into_iter().rev().for_each(|queued_op| self.waiting.push_front(queued_op));
        if self.waiting.is_empty() {
            self.waiting.shrink_to(IDLE_QUEUE);
        }
        locked
    }

    /// The node has turned a slot's batch down, and `error` is the clients' answer.
    pub fn refuse(&mut self, slot: usize, error: &Error) {
        let Slot { in_flight, behind, .. } = &mut self.slots[slot];
        in_flight.drain(..).for_each(|queued_op| queued_op.refuse(error.clone()));
        behind.drain(..).for_each(QueuedOp::postpone);
    }

    /// A slot's batch will get no answer.
    pub fn fail(&mut self, slot: usize) {
        let Slot { in_flight, behind, may_have_run, .. } = &mut self.slots[slot];
        in_flight.drain(..).for_each(if *may_have_run {
            QueuedOp::unknown
        } else {
            QueuedOp::not_run
        });
        behind.drain(..).for_each(QueuedOp::not_run);
    }

    pub fn fail_in_flight(&mut self) {
        (0..self.slots.len()).for_each(|slot| self.fail(slot));
    }

    pub fn fail_waiting(&mut self) {
        self.waiting.drain(..).for_each(QueuedOp::not_run);
    }
}

#[cfg(test)]
mod tests;
