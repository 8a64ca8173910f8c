//! The calls that a node answers, and their HTTP paths.

/// A kind of call from a router to a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Runs a [`Batch`](super::Batch) of ops, and returns a [`Reply`](super::Reply).
    Batch,
    /// Probes the node with a [`Control`](super::Control), and returns a [`Status`](super::Status).
    Control,
    /// Reads entries for a [`Scan`](super::Scan), and returns a [`Chunk`](super::Chunk).
    Scan,
    /// Reads keys for a [`ListKeys`](super::ListKeys), and returns a [`KeyList`](super::KeyList).
    Keys,
}

impl Route {
    /// Every route, in the order of their discriminants.
    pub const ALL: [Self; 4] = [Self::Batch, Self::Control, Self::Scan, Self::Keys];

    /// Returns the path to which the call is POSTed.
    pub fn path(self) -> &'static str {
        match self {
            Self::Batch => "/link/v1/batch",
            Self::Control => "/link/v1/control",
            Self::Scan => "/link/v1/scan",
            Self::Keys => "/link/v1/keys",
        }
    }
}
