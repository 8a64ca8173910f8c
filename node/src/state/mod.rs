//! Implements `--state-file`, which keeps a node's entries across a clean stop.
//!
//! If a node loads the very last state that it served from, routers can treat it like a node that
//! was paused for a while. Any older state could hold stale values, and must result in an empty
//! node. Three measures ensure that:
//!
//! - The node deletes the file when it loads it, so a start after a crash, or a second start, finds
//!   no file.
//! - The file records its own inode number and creation time, so the node recognises a copy or a
//!   restored backup.
//! - The node tells routers the boot id of the process that wrote the file. Routers let the node
//!   keep its entries only if that is the last process that they knew. This also covers a whole
//!   disk that was rolled back.
//!
//! | module | job |
//! |---|---|
//! | `format` | encodes and decodes the file |
//! | `circumstances` | checks that the file is the original, and works out its age |
//! | `file` | checks and locks the path at startup, and writes the file atomically |
//! | `metered` | computes the checksum, and logs progress |

mod circumstances;
mod file;
pub(crate) mod format;
mod metered;

pub use circumstances::Circumstances;
pub(crate) use file::StateFile;

/// The reason why a state file cannot be used, so that the node starts empty.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    /// The file ends too soon.
    #[error("it is cut short")]
    Cut,
    /// A checksum is wrong, or a field has an impossible value.
    #[error("it is damaged")]
    Damaged,
    /// The file has this format number, which only a later release can read.
    #[error("it has format {0}, which is newer than this node's")]
    Newer(u32),
    /// The file's inode number or creation time differs from the one that is recorded in it.
    #[error("it is a copy or a restored backup, so later writes may be missing from it")]
    Copied,
    /// The clocks disagree about how long ago the file was written, so the remaining TTLs are
    /// unknown.
    #[error("the wall clock has gone back, or this is another machine, so its age is not known")]
    ClockWentBack,
    /// An index of a protected group does not fit. Loading only the other entries would let them
    /// outlive the index through which they are invalidated.
    #[error("its indexes do not fit in this node's --capacity or --max-value")]
    NoRoomForIndexes,
    /// Reading the file failed with this I/O error.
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
