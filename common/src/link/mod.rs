//! The link: what a router and a node say to each other.
//!
//! | module | job |
//! |---|---|
//! | `op`, `outcome` | what can be done to one key, and how that can end |
//! | `tables` | the ops that read and edit some members of a collection |
//! | `locks` | the op that holds a key for an update of several keys |
//! | `flags` | the kind of an entry, and what else is kept with its value |
//! | `calls` | the calls that a node answers: batches of ops, probes and scans |
//! | `rules` | the settings of a group that its nodes enforce |
//! | `codec` | their bytes, which `link.proto` describes |
//! | [`frames`] | how batches travel without HTTP around each |

mod calls;
mod codec;
mod flags;
pub mod frames;
mod locks;
mod op;
mod outcome;
mod rules;
mod tables;

pub use calls::{
    Assignment, Batch, BatchHead, Chunk, Control, Cursor, GroupBudget, IN_USE_FOR, KeyList,
    ListKeys, Reply, Report, Route, Scan, Sizing, Stats, Status, work_of,
};
pub use codec::{BatchWriter, Malformed, Message};
pub use flags::{EntryKind, Flags};
pub use locks::{LOCK_TERM, LONGEST_BREAK, Lock, LockGrant, LockId};
pub use op::{
    Action, Condition, Content, Description, Digits, Entry, GroupName, Level, Op, Replica, Terms,
};
pub use outcome::Outcome;
pub use rules::{IndexKeys, MAX_INDEX_KEYS, MAX_REFILL_WINDOW, Rules};
pub use tables::{Edit, EditCopy, Edited, Expectation, Query};

/// A batch stops growing at this many bytes, and so does its reply.
pub const BATCH_BYTES: usize = 256 * 1024;
/// The most ops in a batch.
pub const BATCH_OPS: usize = 1024;
/// Values over this size travel on a lane of their own, so that they hold up no small ones.
pub const LARGE_VALUE: usize = 64 * 1024;
/// The highest `--max-value`.
pub const MAX_VALUE: u64 = 1 << 30;
/// The most fingerprints in a [`Report`].
pub const MAX_MISSED: usize = 200_000;
/// The largest [`Control`] or [`Scan`], and the largest [`Status`].
pub const CONTROL_BYTES: usize = 16 << 20;
/// The most groups that a router has. A node has room for as many again, left from old configs.
pub const MAX_GROUPS: usize = 256;
/// The longest name of a group, in bytes.
pub const MAX_GROUP_NAME: usize = 64;
/// What users call the group whose name on the wire is empty.
pub const DEFAULT_GROUP: &str = "default";
/// A value up to this size is copied out of a reply, where a larger one stays a slice of it.
pub const SMALL_VALUE: usize = 256;
