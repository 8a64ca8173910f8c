//! The *budget*: the limit (`--max-in-flight`) on the memory that requests and replies take at one
//! time, over all threads and connections.
//!
//! Code that is about to keep memory for a client first reserves that many bytes in the budget. It
//! then attaches the reservation to the buffer, so that the reservation ends exactly when the
//! buffer is freed. Memory that is allocated already, and can no longer be refused, is *charged*:
//! it is counted even if that goes over the limit.
//!
//! The larger a reservation is, the sooner it is refused as the budget fills. Stalled large
//! transfers therefore cannot starve small requests.

use crate::units::format_size;
use bytes::Bytes;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// A reservation of more bytes than this is refused if it would fill over three quarters of the
/// limit.
const LARGE: u64 = 256 * 1024;
/// A reservation of up to this many bytes is granted even when the limit is reached, until the
/// overdraft for small reservations is used up too.
pub const SMALL: u64 = 8 * 1024;
/// The bytes by which [`SMALL`] reservations may together exceed the limit.
const OVERDRAFT: u64 = 4 << 20;
/// While the budget is busy, the large values that are being fetched at one time may add up to the
/// limit divided by this. Further fetches wait in [`Budget::pace`].
const PACED_SHARE: u64 = 16;
/// How long [`Budget::pace`] waits for a turn before it fails.
const PACE_TIMEOUT: Duration = Duration::from_secs(10);

/// A limit on bytes in flight, and the count of the bytes that are reserved. All clones share the
/// count.
#[derive(Clone, Debug)]
pub struct Budget {
    usage: Arc<Usage>,
    limit: u64,
}

#[derive(Debug)]
struct Usage {
    /// The sum of all reservations.
    bytes: AtomicU64,
    /// Notified whenever a reservation has grown and the budget is then busy.
    became_busy: Notify,
    /// Has one semaphore permit for each KiB that may be fetched at a time. See [`PACED_SHARE`].
    pacing: Arc<Semaphore>,
}

/// A turn to fetch a large value while the budget is busy. Dropping it ends the turn.
#[derive(Debug)]
pub struct Pace {
    _permits: OwnedSemaphorePermit,
}

/// Returns how many KiB may be fetched at a time while a budget of `limit` bytes is busy.
fn paced_kib(limit: u64) -> u32 {
    (limit / PACED_SHARE / 1024).clamp(1, 1 << 20) as u32
}

/// Bytes that are reserved in the [`Budget`]. Dropping the reservation gives them back.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

/// A reservation was refused because too much of the budget is in use. A later try may succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many bytes in flight (--max-in-flight is {})", format_size(*.limit))]
pub struct OverBudget {
    limit: u64,
}

impl Budget {
    /// Creates a budget of `limit` bytes.
    pub fn new(limit: u64) -> Self {
        let pacing = Arc::new(Semaphore::new(paced_kib(limit) as usize));
        Self {
            usage: Arc::new(Usage { bytes: 0.into(), became_busy: Notify::new(), pacing }),
            limit,
        }
    }

    /// Returns the number of bytes that are reserved.
    pub fn used(&self) -> u64 {
        self.usage.bytes.load(Relaxed)
    }

    /// Returns whether the budget is *busy*, which means that over a quarter of the limit is
    /// reserved.
    pub fn is_busy(&self) -> bool {
        self.used() > self.limit / 4
    }

    /// Returns whether at least half of the limit is reserved.
    pub fn is_half_used(&self) -> bool {
        self.used() >= self.limit / 2
    }

    /// Waits until a reservation grows and leaves the budget busy. Returns at once if that has
    /// happened since the last call. Only one task may use this, since only one waiter is woken.
    pub async fn until_busy(&self) {
        self.usage.became_busy.notified().await;
    }

    /// If the budget is busy, waits for a turn to fetch a value of `bytes`. Returns `None` at once
    /// if the budget is not busy, and fails if no turn comes within 10 seconds.
    ///
    /// One pipeline may ask for more large values than fit in the budget, and need each only for a
    /// moment. Taking turns serves them all, where reserving for all at once would refuse some. The
    /// caller must not keep a turn while it waits for a client to read, or a stalled client would
    /// hold up the others.
    pub async fn pace(&self, bytes: u64) -> Result<Option<Pace>, OverBudget> {
        if !self.is_busy() {
            return Ok(None);
        }
        let kib = bytes.div_ceil(1024).min(paced_kib(self.limit).into()) as u32;
        let permits = self.usage.pacing.clone().acquire_many_owned(kib);
        match tokio::time::timeout(PACE_TIMEOUT, permits).await {
            Ok(Ok(permits)) => Ok(Some(Pace { _permits: permits })),
            _ => Err(OverBudget { limit: self.limit }),
        }
    }

