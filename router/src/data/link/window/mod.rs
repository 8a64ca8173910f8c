//! The ops that wait on a link, and the batches that are in flight. Nothing here does I/O.
//!
//! Each batch in flight has a *slot*. Batches of different slots can overtake each other when one is
//! sent again. So ops that must stay in order are *joined* into a unit, of which only one part is
//! in flight at a time.

use super::ticket::{Pending, Waiter};
use ahash::AHashMap;
use ringcache_common::error::Error;
use ringcache_common::ids::Epoch;
use ringcache_common::link::{Action, BATCH_BYTES, BATCH_OPS, Op, Outcome, Query};
use std::collections::VecDeque;

/// An idle link gives back the room for a queue that is any longer.
const IDLE_QUEUE: usize = 512;

#[derive(Default)]
pub struct Window {
    waiting: VecDeque<Waiter>,
    slots: Vec<Slot>,
    /// The slot that is about to take what waits.
    boarding: Option<usize>,
    /// For each ring hash, the first read of the batch that is being put together.
    reads: AHashMap<u32, usize>,
}

#[derive(Default)]
struct Slot {
    /// Empty if the slot is free.
    flying: Vec<Waiter>,
    /// The rest of a unit that did not fit.
    behind: Vec<Waiter>,
    weight: usize,
    /// Some try of the batch may have reached the node.
    may_have_run: bool,
}

