//! Reserves memory in the budget for the values that a reply brings.

use bytes::Bytes;
use ringcache_common::budget::{Budget, OverBudget, Reservation, SMALL};
use ringcache_common::link::{Action, BATCH_BYTES, LARGE_VALUE, Outcome, SMALL_VALUE};

/// A value of up to this many bytes counts as part of the fixed cost of an op, and is not charged
/// to the budget.
pub const UNCHARGED_VALUE: usize = SMALL_VALUE;
/// A value of this many bytes or more stays in its reply's buffer. Such a value is most of the
/// buffer, so copying it out would free little.
const HUGE_VALUE: usize = 4 * BATCH_BYTES;

/// The size of the largest value that a reply may carry although no memory has been reserved for
/// it. For a read, a node raises this to at least [`LARGE_VALUE`].
pub fn largest_unreserved_value(budget: &Budget) -> u64 {
    if budget.is_busy() { UNCHARGED_VALUE as u64 } else { BATCH_BYTES as u64 }
}

/// The bytes of the reply to a batch, of which the values in the decoded outcomes are slices.
pub struct ReplyBuffer<'a> {
    pub buffer: &'a [u8],
    pub budget: &'a Budget,
    /// Whether the batch has ops that follow others on their keys. The reads of such a batch cannot
    /// be repeated, since later writes of their keys may have run.
    pub is_ordered: bool,
}

impl ReplyBuffer<'_> {
    /// Moves the value of `outcome` into memory of its own, and charges that memory to the budget.
    /// As a slice, the value would keep the whole buffer alive until its client has read it.
    ///
    /// If memory is short, the outcome of a read that can be repeated is replaced by
    /// [`Outcome::OverReplyLimit`]. For other ops that have changed nothing, this fails.
    #[inline]
    pub fn detach(&self, outcome: &mut Outcome, action: &Action) -> Result<(), OverBudget> {
        let Some(value) = outcome.value_mut() else { return Ok(()) };
        // A small value was copied when the reply was decoded, and the value of a shared read is
        // detached only for the first of its ops.
        if !self.buffer.as_ptr_range().contains(&value.as_ptr()) {
            return Ok(());
        }
        let size = value.len() as u64;
        let reservation = match action {
            // The caller reserved the memory when it asked for a value of this size.
            Action::Get { .. } | Action::Query(_) | Action::Edit(_)
                if action.reply_limit().is_some() =>
            {
                None
            }
            // The op has changed the key, so it is too late to refuse the value.
            Action::GetAndDelete | Action::GetAndExpire { .. } | Action::Edit(_) => {
                Some(self.budget.charge(size))
            }
            Action::Get { .. } | Action::Query(_) if !self.is_ordered => {
                let Some(reservation) = self.reserve_if_plentiful(size) else {
                    // The key is read again when the door comes to finish this read.
                    *outcome = Outcome::OverReplyLimit { size };
                    return Ok(());
                };
                Some(reservation)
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

    /// Reserves `size` bytes for the value of a read that could be repeated later. Returns `None`
    /// if memory is too short for that. The larger the value, the emptier the budget must be.
    #[inline]
    fn reserve_if_plentiful(&self, size: u64) -> Option<Reservation> {
        let is_plentiful = if size <= SMALL {
            true
        } else if size <= LARGE_VALUE as u64 {
            !self.budget.is_half_used()
        } else {
            !self.budget.is_busy()
        };
        if is_plentiful { self.budget.reserve(size).ok() } else { None }
    }
}
