//! Reads bodies within the budget of bytes in flight.

use super::exchange::Exchange;
use super::interim::Interim;
use super::refusal::Refusal;
use crate::budget::{Budget, SMALL};
use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::http::StatusCode;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use std::time::Duration;

/// Bodies up to this size cost no more than their connection's own buffers, and are not counted.
const FREE: u64 = SMALL;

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
                let budget = &self.shared.budget;
                let read = collect(chunks, declared, (limit, limit_name), budget, self.awaited);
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
    /// only if all of it has. A client that waits for `100 Continue` is not about to send any.
    pub(super) async fn discard_small_body(&mut self) {
        let is_coming = self.has_arrived || self.awaited.is_none();
        if is_coming && matches!(self.length, Some(1..=FREE)) {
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
    awaited: Option<&Interim>,
) -> Result<Bytes, Refusal> {
    let mut reservation = budget.charge(0);
    let mut make_room = |body: &mut Vec<u8>, capacity: u64| {
        if capacity > FREE {
            reservation.grow_to(capacity)?;
        }
        body.reserve_exact(capacity as usize - body.len());
        Ok::<_, Refusal>(())
    };
    let mut body = Vec::new();
    make_room(&mut body, declared)?;
    // Only now is there nothing left in the head to refuse.
    awaited.into_iter().for_each(Interim::send);
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| Refusal::bad("the body was cut short or is malformed"))?;
        let length = (body.len() + chunk.len()) as u64;
        if length > limit {
            return Err(Refusal::too_large(limit_name, limit));
        } else if length > body.capacity() as u64 {
            make_room(&mut body, limit.min(length + length / 2))?;
        }
        body.extend_from_slice(&chunk);
    }
    Ok(reservation.attach(body))
}
