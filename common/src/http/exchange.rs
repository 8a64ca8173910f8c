//! One HTTP request, as a handler sees it.
//!
//! The modules `body` and `keys` add further methods to [`Exchange`].

use super::interim::Interim;
use super::refusal::Refusal;
use crate::program::Shared;
use crate::program::clients::Client;
use crate::program::metrics::Operation;
use actix_web::HttpRequest;
use actix_web::dev::Payload;
use actix_web::http::Method;
use std::time::Instant;

/// An HTTP request that is being answered. Its body is still unread when the handler is called.
pub struct Exchange<'a> {
    /// The request line and the headers.
    pub request: HttpRequest,
    /// The operation that the request counts as in the metrics. The handler sets it.
    pub operation: Operation,
    /// When the request's head had arrived.
    pub started: Instant,
    /// The record of the connection that the request came by.
    pub client: Option<&'a Client>,
    pub(super) shared: &'a Shared,
    /// The head of the thread's first request. [`Self::release_head`] puts it in `request`.
    pub(super) spare_head: &'a HttpRequest,
    pub(super) payload: Payload,
    /// The length of the body in bytes, or `None` if the head gives none, as for a chunked body. It
    /// becomes 0 once the body has been read.
    pub(super) body_length: Option<u64>,
    /// Whether the whole body has been received already, so that reading it needs no deadline.
    pub(super) body_has_arrived: bool,
    /// The `100 Continue` that the client is waiting for before it sends the body, if any.
    pub(super) awaited_continue: Option<&'a Interim>,
}

impl Exchange<'_> {
    /// Gives the request's head back to actix. A handler calls this before it waits, so that actix
    /// can reuse the head's memory for the next request while it is still in the CPU's cache.
    ///
    /// Afterwards `self.request` is the head of an unrelated request, and must not be read.
    pub fn release_head(&mut self) {
        self.request = self.spare_head.clone();
    }

    /// Refuses the request with 405 unless its method is GET or HEAD.
    pub fn expect_read(&self) -> Result<(), Refusal> {
        let is_read = matches!(*self.request.method(), Method::GET | Method::HEAD);
        if is_read { Ok(()) } else { Err(Refusal::method("GET, HEAD")) }
    }

    /// Refuses the request with 405 unless its method is `method`.
    pub fn expect(&self, method: &'static str) -> Result<(), Refusal> {
        if self.request.method() == method { Ok(()) } else { Err(Refusal::method(method)) }
    }
}
