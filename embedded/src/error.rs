use ringcache_common::key::MAX_KEY;
use std::sync::Arc;

/// Why a read returned no value. Errors are never cached. All callers that shared a load get a
/// clone of its error.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The loader's data source has no such key.
    #[error("not found")]
    NotFound,
    /// The loader failed or panicked, in this process or on the peer that owns the key.
    #[error("the load failed: {0}")]
    Failed(Arc<dyn std::error::Error + Send + Sync>),
    /// The key is empty or over 4096 bytes.
    #[error("a key has 1 to {MAX_KEY} bytes")]
    InvalidKey,
}

impl Error {
    /// Wraps a loader's own error, or a message, in [`Error::Failed`].
    pub fn failed(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Failed(cause.into().into())
    }
}
