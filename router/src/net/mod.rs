//! The world outside the router, as traits, and their awc implementations.

mod cache_control;
pub(crate) mod client;
pub(crate) mod etcd;
pub(crate) mod node;
pub(crate) mod origin;
mod trust;

use crate::cluster::view::View;
use crate::config::address::Address;
use crate::config::group::OriginUrl;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::server::Refusal;
use ringcache_common::wire::Route;
use std::time::Duration;

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// Nothing listens at the address, so nothing was sent.
    #[error("connection refused")]
    Gone,
    /// There was no connection for some other reason.
    #[error("{0}")]
    Unreachable(String),
    /// The peer may have got the call.
    #[error("{0}")]
    Broken(String),
    /// The peer answered with an HTTP error, or this router had no means to call it.
    #[error("HTTP {}: {}", .0.status.as_u16(), .0)]
    Refused(Refusal),
}

impl CallError {
    /// Whether one side was out of room, which is no sign that the peer is dead.
    pub(crate) fn is_overload(&self) -> bool {
        matches!(self, Self::Refused(refusal) if refusal.is_overload())
    }
}

/// Reaches nodes.
pub trait Network {
    /// A connection that opens, and resolves its host, whenever a call needs it to.
    fn connect(&self, address: &Address) -> Box<dyn Connection>;
}

/// The bytes of a call to a node. They are in two parts, so that a large value needs no copy.
#[derive(Clone, Debug, Default)]
pub struct Message {
    /// The first part, and most often the only one.
    pub head: Bytes,
    /// The rest.
    pub tail: Bytes,
}

impl Message {
    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// Both parts as one.
    pub fn joined(self) -> Bytes {
        if self.tail.is_empty() { self.head } else { [self.head, self.tail].concat().into() }
    }

    fn pieces(self, most: usize) -> impl Iterator<Item = Bytes> {
        [self.head, self.tail].into_iter().flat_map(move |mut part| {
            std::iter::from_fn(move || {
                (!part.is_empty()).then(|| part.split_to(most.min(part.len())))
            })
        })
    }
}

impl From<Vec<u8>> for Message {
    fn from(bytes: Vec<u8>) -> Self {
        Self { head: bytes.into(), tail: Bytes::new() }
    }
}

/// Carries calls to one node.
pub trait Connection {
    /// Sends `message` and returns a reply of up to `limit` bytes, with no timeout. It calls
    /// `progress` as bytes move.
    fn call<'a>(
        &'a self,
        route: Route,
        message: Message,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>>;
}

/// An origin's answer.
#[derive(Clone, Debug)]
pub struct Fetched {
    /// `None` if it has no such key.
    pub value: Option<Bytes>,
    /// What its `Cache-Control` says.
    pub lifetime: Lifetime,
}

/// How long an origin lets its answer be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    /// It does not say.
    Unstated,
    /// This long, which is not zero.
    For(Duration),
    /// Not at all.
    DoNotStore,
}

/// Why an origin gave no answer.
#[derive(Clone, Debug)]
pub struct FetchError {
    /// What to tell the client.
    pub refusal: Refusal,
    /// How long the origin asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl From<Refusal> for FetchError {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, retry_after: None }
    }
}

/// Reaches origins.
pub trait Origins {
    /// Asks for `url`, with no timeout.
    fn fetch<'a>(
        &'a self,
        origin: &'a OriginUrl,
        url: &'a str,
    ) -> LocalBoxFuture<'a, Result<Fetched, FetchError>>;
}

/// What a [`Registry`] held at one moment.
#[derive(Debug, Default)]
pub struct Stored {
    /// The view's epoch, or 0 if there is no view.
    pub epoch: u64,
    /// The view, unless the caller has it.
    pub view: Option<View>,
    /// The live routers, oldest first.
    pub routers: Vec<u64>,
}

/// Where several routers keep one view. This is the whole seam between the router and etcd.
/// Every call but `changed` ends in bounded time.
pub trait Registry {
    /// Reads it all, linearizably, and with `stay` keeps this router among the live ones.
    fn read(&self, known_epoch: u64, stay: bool) -> LocalBoxFuture<'_, Result<Stored, String>>;
    /// Stores `view` if the stored epoch is `expected`. Returns whether it was.
    fn swap<'a>(
        &'a self,
        expected: u64,
        view: &'a View,
    ) -> LocalBoxFuture<'a, Result<bool, String>>;
    /// Waits until there may be something new to read.
    fn changed(&self) -> LocalBoxFuture<'_, ()>;
}
