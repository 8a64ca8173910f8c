//! Why a command failed. The variants differ in what the caller can do next, and each door
//! translates them into its own protocol.

use crate::budget::OverBudget;
use crate::units::format_size;
use std::time::Duration;

/// Why a command has no result. The error's text is one line that names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request makes no sense. Nothing has changed.
    #[error("{0}")]
    Invalid(String),
    /// The request names a group or a node that does not exist. Nothing has changed.
    #[error("{0}")]
    NotFound(String),
    /// The request does not suit the current state of the value or the cluster. Nothing has
    /// changed.
    #[error("{0}")]
    Conflict(String),
    /// The request is over a limit, so a retry would fail too. Nothing has changed.
    #[error("{0}")]
    TooLarge(String),
    /// The server lacks the memory or the capacity for the request at the moment: try again later.
    #[error("overloaded: {0}")]
    Overloaded(String),
    /// A node or etcd cannot serve the request: try again later. A write may have happened.
    #[error("{0}")]
    Unavailable(String),
    /// A write that must not run twice may have run: read the key to find out.
    #[error("the key's node changed meanwhile: the write may or may not have happened")]
    InDoubt,
    /// The group's origin gave no usable answer.
    #[error("the origin failed: {0}")]
    OriginFailed(String),
    /// The group's origin did not answer within this time.
    #[error("the origin did not answer in {0:?} (origin_timeout)")]
    OriginTimedOut(Duration),
}

impl Error {
    /// Returns the error for a delete whose reply must say whether the key had a value, when the
    /// key's node is too old to tell.
    pub fn deleted_by_an_old_node() -> Self {
        Self::Unavailable("the key is deleted, but its node is of version 0.1 and cannot say if it had a value: upgrade the nodes".into())
    }

    /// Returns the error for a request that is over a limit. `limit` says in words which limit that
    /// is, and `size` is the limit in bytes.
    pub fn too_large(limit: &str, size: u64) -> Self {
        Self::TooLarge(format!("too large: the limit is {} ({limit})", format_size(size)))
    }
}

impl From<OverBudget> for Error {
    fn from(error: OverBudget) -> Self {
        Self::Overloaded(error.to_string())
    }
}