/// What a batch is made of.
#[derive(Debug, PartialEq)]
pub struct Manifest {
    pub epoch: Epoch,
    /// The ops that wait for it, and those of them that are sent.
    pub waiters: usize,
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
    pub fn flights(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.flying.is_empty()).count()
    }

    /// Roughly their bytes.
    pub fn weight_in_flight(&self) -> usize {
        self.slots.iter().filter(|slot| !slot.flying.is_empty()).map(|slot| slot.weight).sum()
    }

    #[inline]
    pub fn push(&mut self, waiter: Waiter) {
        self.waiting.push_back(waiter);
    }

    pub fn push_first(&mut self, waiter: Waiter) {
        self.waiting.push_front(waiter);
    }

    /// The position of `op` among those that wait.
    pub fn place_of(&self, op: &Pending) -> Option<usize> {
        self.waiting.iter().rposition(|other| other.is_for(op))
    }

    /// Adds an op that must run after `earlier`. Unless that still waits here, it is postponed.
    pub fn push_behind(&mut self, earlier: &Pending, waiter: Waiter) {
        let place = self.place_of(earlier);
        let is_alike = |&at: &usize| {
            self.waiting[at].epoch == waiter.epoch && self.waiting[at].op().key == waiter.op().key
        };
        let Some(at) = place.filter(is_alike) else { return waiter.postpone() };
        self.waiting[at].mark_followed();
        self.waiting.push_back(waiter);
        self.waiting.range_mut(at + 1..).for_each(|between| between.is_joined = true);
    }

    /// Picks the lowest free one of `width` slots for the ops that wait, unless they have one.
    #[inline]
    pub fn begin_boarding(&mut self, width: usize) -> Option<usize> {
        if self.boarding.is_some() || self.waiting.is_empty() {
            return None;
        }
        let is_free = |&at: &usize| self.slots.get(at).is_none_or(|slot| slot.flying.is_empty());
        self.boarding = (0..width).find(is_free);
        self.boarding
    }

    /// Moves up to `most` ops of one epoch into the slot that is boarding.
    pub fn take_off(&mut self, most: usize) -> Option<Manifest> {
        let (at, epoch) = (self.boarding.take()?, self.waiting.front()?.epoch);
        let (mut waiters, mut weight) = (0, 0);
        for waiter in self.waiting.iter().take(most.min(BATCH_OPS)) {
            let with_it = weight + waiter.op().weight();
            if waiter.epoch != epoch || waiters > 0 && with_it > BATCH_BYTES {
                break;
            }
            (waiters, weight) = (waiters + 1, with_it);
        }
        self.slots.resize_with(self.slots.len().max(at + 1), Slot::default);
        let Slot { flying, behind, .. } = &mut self.slots[at];
        let mut manifest = Manifest { epoch, waiters, sent: 0, weight, is_ordered: false };
        self.reads.clear();
        for mut waiter in self.waiting.drain(..waiters) {
            // Equal reads become one op. That is safe only before the batch leaves: later, a write
            // could be acknowledged in between. Reads whose misses are counted stay apart.
            let first_alike = match waiter.op().action {
                Action::Get { counts_miss: false, .. }
                | Action::Query(Query { counts_miss: false, .. })
                    if !waiter.is_joined =>
                {
                    flying.get(*self.reads.entry(waiter.hash).or_insert(flying.len()))
                }
                _ => None,
            };
            let equal_read = first_alike.filter(|first| first.op() == waiter.op());
            waiter.is_riding_along = equal_read.is_some();
            waiter.position = equal_read.map_or(manifest.sent, |first| first.position);
            manifest.sent += usize::from(!waiter.is_riding_along);
            manifest.is_ordered |= waiter.is_followed();
            waiter.mark_left();
            flying.push(waiter);
        }
        behind.extend(std::iter::from_fn(|| self.waiting.pop_front_if(|next| next.is_joined)));
        behind.iter().for_each(Waiter::mark_left);
        (self.slots[at].weight, self.slots[at].may_have_run) = (weight, false);
        Some(manifest)
    }

    /// The ops that a slot's batch sends.
    pub fn ops(&self, slot: usize) -> impl Iterator<Item = &Op> {
        self.slots[slot].flying.iter().filter(|waiter| !waiter.is_riding_along).map(Waiter::op)
    }

    /// For each read that a slot's batch does not send, the position of the equal read that it does.
    pub fn shared_reads(&self, slot: usize) -> impl Iterator<Item = usize> {
        let riders = self.slots[slot].flying.iter().filter(|waiter| waiter.is_riding_along);
        riders.map(|waiter| waiter.position)
    }

    /// Notes whether a slot's batch may have run. Returns what was noted before.
    pub fn set_may_have_run(&mut self, slot: usize, may_have_run: bool) -> bool {
        std::mem::replace(&mut self.slots[slot].may_have_run, may_have_run)
    }

    /// Hands out a batch's outcomes, once `accept` has seen each. Ops that did not run wait again.
    /// Returns the ops whose keys were held, for the caller to queue again.
    pub fn land(
        &mut self,
        slot: usize,
        mut outcomes: Vec<Outcome>,
        mut accept: impl FnMut(&mut Outcome, &Action) -> Result<(), Error>,
    ) -> Vec<Waiter> {
        let Slot { flying, behind, .. } = &mut self.slots[slot];
        let are_shared = flying.iter().any(|waiter| waiter.is_riding_along);
        let (mut again, mut held, mut is_unit_stopped) = (Vec::new(), Vec::new(), false);
        let sent = flying.drain(..).map(|waiter| (Some(waiter.position), waiter));
        for (position, waiter) in sent.chain(behind.drain(..).map(|waiter| (None, waiter))) {
            is_unit_stopped &= waiter.is_joined;
            let outcome = match position.and_then(|at| outcomes.get_mut(at)) {
                None | Some(Outcome::Again) => {
                    if is_unit_stopped {
                        waiter.postpone()
                    } else {
                        again.push(waiter)
                    }
                    continue;
                }
                Some(outcome) => outcome,
            };
            is_unit_stopped |= waiter.is_followed() && outcome.ends_an_ordered_batch();
            // An update that asks for a hold decides for itself how to wait.
            if matches!(outcome, Outcome::Held) && !matches!(waiter.op().action, Action::Hold(_)) {
                held.push(waiter);
                continue;
            }
            match accept(outcome, &waiter.op().action) {
                Err(error) => waiter.refuse(error),
                Ok(()) if are_shared => waiter.answer(outcome.clone()),
                Ok(()) => waiter.answer(std::mem::replace(outcome, Outcome::Done)),
            }
        }
        again.into_iter().rev().for_each(|waiter| self.waiting.push_front(waiter));
        if self.waiting.is_empty() {
            self.waiting.shrink_to(IDLE_QUEUE);
        }
        held
    }

    /// The node has turned a slot's batch down, and `error` is the clients' answer.
    pub fn refuse(&mut self, slot: usize, error: &Error) {
        let Slot { flying, behind, .. } = &mut self.slots[slot];
        flying.drain(..).for_each(|waiter| waiter.refuse(error.clone()));
        behind.drain(..).for_each(Waiter::postpone);
    }

    /// A slot's batch will get no answer.
    pub fn fail(&mut self, slot: usize) {
        let Slot { flying, behind, may_have_run, .. } = &mut self.slots[slot];
        flying.drain(..).for_each(if *may_have_run { Waiter::unknown } else { Waiter::not_run });
        behind.drain(..).for_each(Waiter::not_run);
    }

    pub fn fail_flying(&mut self) {
        (0..self.slots.len()).for_each(|slot| self.fail(slot));
    }

    pub fn fail_waiting(&mut self) {
        self.waiting.drain(..).for_each(Waiter::not_run);
    }
}

#[cfg(test)]
mod tests;