    /// Reserves `bytes`, or fails if the budget is too full for a reservation of that size.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, OverBudget> {
        let mut reservation = self.charge(0);
        reservation.grow_to(bytes)?;
        Ok(reservation)
    }

    /// Reserves `bytes` whatever the limit says. This is for memory that is allocated already, and
    /// that it is too late to refuse. `charge(0)` gives an empty reservation to grow later.
    pub fn charge(&self, bytes: u64) -> Reservation {
        self.usage.bytes.fetch_add(bytes, Relaxed);
        Reservation { budget: self.clone(), bytes }
    }

    /// Returns the highest total use at which a reservation of `bytes` is still granted, counting
    /// the reservation itself.
    fn ceiling(&self, bytes: u64) -> u64 {
        if bytes <= SMALL {
            self.limit + OVERDRAFT
        } else if bytes <= LARGE {
            self.limit
        } else {
            self.limit / 4 * 3
        }
    }
}

impl Reservation {
    /// Grows the reservation to `bytes`, unless it is that large already. On failure it keeps its
    /// size.
    ///
    /// If other reservations take almost nothing, this succeeds even above the limit. Otherwise a
    /// single value that is too large for the budget would be refused for ever.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), OverBudget> {
        self.grow(bytes, self.bytes)
    }

    /// Grows the reservation by `more` bytes. On failure it keeps its size.
    ///
    /// This is for things that pile up with no bound of their own, such as the commands of a
    /// transaction. So unlike with [`Self::grow_to`], a reservation that is large already cannot
    /// pass the limit by being the only one.
    pub fn grow_by(&mut self, more: u64) -> Result<(), OverBudget> {
        self.grow(self.bytes.saturating_add(more), 0)
    }

    /// Grows the reservation to `bytes`. The ceiling does not apply if almost nothing is reserved
    /// apart from `ignored` bytes.
    fn grow(&mut self, bytes: u64, ignored: u64) -> Result<(), OverBudget> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let (limit, ceiling) = (self.budget.limit, self.budget.ceiling(bytes));
        let grow = |used: u64| {
            let is_nearly_alone = used - ignored <= OVERDRAFT.min(limit / 8);
            (used - self.bytes)
                .checked_add(bytes)
                .filter(|&total| total <= ceiling || is_nearly_alone)
        };
        self.budget
            .usage
            .bytes
            .fetch_update(Relaxed, Relaxed, grow)
            .map_err(|_| OverBudget { limit })?;
        self.bytes = bytes;
        if self.budget.is_busy() {
            self.budget.usage.became_busy.notify_one();
        }
        Ok(())
    }

    /// Charges the same number of bytes again, for a copy of the data that it is too late to
    /// refuse.
    pub fn duplicate(&self) -> Self {
        self.budget.charge(self.bytes)
    }

    /// Takes over the bytes of `other`, which then stay reserved until this reservation is dropped.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Wraps `bytes` in a [`Bytes`] that owns the reservation. The reservation ends when the last
    /// clone or slice of the result is dropped.
    pub fn attach(self, bytes: impl AsRef<[u8]> + Send + 'static) -> Bytes {
        struct Reserved<T> {
            bytes: T,
            _reservation: Reservation,
        }
        impl<T: AsRef<[u8]>> AsRef<[u8]> for Reserved<T> {
            fn as_ref(&self) -> &[u8] {
                self.bytes.as_ref()
            }
        }
        Bytes::from_owner(Reserved { bytes, _reservation: self })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.usage.bytes.fetch_sub(self.bytes, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn larger_reservations_leave_room_for_smaller_ones() {
        let budget = Budget::new(4 << 20);
        let large = budget.reserve(3 << 20).unwrap().attach(vec![1]);
        let fill = |size| Vec::from_iter(std::iter::from_fn(|| budget.reserve(size).ok()));
        let held = [300_000, LARGE, SMALL].map(fill);
        assert_eq!(held.each_ref().map(Vec::len), [0, 4, 512]);
        drop((large, held));
        assert_eq!(budget.used(), 0);
        assert!(budget.reserve(5 << 20).is_ok(), "one that is alone fits");
        let mut pile = budget.charge(0);
        assert_eq!((0..10).take_while(|_| pile.grow_by(1 << 20).is_ok()).count(), 3);
    }
}
