//! Finds room in the budget for the values that a reply brings.

use bytes::Bytes;
use ringcache_common::budget::{Budget, OverBudget, SMALL};
use ringcache_common::link::{Action, BATCH_BYTES, LARGE_VALUE, Outcome, SMALL_VALUE};

/// Values up to this size are a part of what any op costs, and take no room in the budget.
pub const UNCHARGED_VALUE: usize = SMALL_VALUE;
/// A value of this size is nearly all of its reply, so a copy would free nothing.
const HUGE_VALUE: usize = 4 * BATCH_BYTES;

/// The largest value that a node may send although no room has been reserved for it.
pub fn room_to_offer(budget: &Budget) -> u64 {
    if budget.is_busy() { UNCHARGED_VALUE as u64 } else { BATCH_BYTES as u64 }
}

/// The reply to a batch.
pub struct ReplyBuffer<'a> {
    pub buffer: &'a [u8],
    pub budget: &'a Budget,
    /// Its reads cannot be made again, since later writes may have run.
    pub is_ordered: bool,
}

impl ReplyBuffer<'_> {
    /// Gives an outcome's value memory of its own, and charges that. As a slice of the buffer it
    /// would keep all of that alive, for as long as its client takes.
    #[inline]
    pub fn detach(&self, outcome: &mut Outcome, action: &Action) -> Result<(), OverBudget> {
        let Some(value) = outcome.value_mut() else { return Ok(()) };
        if !self.buffer.as_ptr_range().contains(&value.as_ptr()) {
            return Ok(());
        }
        let size = value.len() as u64;
        let reservation = match action {
            // An op that asked for room made its reservation then.
            Action::Get { .. } | Action::Query(_) | Action::Edit(_) if action.room().is_some() => {
                None
            }
            // It has changed the key, so it is too late to refuse.
            Action::GetAndDelete | Action::GetAndExpire { .. } | Action::Edit(_) => {
                Some(self.budget.charge(size))
            }
            Action::Get { .. } | Action::Query(_) if !self.is_ordered => {
                let is_welcome = match size {
                    ..=SMALL => true,
                    _ if value.len() <= LARGE_VALUE => !self.budget.is_half_used(),
                    _ => !self.budget.is_busy(),
                };
                let reservation = is_welcome.then(|| self.budget.reserve(size).ok()).flatten();
                if reservation.is_none() {
                    // It is read again when its client is ready for it.
                    *outcome = Outcome::NeedsRoom { size };
                    return Ok(());
                }
                reservation
            }
            _ => Some(self.budget.reserve(size)?),
        };
        if value.len() < HUGE_VALUE {
            *value = Bytes::copy_from_slice(value);
        }
        if let Some(reservation) = reservation {
            *value = reservation.attach(std::mem::take(value));
        }
        Ok(())
    }
}
