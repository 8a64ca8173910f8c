//! How many clients may be connected at once?
//!
//! Each takes a file. If they took the last one, the program could open no link, probe or state
//! file, and every client would suffer. So some files are kept back.

use crate::error::Error;
use std::fmt;

/// How many connections over the limit are accepted at most, in order to be told so.
const SURPLUS: u64 = 256;
/// The files of any program, and those that each of its threads adds.
const BASE_FILES: u64 = 24;
const FILES_OF_A_THREAD: u64 = 4;

/// `--max-connections`, lowered to what the open-file limit allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionLimit {
    /// How many are served.
    pub served: u64,
    /// How many more are accepted and turned away. The rest wait in the backlog.
    pub(super) surplus: u64,
    /// The open-file limit, if that is what decides.
    lowered_by: Option<u64>,
}

impl ConnectionLimit {
    /// For a process that may have `files` open, and expects to open `outbound` connections itself.
    pub(super) fn new(wanted: u64, files: u64, threads: u64, outbound: u64) -> Self {
        // An eighth at least, since a cluster can grow. Half at most, since this is only a guess.
        let kept =
            (BASE_FILES + threads * FILES_OF_A_THREAD + outbound).clamp(files / 8, files / 2);
        let surplus = SURPLUS.min(files / 16).max(1);
        let room = (files - kept).saturating_sub(surplus).max(1);
        Self { served: wanted.min(room), surplus, lowered_by: (room < wanted).then_some(files) }
    }

    /// What a client is told that comes when there are too many.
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
