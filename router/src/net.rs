//! Nodes and origins, as traits. `outbound` implements them over HTTP, and the simulation in memory.

use crate::address::Address;
use crate::origin_url::OriginUrl;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use ringcache_common::error::Error;
use ringcache_common::link::Route;
use std::time::Duration;

/// Why a call failed, cut by what the caller may conclude.
#[derive(Clone, Debug, thiserror::Error)]
pub enum CallError {
    /// Nothing listens at the address, so nothing was sent. A partition would not say so.
    #[error("connection refused")]
    Gone,
    /// There was no connection for some other reason, so nothing was sent.
    #[error("{0}")]
    Unreachable(String),
    /// The peer may have got the call, and carried it out.
    #[error("{0}")]
    Broken(String),
    /// One side had no room for it, so it did not run. That is no sign of a failure.
    #[error("{0}")]
    Overloaded(String),
    /// The peer did not run it, because of its size.
    #[error("{0}")]
    TooLarge(String),
    /// The peer did not run it, and would not next time either.
    #[error("{0}")]
    Rejected(String),
}

/// Reaches nodes.
pub trait Network {
    /// A connection that opens, and resolves its host, whenever a call needs it to.
    fn connect(&self, address: &Address) -> Box<dyn Connection>;
}

/// The bytes of a call to a node. They are in two parts, so that a large value needs no copy.
#[derive(Clone, Debug, Default)]
pub struct Payload {
    /// The first part, and most often the only one.
    pub head: Bytes,
    /// The rest.
    pub tail: Bytes,
}

impl Payload {
    /// Its length in bytes.
    pub fn size(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// Both parts as one.
    pub fn joined(self) -> Bytes {
        if self.tail.is_empty() { self.head } else { [self.head, self.tail].concat().into() }
    }

    pub(crate) fn pieces(self, most: usize) -> impl Iterator<Item = Bytes> {
        [self.head, self.tail].into_iter().flat_map(move |mut part| {
            std::iter::from_fn(move || {
                (!part.is_empty()).then(|| part.split_to(most.min(part.len())))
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
    /// Sends `payload` and returns a reply of up to `limit` bytes, with no timeout. It calls
    /// `progress` as bytes move.
    fn call<'a>(
        &'a self,
        route: Route,
        payload: Payload,
        limit: usize,
        progress: &'a dyn Fn(),
    ) -> LocalBoxFuture<'a, Result<Bytes, CallError>>;

    /// Whether a batch can be sent while others are in flight, at no further cost.
    fn overlaps_batches(&self) -> bool;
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
    pub error: Error,
    /// How long the origin asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl From<Error> for FetchError {
    fn from(error: Error) -> Self {
        Self { error, retry_after: None }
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
