//! One request, as a handler sees it.

use super::interim::Interim;
use super::refusal::Refusal;
use crate::program::Shared;
use crate::program::clients::Client;
use crate::program::metrics::Operation;
use actix_web::HttpRequest;
use actix_web::dev::Payload;
use actix_web::http::Method;
use std::time::Instant;

/// One request.
pub struct Exchange<'a> {
    /// Its head.
    pub request: HttpRequest,
    /// What it counts as in the metrics, which the handler sets.
    pub operation: Operation,
    /// When its head had arrived.
    pub started: Instant,
    /// Its connection.
    pub client: Option<&'a Client>,
    pub(super) shared: &'a Shared,
    /// The head of some earlier request.
    pub(super) spare_head: &'a HttpRequest,
    pub(super) payload: Payload,
    /// The length of the body, unless it is chunked.
    pub(super) length: Option<u64>,
    /// All of the body has been received, so reading it needs no deadline.
    pub(super) has_arrived: bool,
    /// The `100 Continue` that the client waits for, if it does.
    pub(super) awaited: Option<&'a Interim>,
}

impl Exchange<'_> {
    /// Lets go of the head, before a wait. actix then uses it for the next request
    /// while it is still in the CPU's cache.
    pub fn release_head(&mut self) {
        self.request = self.spare_head.clone();
    }

    /// Refuses any method but GET and HEAD.
    pub fn expect_read(&self) -> Result<(), Refusal> {
        let is_read = matches!(*self.request.method(), Method::GET | Method::HEAD);
        if is_read { Ok(()) } else { Err(Refusal::method("GET, HEAD")) }
    }

    /// Refuses any method but `method`.
    pub fn expect(&self, method: &'static str) -> Result<(), Refusal> {
        if self.request.method() == method { Ok(()) } else { Err(Refusal::method(method)) }
    }
}
