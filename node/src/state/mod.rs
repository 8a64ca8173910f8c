//! `--state-file`: keeps the entries across a clean stop.
//!
//! A node that reads back the last state that it served from is, to a router, a node that was
//! frozen. Any older state must give an empty node, and three things see to that:
//!
//! - A file is removed as it is read, so a crash or a second start finds none.
//! - A file names its own place on the disk, so a copy or a restored backup is recognised.
//! - A node tells routers which process it continues. They take it back warm only if that is the
//!   last process that they knew. This also covers a whole disk that was rolled back.
//!
//! | module | job |
//! |---|---|
//! | `format` | the bytes |
//! | `circumstances` | may a file that was written then and there be used here and now? |
//! | `file` | the file system: checks at start, the lock, and a write that is whole or absent |
//! | `metered` | the checksum and the log of progress |

mod circumstances;
mod file;
pub(crate) mod format;
mod metered;

pub use circumstances::Circumstances;
pub(crate) use file::StateFile;

/// Why a node starts empty although it has a file.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// It ends too soon.
    #[error("it is cut short")]
    Cut,
    /// A checksum or a length is wrong.
    #[error("it is damaged")]
    Damaged,
    /// It has this format.
    #[error("it has format {0}, which is newer than this node's")]
    Newer(u32),
    /// It is not where it was written.
    #[error("it is a copy or a restored backup, so later writes may be missing from it")]
    Copied,
    /// It is not known how long ago it was written.
    #[error("the wall clock has gone back, or this is another machine, so its age is not known")]
    ClockWentBack,
    /// Its ordinary entries must not outlive an index.
    #[error("its indexes do not fit in this node's --capacity or --max-value")]
    NoRoomForIndexes,
    /// The disk failed.
    #[error("it cannot be read: {0}")]
    Unreadable(std::io::Error),
}

impl From<std::io::Error> for Unusable {
    fn from(error: std::io::Error) -> Self {
        if error.kind() == std::io::ErrorKind::UnexpectedEof {
            Self::Cut
        } else {
            Self::Unreadable(error)
        }
    }
}
