//! Reserves memory in the budget for a long round.
//!
//! Running requests take memory that nothing else reserves. A short round is not charged for it. A
//! longer round goes on only while it can reserve that memory, and otherwise leaves the remaining
//! requests for the next round.

use crate::budget::{Budget, Reservation};

/// A round starts no further request once it has about this many keys.
const MAX_KEYS: usize = 16 * 1024;
/// A round reads no further input once it has received about this many bytes.
const MAX_BYTES: u64 = 8 << 20;
/// A round reserves nothing for this many keys, which count as a part of what any connection costs.
pub(super) const FREE_KEYS: usize = 16;
/// A round reserves nothing for this many bytes of input.
const FREE_BYTES: u64 = 256 * 1024;
/// Beyond [`FREE_KEYS`], memory is reserved for this many keys at a time.
const RESERVED_AT_ONCE: usize = 128;
/// Roughly the bytes of memory that a running request takes for each of its keys.
const KEY_BYTES: u64 = 512;

/// The memory that one round has reserved. Dropping the allowance gives the memory back. After a
/// refusal the counts here are too high, so the round must not ask again.
#[derive(Default)]
pub(super) struct Allowance {
    reservation: Option<Reservation>,
    /// How many keys the reservation covers, beyond [`FREE_KEYS`].
    keys: usize,
    /// How many bytes of input the reservation covers, beyond [`FREE_BYTES`].
    bytes: u64,
}

impl Allowance {
    /// Reserves memory for a round that has `keys` keys. Returns whether the round may start
    /// another request.
    #[inline]
    pub fn covers_keys(&mut self, keys: usize, budget: &Budget) -> bool {
        let missing = keys.saturating_sub(FREE_KEYS + self.keys).next_multiple_of(RESERVED_AT_ONCE);
        self.keys += missing;
        missing == 0 || keys < MAX_KEYS && self.grow(missing as u64 * KEY_BYTES, budget)
    }

    /// Reserves memory for a round that has received `bytes` bytes, since nothing else charges for
    /// the small values among them. Returns whether the round may read more.
    pub fn covers_bytes(&mut self, bytes: u64, budget: &Budget) -> bool {
        let missing = bytes.saturating_sub(FREE_BYTES + self.bytes);
        self.bytes += missing;
        missing == 0 || bytes < MAX_BYTES && !budget.is_busy() && self.grow(missing, budget)
    }

    /// Reserves `bytes` more. Returns `false` if the budget refuses them.
    fn grow(&mut self, bytes: u64, budget: &Budget) -> bool {
        self.reservation.get_or_insert_with(|| budget.charge(0)).grow_by(bytes).is_ok()
    }
}
