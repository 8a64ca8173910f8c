//! The calls that read through a node's entries, some at a time. The mover uses a [`Scan`] to copy
//! entries to other nodes, and [`ListKeys`] serves commands that list keys.

use super::{EntryKind, GroupName, Level, Op};
use crate::ids::{BootId, Epoch, Timestamp};
use crate::key::Key;
use crate::ranges::Ranges;

/// A position in a node's entries. The default is the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// The group being read.
    pub group: GroupName,
    /// The cursor of the [LRU's scan](crate::lru::Lru::scan) within the group.
    pub position: u64,
}

impl Cursor {
    /// Estimates the fraction of the group's entries that lie before the cursor, from 0 to 1. A
    /// position is derived from a hash, so the entries are spread evenly over the positions.
    pub fn share_passed(&self) -> f64 {
        self.position as f64 / u64::MAX as f64
    }
}

/// Asks for copies of the next few entries. The answer is a [`Chunk`], or `None` if the node is
/// another process, is at another epoch, or is waiting for reports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scan {
    /// The epoch of the router's view, at which the node must be too.
    pub epoch: Epoch,
    /// The node process that the scan is meant for.
    pub boot: BootId,
    /// The latest timestamp that the router has seen from any node.
    pub clock: Timestamp,
    /// The part of the ring whose entries are wanted.
    pub ranges: Ranges,
    /// Where to continue, as the previous chunk has said.
    pub cursor: Cursor,
    /// The router's protocol level. The node leaves out each entry whose flags or kind the router
    /// would drop.
    pub level: Level,
}

/// The entries that one [`Scan`] call has found.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Chunk {
    /// An [`Action::PutCopy`](super::Action::PutCopy) for each entry.
    pub copies: Vec<Op>,
    /// The cursor for the next call, or `None` if the scan is complete.
    pub next: Option<Cursor>,
    /// The total [work](super::work_of) that the node has done for clients, by which the mover
    /// adjusts its pace. A node up to version 0.3 sends 0.
    pub client_work: u64,
    /// The share of the node's entries that lie before `next`, in millionths. It is 0 if there is
    /// no `next`, and from a node up to version 0.3.
    pub millionths_done: u32,
}

/// Asks for the next few keys of a group. The answer is a [`KeyList`], or `None` if the node is
/// another process, is at another epoch, or is waiting for reports.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ListKeys {
    /// The epoch of the router's view, at which the node must be too.
    pub epoch: Epoch,
    /// The node process that the call is meant for.
    pub boot: BootId,
    /// The group to list, and where in the group to continue.
    pub cursor: Cursor,
    /// Roughly how many keys to send.
    pub count: u32,
    /// If set, only keys of this kind are listed. The node must know the kind, or it rejects the
    /// call.
    pub kind: Option<EntryKind>,
    /// If set, only entries that take at least this many bytes of memory are listed, and the node
    /// fills in [`KeyList::sizes`].
    pub least_size: Option<u64>,
}

/// The answer to a [`ListKeys`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyList {
    /// Keys that have a fresh value.
    pub keys: Vec<Key>,
    /// The bytes of memory that each key's entry takes. The list is empty unless
    /// [`ListKeys::least_size`] was set, and from a node up to version 0.3.
    pub sizes: Vec<u64>,
    /// The [position](Cursor::position) for the next call, or `None` if the listing is complete.
    /// Only the top 31 bits of the position are ever set.
    pub next: Option<u64>,
}
