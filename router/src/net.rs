//! The traits through which the router calls nodes and origins. (An origin is the HTTP server from
//! which a group loads the keys that it lacks.)
//!
//! The `outbound` module implements the traits over the network, and the simulation implements them
//! in memory.

use crate::address::Address;
use crate::origin_url::OriginUrl;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::error::Error;
use ringcache_common::link::Route;
use std::time::Duration;

/// Why a call failed. The variants differ in what the caller may conclude from the failure.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// Nothing listens at the address, so nothing was sent. Unlike silence, which a network
    /// partition can cause too, this shows that the peer's process is gone.
    #[error("connection refused")]
    Gone,
    /// No connection could be opened for some other reason, so nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// The call got no usable reply. The peer may have received the call and carried it out.
    #[error("{0}")]
    Broken(String),
    /// The router or the peer lacked the resources for the call, so the call did not run. This does
    /// not mean that the peer has failed.
    #[error("{0}")]
    Overloaded(String),
    /// The peer did not run the call, because the call was too large.
    #[error("{0}")]
    TooLarge(String),
    /// The peer did not run the call, and would turn down another try too.
    #[error("{0}")]
    Rejected(String),
}

/// Makes connections to nodes.
pub trait Network {
    /// Returns a connection to `address` without doing any I/O. The connection resolves the host
    /// and opens a socket whenever a call needs one.
    fn connect(&self, address: &Address) -> Box<dyn Connection>;
}

/// The bytes of a call to a node. They are kept in two parts, so that a large value can be sent
/// without being copied into the buffer that holds the rest of the message.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// The start of the message, which is usually the whole message.
    pub head: Bytes,
    /// A large value that ends the message, or nothing.
    pub tail: Bytes,
}

impl Payload {
    /// The length of the whole message in bytes.
    pub fn size(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// Returns the whole message in one buffer, which takes a copy if there is a tail.
    pub fn joined(self) -> Bytes {
        if self.tail.is_empty() { self.head } else { [self.head, self.tail].concat().into() }
    }

    /// Cuts the message into pieces of at most `max_bytes`, without copying.
    pub(crate) fn pieces(self, max_bytes: usize) -> impl Iterator<Item = Bytes> {
        [self.head, self.tail].into_iter().flat_map(move |mut part| {
            std::iter::from_fn(move || {
                (!part.is_empty()).then(|| part.split_to(max_bytes.min(part.len())))
            })
        })
    }
}

impl From<Vec<u8>> for Payload {
    fn from(bytes: Vec<u8>) -> Self {
        Self { head: bytes.into(), tail: Bytes::new() }
    }
}

/// Carries calls to one node.
pub trait Connection {
    /// Sends `payload` and returns the node's reply, which may have up to `limit` bytes. The call
    /// has no timeout of its own. It calls `progress` as bytes move, so that the caller can tell a
    /// slow transfer from a stalled one.
    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>>;

    /// Whether a batch can be sent while other batches are in flight, without opening another
    /// socket.
    fn overlaps_batches(&self) -> bool;

    /// Whether something between the router and the node, such as an HTTP proxy, may have sent a
    /// call more than once without the router's knowledge.
    fn may_repeat_calls(&self) -> bool;
}

/// An origin's answer.
#[derive(Clone, Debug)]
pub struct Fetched {
    /// The value, or `None` if the origin has no such key.
    pub value: Option<Bytes>,
    /// How long the answer may be cached, according to its `Cache-Control` header.
    pub lifetime: Lifetime,
}

/// How long an origin lets its answer be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// The origin does not say.
    Unstated,
    /// The answer may be kept for this long, which is never zero.
    For(Duration),
    /// The answer must not be kept.
    DoNotStore,
}

/// Why an origin gave no answer.
#[derive(Clone, Debug)]
pub struct FetchError {
    /// What to tell the client.
    pub error: Error,
    /// How long the origin asked the router to wait before trying again, if it asked.
    pub retry_after: Option<Duration>,
}

impl From<Error> for FetchError {
    fn from(error: Error) -> Self {
        Self { error, retry_after: None }
    }
}

/// Fetches values from origins.
pub trait Origins {
    /// Requests `url`, which is the URL of one key at `origin`. The caller must apply a timeout.
    fn fetch<'a>(
        &'a self,
        origin: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Fetched, FetchError>>;
}
