//! Works out how many clients may be connected at once.
//!
//! Each connection takes a file descriptor. If clients took the last one, the program could not
//! open a link, probe a node or write its state file, and every client would suffer. So some
//! descriptors are reserved for the program's own use.

use crate::error::Error;
use std::fmt;

/// The most connections over the limit that are accepted at a time, only to be sent a refusal.
const MAX_SURPLUS: u64 = 256;
/// About how many files a program has open, apart from its connections and its threads' files.
const BASE_FILES: u64 = 24;
/// About how many files each worker thread adds.
const FILES_PER_THREAD: u64 = 4;

/// `--max-connections`, lowered to what the open-file limit allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimit {
    /// The most connections that are served at a time.
    pub served: u64,
    /// How many further connections are accepted and then refused. Any beyond those wait in the
    /// listener's backlog.
    pub(super) surplus: u64,
    /// The open-file limit, if that has made `served` lower than `--max-connections`.
    lowered_by: Option<u64>,
}

impl ConnectionLimit {
    /// Works out the limit for a process that may have `files` files open, and expects to open
    /// `outbound` connections itself. `wanted` is `--max-connections`.
    pub(super) fn new(wanted: u64, files: u64, threads: u64, outbound: u64) -> Self {
        // At least an eighth of the files is reserved, since the cluster may grow. At most half is,
        // since the sum is only an estimate.
        let reserved =
            (BASE_FILES + threads * FILES_PER_THREAD + outbound).clamp(files / 8, files / 2);
        let surplus = MAX_SURPLUS.min(files / 16).max(1);
        let available = (files - reserved).saturating_sub(surplus).max(1);
        Self {
            served: wanted.min(available),
            surplus,
            lowered_by: (available < wanted).then_some(files),
        }
    }

    /// Returns the error for a client that connects when the limit has been reached.
    pub fn refusal(&self) -> Error {
        Error::Overloaded(format!("too many connections ({self})"))
    }
}

impl fmt::Display for ConnectionLimit {
    fn fmt(&self, to: &mut fmt::Formatter) -> fmt::Result {
        match self.lowered_by {
            None => write!(to, "--max-connections is {}", self.served),
            Some(files) => {
                write!(to, "the open-file limit of {files} allows {}; see ulimit -n", self.served)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_are_kept_back_at_any_limit() {
        for (files, served) in [(0, 1), (64, 28), (256, 112), (1024, 828), (1 << 20, 16_384)] {
            assert_eq!(ConnectionLimit::new(16_384, files, 2, 100).served, served, "{files}");
        }
    }
}
