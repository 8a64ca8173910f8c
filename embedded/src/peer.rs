use crate::Error;
use bytes::Bytes;
use std::pin::Pin;
use std::sync::Arc;

/// A future that a trait object can return.
pub type BoxFuture<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Says which peer owns a key.
pub trait PeerPicker: Send + Sync + 'static {
    /// The owner of `key`, or `None` if that is this process.
    fn pick(&self, key: &str) -> Option<Arc<dyn Peer>>;
}

/// Another process with the same groups.
pub trait Peer: Send + Sync {
    /// Asks for a value, within a bounded time. The peer should answer with
    /// [`Group::get_locally`](crate::Group::get_locally).
    fn get<'a>(&'a self, group: &'a str, key: &'a str) -> BoxFuture<'a, Result<Bytes, PeerError>>;
}

/// Why a peer gave no value, by what the group does next.
#[derive(Clone, Debug, thiserror::Error)]
pub enum PeerError {
    /// The peer ran its loader, and this is the result. Loading again would be no use.
    #[error(transparent)]
    Answered(#[from] Error),
    /// The peer could not be asked, so the group loads the key itself.
    #[error("the peer is unreachable: {0}")]
    Unreachable(String),
}
