//! Reads the body of a request, within the size limit, the client's timeout and the memory budget.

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

/// A body of up to this many bytes is not charged to the budget, since it takes no more memory than
/// the connection's own buffers do.
const UNCHARGED_BODY: u64 = SMALL;
/// How long the response to a refused request waits for a small body to arrive.
const DISCARD_TIMEOUT: Duration = Duration::from_millis(100);

impl Exchange<'_> {
    /// Reads the whole body, without undoing any `Content-Encoding`.
    ///
    /// A body of over `limit` bytes is refused with 413, in a message that names `limit_name`. A
    /// body that takes over `--client-timeout` gets 408, and one that does not fit the budget 503.
    pub async fn body(&mut self, limit: u64, limit_name: &str) -> Result<Bytes, Refusal> {
        let declared = self.body_length.unwrap_or(0);
        if declared > limit {
            return Err(Refusal::too_large(limit_name, limit));
        } else if self.body_length == Some(0) {
            return Ok(Bytes::new());
        }
        let first = if self.body_has_arrived { self.payload.next().await } else { None };
        let body = match first {
            // Most bodies come with the head, and need no timer and no copy.
            Some(Ok(whole)) if whole.len() as u64 == declared && declared <= UNCHARGED_BODY => {
                whole
            }
            first => {
                let timeout = self.shared.flags.client_timeout;
                let chunks = futures_util::stream::iter(first).chain(&mut self.payload);
                let budget = &self.shared.budget;
                let read =
                    collect(chunks, declared, limit, limit_name, budget, self.awaited_continue);
                // Boxed, because the future of every request would otherwise carry the timer.
                Box::pin(tokio::time::timeout(timeout, read)).await.unwrap_or_else(|_| {
                    let cause = format!("the body took over {timeout:?} (--client-timeout)");
                    Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, cause))
                })?
            }
        };
        self.payload = Payload::None;
        self.body_length = Some(0);
        Ok(body)
    }

    /// Waits briefly for the small body of a refused request, and drops that body. The connection
    /// stays open after a refusal only if the whole body has arrived. There is no wait for a client
    /// that expects `100 Continue`, since such a client is not going to send the body.
    pub(super) async fn discard_small_body(&mut self) {
        let is_coming = self.body_has_arrived || self.awaited_continue.is_none();
        if is_coming && matches!(self.body_length, Some(1..=UNCHARGED_BODY)) {
            let drain = async { while let Some(Ok(_)) = self.payload.next().await {} };
            let _ = Box::pin(tokio::time::timeout(DISCARD_TIMEOUT, drain)).await;
        }
    }
}

/// Joins the chunks of a body, which stays charged to `budget` until the result is dropped.
/// `declared` is the body's `Content-Length`, or 0 if it has none.
async fn collect(
    mut chunks: impl Stream<Item = Result<Bytes, PayloadError>> + Unpin,
    declared: u64,
    limit: u64,
    limit_name: &str,
    budget: &Budget,
    awaited_continue: Option<&Interim>,
) -> Result<Bytes, Refusal> {
    let mut reservation = budget.charge(0);
    let mut grow = |body: &mut Vec<u8>, capacity: u64| {
        if capacity > UNCHARGED_BODY {
            reservation.grow_to(capacity)?;
        }
        body.reserve_exact(capacity as usize - body.len());
        Ok::<_, Refusal>(())
    };
    let mut body = Vec::new();
    grow(&mut body, declared)?;
    // The declared length has passed the last check, so the client may start to upload.
    if let Some(interim) = awaited_continue {
        interim.send();
    }
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| Refusal::bad("the body was cut short or is malformed"))?;
        let length = (body.len() + chunk.len()) as u64;
        if length > limit {
            return Err(Refusal::too_large(limit_name, limit));
        } else if length > body.capacity() as u64 {
            grow(&mut body, limit.min(length + length / 2))?;
        }
        body.extend_from_slice(&chunk);
    }
    Ok(reservation.attach(body))
}
