//! The *link*: the protocol between a router and a node. `link.proto` specifies its bytes.
//!
//! A router sends *ops*, each of which is one action on one key, in *batches*. The node answers
//! each op with an *outcome*. Other calls probe the node, and read through its entries.
//!
//! | module | job |
//! |---|---|
//! | `op`, `outcome` | what can be done to one key, and how that can end |
//! | `tables` | the ops that read and edit some members of a collection |
//! | `locks` | the op that locks a key for an update of several keys |
//! | `entry`, `flags` | an entry as ops and outcomes carry it, and the entry's kind and flags |
//! | `group`, `rules` | a group's name, and the settings of a group that its nodes enforce |
//! | `level` | how much of the protocol a program knows |
//! | `route` | the four calls that a node answers |
//! | `batch` | the call that runs ops |
//! | `control`, `stats` | the call that probes a node and gives it a view, and the node's counts |
//! | `scan` | the calls that read through a node's entries or keys |
//! | `codec` | encodes and decodes all of these messages |
//! | [`frames`] | how batches travel without an HTTP exchange for each |

mod batch;
mod codec;
mod control;
mod entry;
mod flags;
pub mod frames;
mod group;
mod level;
mod locks;
mod op;
mod outcome;
mod route;
mod rules;
mod scan;
mod stats;
mod tables;

pub use batch::{Batch, BatchHead, Reply, work_of};
pub use codec::{BatchWriter, Malformed, Message};
pub use control::{Assignment, Control, GroupBudget, IN_USE_FOR, Report, Status};
pub use entry::{Content, Description, Entry, EntryCopy, Terms};
pub use flags::{EntryKind, Flags};
pub use group::GroupName;
pub use level::Level;
pub use locks::{LOCK_TERM, Lock, LockGrant, LockId, MAX_BREAK};
pub use op::{Action, Condition, Digits, Op};
pub use outcome::Outcome;
pub use route::Route;
pub use rules::{IndexKeys, MAX_INDEX_KEYS, MAX_REFILL_WINDOW, Rules};
pub use scan::{Chunk, Cursor, KeyList, ListKeys, Scan};
pub use stats::{Sizing, Stats};
pub use tables::{Edit, EditCopy, Edited, Expectation, Query};

/// A router adds no more ops to a batch of this many bytes. A node runs no more of a batch's ops
/// once the values in its reply add up to this many bytes.
pub const BATCH_BYTES: usize = 256 * 1024;
/// The most ops in a batch. A node rejects a batch that has more.
pub const BATCH_OPS: usize = 1024;
/// A value of more bytes than this is *large*. Large values travel on a separate link, so that they
/// do not hold up small ones.
pub const LARGE_VALUE: usize = 64 * 1024;
/// The highest `--max-value` that can be set, in bytes.
pub const MAX_VALUE: u64 = 1 << 30;
/// The most fingerprints in a [`Report`]. If a node misses writes of more keys, the router sends
/// [`Report::Anything`].
pub const MAX_REPORTED_KEYS: usize = 200_000;
/// The size limit, in bytes, of a [`Control`], a [`Scan`] and a [`Status`].
pub const CONTROL_BYTES: usize = 16 << 20;
/// The most groups that a router's configuration may have. A node takes twice as many, since it may
/// still have the groups of an earlier configuration.
pub const MAX_GROUPS: usize = 256;
/// The longest name of a group, in bytes.
pub const MAX_GROUP_NAME: usize = 64;
/// The name by which users know the default group. On the link, that group's name is empty.
pub const DEFAULT_GROUP: &str = "default";
/// Decoding copies a value of up to this many bytes out of its reply, so that the value does not
/// keep the reply's buffer alive. A larger value stays a slice of that buffer.
pub const SMALL_VALUE: usize = 256;
