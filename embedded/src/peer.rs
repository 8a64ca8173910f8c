//! The traits through which a group reaches its peers.

use crate::Error;
use bytes::Bytes;
use std::pin::Pin;
use std::sync::Arc;

/// A boxed future, which is what the methods of a trait object can return.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Decides which peer owns a key.
pub trait PeerPicker: Send + Sync + 'static {
    /// Returns the peer that owns `key`, or `None` if this process should load the key itself.
    fn pick(&self, key: &str) -> Option<Arc<dyn Peer>>;
}

/// Another process that has the same groups.
pub trait Peer: Send + Sync {
    /// Asks the peer for the value of `key` in `group`. The group sets no timeout, so the
    /// implementation must. The peer should answer with
    /// [`Group::get_locally`](crate::Group::get_locally).
    fn get<'a>(&'a self, group: &'a str, key: &'a str) -> BoxFuture<'a, Result<Bytes, PeerError>>;
}

/// Why a peer returned no value. The variant decides what the group does next.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PeerError {
    /// The peer ran its loader, and got this error. The group returns the error to its caller, and
    /// does not try its own loader.
    #[error(transparent)]
    Answered(#[from] Error),
    /// The peer gave no usable answer, so the group loads the key itself.
    #[error("the peer is unreachable: {0}")]
    Unreachable(String),
}
