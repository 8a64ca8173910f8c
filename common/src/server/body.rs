//! Reads bodies within the budget of bytes in flight.

use super::{Exchange, Refusal};
use crate::units::format_size;
use crate::wire::LARGE_VALUE;
use actix_web::http::StatusCode;
use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Bodies up to this size cost no more than their connection's own buffers, and are not counted.
const FREE: u64 = 8 * 1024;

/// The bytes that requests and replies may hold at once. Clones share it.
#[derive(Clone, Debug)]
pub struct Budget {
    used: Arc<AtomicU64>,
    limit: u64,
}

/// A part of the [`Budget`], given back when dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: u64,
}

impl Budget {
    /// A budget of `limit` bytes.
    pub fn new(limit: u64) -> Self {
        Self { used: Arc::default(), limit }
    }

    /// The bytes reserved now.
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    /// Reserves `bytes`, or refuses with 503.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, Refusal> {
        let mut reservation = Reservation { budget: self.clone(), bytes: 0 };
        reservation.grow(bytes)?;
        Ok(reservation)
    }
}

impl Reservation {
    /// Reserves `more`. Large bodies leave the last quarter of the budget to small ones, and a
    /// body that is alone always fits.
    pub fn grow(&mut self, more: u64) -> Result<(), Refusal> {
        let Budget { used, limit } = &self.budget;
        let is_large = self.bytes.saturating_add(more) > LARGE_VALUE as u64;
        let room = if is_large { limit / 4 * 3 } else { *limit };
        let fits = |now: u64| now.checked_add(more).filter(|&sum| sum <= room || now == self.bytes);
        if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            return Err(Refusal::unavailable(format!(
                "overloaded: too many bytes in flight (--max-in-flight is {})",
                format_size(*limit)
            )));
        }
        self.bytes += more;
        Ok(())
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
        self.budget.used.fetch_sub(self.bytes, Relaxed);
    }
}

impl Exchange<'_> {
    /// Reads the whole body as it was sent, or refuses with 413 naming `limit_name`.
    pub async fn body(&mut self, limit: u64, limit_name: &str) -> Result<Bytes, Refusal> {
        let declared = self.length.unwrap_or(0);
        if declared > limit {
            return Err(Refusal::too_large(limit_name, limit));
        } else if self.length == Some(0) {
            return Ok(Bytes::new());
        }
        // Most bodies came with the head, and need no timer and no copy.
        let first = self.payload.next().now_or_never().flatten();
        match first {
            Some(Ok(whole)) if whole.len() as u64 == declared && declared <= FREE => Ok(whole),
            first => {
                let timeout = self.shared.flags.client_timeout;
                let mut chunks = futures_util::stream::iter(first).chain(&mut self.payload);
                let budget = &self.shared.budget;
                let read = async {
                    let counted = |bytes: u64| if bytes > FREE { bytes } else { 0 };
                    let mut reservation = budget.reserve(counted(declared))?;
                    let mut body = Vec::with_capacity(declared as usize);
                    while let Some(chunk) = chunks.next().await {
                        let chunk = chunk
                            .map_err(|_| Refusal::bad("the body was cut short or is malformed"))?;
                        let length = (body.len() + chunk.len()) as u64;
                        if length > limit {
                            return Err(Refusal::too_large(limit_name, limit));
                        } else if counted(length) > reservation.bytes {
                            reservation.grow(length - reservation.bytes)?;
                        }
                        body.extend_from_slice(&chunk);
                    }
                    Ok(reservation.attach(body))
                };
                // Boxed, because the future of every request would otherwise carry the timer.
                Box::pin(tokio::time::timeout(timeout, read)).await.unwrap_or_else(|_| {
                    let cause = format!("the body took over {timeout:?} (--client-timeout)");
                    Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, cause))
                })
            }
        }
    }

    /// Gives a small unread body a moment to arrive, since the connection survives a refusal
    /// only if all of it has.
    pub(super) async fn discard_small_body(&mut self) {
        if matches!(self.length, Some(1..=FREE)) {
            let drain = async { while let Some(Ok(_)) = self.payload.next().await {} };
            let _ = Box::pin(tokio::time::timeout(Duration::from_millis(100), drain)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_leave_room_for_small_ones() {
        let budget = Budget::new(4 << 20);
        let large = budget.reserve(3 << 20).unwrap().attach(vec![1]);
        assert_eq!(budget.reserve(100_000).unwrap_err().status, 503);
        assert!(budget.reserve(60_000).is_ok());
        drop(large);
        assert_eq!(budget.used(), 0);
        assert!(budget.reserve(5 << 20).is_ok(), "a body that is alone fits");
    }
}
