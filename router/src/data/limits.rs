//! The bounds on queues, values and memory, and ways to build a value within them.

use bytes::Bytes;
use ringcache_common::budget::{Budget, Pace, Reservation};
use ringcache_common::error::Error;

/// The bounds on the work of a [`Client`](super::Client).
#[derive(Clone, Debug)]
pub struct Limits {
    /// `--max-queue`: how many ops may wait on one link. Further ops are refused.
    pub max_queue: usize,
    /// `--max-value`: the size of the largest value, in bytes.
    pub max_value: u64,
    /// `--max-in-flight`: the budget in which memory is reserved for each value that the router
    /// reads or builds.
    pub budget: Budget,
}

impl Limits {
    /// Fails if a value of `length` bytes is over `--max-value`.
    #[inline]
    pub fn check_value(&self, length: usize) -> Result<(), Error> {
        if length as u64 > self.max_value {
            return Err(Error::too_large("--max-value", self.max_value));
        }
        Ok(())
    }

    /// `--max-value` as a `u32`, which every allowed setting fits in.
    #[inline]
    pub fn max_size(&self) -> u32 {
        self.max_value.try_into().unwrap_or(u32::MAX)
    }

    /// Builds a value of `length` bytes, which `fill` writes into a zeroed buffer. The value's
    /// memory stays reserved in the budget until the value is dropped.
    ///
    /// Fails, before allocating, if the value is over `--max-value` or does not fit in the budget.
    pub fn new_value(&self, length: usize, fill: impl FnOnce(&mut [u8])) -> Result<Bytes, Error> {
        self.check_value(length)?;
        let reservation = self.budget.reserve(length as u64)?;
        let mut value = vec![0; length];
        fill(&mut value);
        Ok(reservation.attach(value))
    }

    /// Builds the value that is `first` followed by `second`. Fails as [`Self::new_value`] does.
    pub fn joined(&self, first: &[u8], second: &[u8]) -> Result<Bytes, Error> {
        self.new_value(first.len() + second.len(), |value| {
            value[..first.len()].copy_from_slice(first);
            value[first.len()..].copy_from_slice(second);
        })
    }

    /// Reserves memory for a value of `size` bytes that an op is about to ask a node for.
    ///
    /// While the budget is busy, such ops take turns. This function waits for a turn and leaves it
    /// in `pace`, and the turn lasts until the caller drops `pace`.
    pub(super) async fn reserve_in_turn(
        &self,
        size: u64,
        pace: &mut Option<Pace>,
    ) -> Result<Reservation, Error> {
        // The caller's previous turn must end first, or the caller could wait for itself.
        *pace = None;
        *pace = self.budget.pace(size).await?;
        Ok(self.budget.reserve(size)?)
    }
}
