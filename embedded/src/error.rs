use ringcache_common::key::MAX_KEY;
use std::sync::Arc;

/// Why a read has no value. Errors are never cached, and every caller of one load gets a clone.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The source has no such key.
    #[error("not found")]
    NotFound,
    /// The loader failed or panicked, here or on the key's owner.
    #[error("the load failed: {0}")]
    Failed(Arc<dyn std::error::Error + Send + Sync>),
    /// The key is empty or over 4096 bytes.
    #[error("a key has 1 to {MAX_KEY} bytes")]
    InvalidKey,
}

impl Error {
    /// Wraps a loader's own error, or a message.
    pub fn failed(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Failed(cause.into().into())
    }
}
