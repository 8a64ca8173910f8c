//! Reads bodies within the budget of bytes in flight.

use super::{Exchange, Refusal};
use crate::units::format_size;
use crate::wire::BATCH_BYTES;
use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::http::StatusCode;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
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
        reservation.grow_to(bytes)?;
        Ok(reservation)
    }
}

impl Reservation {
    /// Makes it cover `bytes`. Large bodies leave the last quarter of the budget to small ones
    /// and to links' batches, and a body that is alone always fits.
    pub fn grow_to(&mut self, bytes: u64) -> Result<(), Refusal> {
        if bytes <= self.bytes.max(FREE) {
            return Ok(());
        }
        let (Budget { used, limit }, more) = (&self.budget, bytes - self.bytes);
        let room = if bytes > BATCH_BYTES as u64 { limit / 4 * 3 } else { *limit };
        let fits = |now: u64| now.checked_add(more).filter(|&sum| sum <= room || now == self.bytes);
        if used.fetch_update(Relaxed, Relaxed, fits).is_err() {
            return Err(Refusal::unavailable(format!(
                "overloaded: too many bytes in flight (--max-in-flight is {})",
                format_size(*limit)
            )));
        }
        self.bytes = bytes;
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
        let first = if self.has_arrived { self.payload.next().await } else { None };
        let body = match first {
            // Most bodies come with the head, and need no timer and no copy.
            Some(Ok(whole)) if whole.len() as u64 == declared && declared <= FREE => whole,
            first => {
                let timeout = self.shared.flags.client_timeout;
                let chunks = futures_util::stream::iter(first).chain(&mut self.payload);
                let read = collect(chunks, declared, (limit, limit_name), &self.shared.budget);
                // Boxed, because the future of every request would otherwise carry the timer.
                Box::pin(tokio::time::timeout(timeout, read)).await.unwrap_or_else(|_| {
                    let cause = format!("the body took over {timeout:?} (--client-timeout)");
                    Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, cause))
                })?
            }
        };
        (self.payload, self.length) = (Payload::None, Some(0));
        Ok(body)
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

async fn collect(
    mut chunks: impl Stream<Item = Result<Bytes, PayloadError>> + Unpin,
    declared: u64,
    (limit, limit_name): (u64, &str),
    budget: &Budget,
) -> Result<Bytes, Refusal> {
    let mut reservation = budget.reserve(0)?;
    reservation.grow_to(declared)?;
    let mut body = Vec::with_capacity(declared as usize);
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| Refusal::bad("the body was cut short or is malformed"))?;
        let length = (body.len() + chunk.len()) as u64;
        if length > limit {
            return Err(Refusal::too_large(limit_name, limit));
        }
        reservation.grow_to(length)?;
        body.extend_from_slice(&chunk);
    }
    Ok(reservation.attach(body))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_bodies_leave_room_for_small_ones() {
        let budget = Budget::new(4 << 20);
        let large = budget.reserve(3 << 20).unwrap().attach(vec![1]);
        assert_eq!(budget.reserve(300_000).unwrap_err().status, 503);
        assert!(budget.reserve(250_000).is_ok());
        drop(large);
        assert_eq!(budget.used(), 0);
        assert!(budget.reserve(5 << 20).is_ok(), "a body that is alone fits");
    }
}
