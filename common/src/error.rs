//! Why a command failed, cut by what the caller can do next. Each door has its own way to say it.

use crate::budget::OverBudget;
use crate::units::format_size;
use std::time::Duration;

/// Why a command has no result. Its text is one line that names the cause.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The request makes no sense. Nothing has changed.
    #[error("{0}")]
    Invalid(String),
    /// It names a group or a node that is not there. Nothing has changed.
    #[error("{0}")]
    NotFound(String),
    /// It does not suit the value or the cluster as they are now. Nothing has changed.
    #[error("{0}")]
    Conflict(String),
    /// It is over a limit, and will be again. Nothing has changed.
    #[error("{0}")]
    TooLarge(String),
    /// There was no room for it just now: try again later.
    #[error("overloaded: {0}")]
    Overloaded(String),
    /// A node or etcd is away: try again later. A write may have happened.
    #[error("{0}")]
    Unavailable(String),
    /// A write that must not run twice may have run: read the key to find out.
    #[error("the key's node changed meanwhile: the write may or may not have happened")]
    InDoubt,
    /// The group's origin gave no usable answer.
    #[error("the origin failed: {0}")]
    OriginFailed(String),
    /// The group's origin gave none in this time.
    #[error("the origin did not answer in {0:?} (origin_timeout)")]
    OriginTimedOut(Duration),
}

impl Error {
    /// For a protocol that must say whether a deleted key had a value.
    pub fn deleted_by_an_old_node() -> Self {
        Self::Unavailable("the key is deleted, but its node is of version 0.1 and cannot say if it had a value: upgrade the nodes".into())
    }

    /// Names the limit that was passed, and its size.
    pub fn too_large(limit: &str, size: u64) -> Self {
        Self::TooLarge(format!("too large: the limit is {} ({limit})", format_size(size)))
    }
}

impl From<OverBudget> for Error {
    fn from(error: OverBudget) -> Self {
        Self::Overloaded(error.to_string())
    }
}
