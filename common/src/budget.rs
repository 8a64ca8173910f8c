//! The bytes in flight: what requests and replies hold at once, over all threads and connections.
//!
//! Whoever is about to hold memory for a client reserves it first, and ties the reservation to the
//! bytes, so that it ends exactly when they are freed. The larger a reservation, the sooner it is
//! refused. Stalled large transfers therefore cannot starve small requests.

use crate::units::format_size;
use bytes::Bytes;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

/// Reservations over this size may fill only three quarters of the limit.
const LARGE: u64 = 256 * 1024;
/// Reservations up to this size may go over the limit, by [`OVERDRAFT`] in all.
pub const SMALL: u64 = 8 * 1024;
const OVERDRAFT: u64 = 4 << 20;
/// While the budget is busy, values of one part in so many of the limit are fetched at a time.
const PACED_SHARE: u64 = 16;
/// The longest wait for that.
const PACE_TIMEOUT: Duration = Duration::from_secs(10);

/// The bytes that may be held at once. Clones share it.
#[derive(Clone, Debug)]
pub struct Budget {
    usage: Arc<Usage>,
    limit: u64,
}

#[derive(Debug)]
struct Usage {
    bytes: AtomicU64,
    /// Told when a reservation leaves the budget busy.
    became_busy: Notify,
    /// Has a permit for each KiB of [`PACED_SHARE`].
    pacing: Arc<Semaphore>,
}

/// A turn to fetch a large value while the budget is busy. It ends when this is dropped.
#[derive(Debug)]
pub struct Pace {
    _permits: OwnedSemaphorePermit,
}

fn paced_kib(limit: u64) -> u32 {
    (limit / PACED_SHARE / 1024).clamp(1, 1 << 20) as u32
}

/// A part of the [`Budget`], given back when dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

/// The budget has no room just now.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too many bytes in flight (--max-in-flight is {})", format_size(*.limit))]
pub struct OverBudget {
    limit: u64,
}

impl Budget {
    /// A budget of `limit` bytes.
    pub fn new(limit: u64) -> Self {
        let pacing = Arc::new(Semaphore::new(paced_kib(limit) as usize));
        Self {
            usage: Arc::new(Usage { bytes: 0.into(), became_busy: Notify::new(), pacing }),
            limit,
        }
    }

    /// The bytes reserved now.
    pub fn used(&self) -> u64 {
        self.usage.bytes.load(Relaxed)
    }

    /// Whether over a quarter of it is reserved.
    pub fn is_busy(&self) -> bool {
        self.used() > self.limit / 4
    }

    /// Whether half of it is reserved.
    pub fn is_half_used(&self) -> bool {
        self.used() >= self.limit / 2
    }

    /// Waits until over a quarter of it is reserved, or has been since the last wait. It is for one waiter.
    pub async fn until_busy(&self) {
        self.usage.became_busy.notified().await;
    }

    /// Waits for a turn to fetch a value of `bytes`, if the budget is busy.
    ///
    /// One pipeline may ask for more large values than fit, and need each only for a moment. Taking
    /// turns serves them all, where reserving at once would refuse some. A turn must never last
    /// until a client has read something, or a stalled client would hold up the others.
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

    /// Reserves `bytes`, if there is room.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, OverBudget> {
        let mut reservation = self.charge(0);
        reservation.grow_to(bytes)?;
        Ok(reservation)
    }

    /// Counts `bytes` that are held already, and that it is too late to refuse.
    pub fn charge(&self, bytes: u64) -> Reservation {
        self.usage.bytes.fetch_add(bytes, Relaxed);
        Reservation { budget: self.clone(), bytes }
    }

    /// The total that a reservation of `bytes` may bring it to.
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
    /// Makes it cover `bytes`. One that is nearly alone always fits, so that no size is refused
    /// for ever.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), OverBudget> {
        self.grow(bytes, self.bytes)
    }

    /// Makes it cover `more` further bytes. This is for a pile of things that has no bound of its
    /// own, so being alone does not help it.
    pub fn grow_by(&mut self, more: u64) -> Result<(), OverBudget> {
        self.grow(self.bytes.saturating_add(more), 0)
    }

    /// It is nearly alone if little is used besides `excused` bytes.
    fn grow(&mut self, bytes: u64, excused: u64) -> Result<(), OverBudget> {
        if bytes <= self.bytes {
            return Ok(());
        }
        let (limit, ceiling) = (self.budget.limit, self.budget.ceiling(bytes));
        let grow = |used: u64| {
            let is_nearly_alone = used - excused <= OVERDRAFT.min(limit / 8);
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

    /// Counts as much again, for a copy that it is too late to refuse.
    pub fn duplicate(&self) -> Self {
        self.budget.charge(self.bytes)
    }

    /// Makes it cover what `other` does too.
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Keeps the reservation for as long as any part of `bytes` lives.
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
