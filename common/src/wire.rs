//! The protocol between a router and a node: protobuf messages in HTTP POSTs.
//!
//! The version is in the path. Within one, fields and values are only ever added: a node answers
//! an op that it does not know with [`Code::Unsupported`]. Times are milliseconds, with 0 for
//! "none". Epochs, tags, tickets and ids are never 0.

use bytes::Bytes;
use prost::{Enumeration, Message};
use std::collections::BTreeMap;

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
/// What [`Status::product`] always says.
pub const PRODUCT: &str = "ringcache-node";

/// The bytes that start [`Batch::ops`] and [`Op::value`] on the wire.
const OPS_FIELD: u8 = 8 << 3 | 2;
const VALUE_FIELD: u8 = 4 << 3 | 2;

/// The three calls that a node answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// [`Batch`] to [`Reply`].
    Batch,
    /// [`Control`] to [`Status`].
    Control,
    /// [`Scan`] to [`Scanned`].
    Scan,
}

impl Route {
    /// Every route, in the order of their discriminants.
    pub const ALL: [Self; 3] = [Self::Batch, Self::Control, Self::Scan];

    /// The path to POST to.
    pub fn path(self) -> &'static str {
        match self {
            Self::Batch => "/link/v1/batch",
            Self::Control => "/link/v1/control",
            Self::Scan => "/link/v1/scan",
        }
    }
}

/// What an [`Op`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum Kind {
    /// Reads a value of up to `limit` bytes.
    Get = 0,
    /// Stores a value under a new tag.
    Set = 1,
    /// Removes a value.
    Delete = 2,
    /// Adds `delta` to a decimal value.
    Incr = 3,
    /// Marks an entry as used.
    Touch = 4,
    /// Reads a fresh value, or else asks for the right to load it for `ttl_ms`.
    Lease = 5,
    /// Stores a loaded value, if the lease with ticket `tag` has not been cancelled.
    Fill = 6,
    /// Gives up the lease with ticket `tag`.
    Release = 7,
    /// Reads an entry in order to copy it.
    Fetch = 8,
    /// Stores a copy as of `order`, unless the node knows of something later.
    Put = 9,
    /// Removes a copy as of `order`, unless the node knows of something later.
    Drop = 10,
}

/// When a set, delete or increment applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum Condition {
    /// Always.
    Always = 0,
    /// If the key has no value.
    Absent = 1,
    /// If the key has a value.
    Present = 2,
    /// If the value's tag is one of `tags`.
    Matches = 3,
}

/// One operation on one key.
#[derive(Clone, PartialEq, Message)]
pub struct Op {
    /// A [`Kind`].
    #[prost(enumeration = "Kind", tag = "1")]
    pub kind: i32,
    /// The group's name; empty for `default`.
    #[prost(bytes = "bytes", tag = "2")]
    pub group: Bytes,
    /// The key.
    #[prost(bytes = "bytes", tag = "3")]
    pub key: Bytes,
    /// The value to store.
    #[prost(bytes = "bytes", tag = "4")]
    pub value: Bytes,
    /// How long the value is fresh.
    #[prost(uint64, tag = "5")]
    pub ttl_ms: u64,
    /// How long it is kept after that.
    #[prost(uint32, tag = "6")]
    pub grace_ms: u32,
    /// For an op that stores, the group's capacity, if any. For a read, the largest value to
    /// send back, if that is over [`LARGE_VALUE`].
    #[prost(uint64, tag = "7")]
    pub limit: u64,
    /// A [`Condition`].
    #[prost(enumeration = "Condition", tag = "8")]
    pub condition: i32,
    /// The tags for [`Condition::Matches`].
    #[prost(fixed64, repeated, tag = "9")]
    pub tags: Vec<u64>,
    /// What to add.
    #[prost(sint64, tag = "10")]
    pub delta: i64,
    /// A copy's tag, or a lease's ticket.
    #[prost(fixed64, tag = "11")]
    pub tag: u64,
    /// The clock of the key's first owner when it had this copy.
    #[prost(fixed64, tag = "12")]
    pub order: u64,
    /// The entry records that the origin has no such key.
    #[prost(bool, tag = "13")]
    pub negative: bool,
}

impl Op {
    /// An op with nothing but a kind and a key.
    pub fn new(kind: Kind, group: Bytes, key: Bytes) -> Self {
        Self { kind: kind as i32, group, key, ..Self::default() }
    }

    /// An op of another kind on the same key.
    pub fn sibling(&self, kind: Kind) -> Self {
        Self::new(kind, self.group.clone(), self.key.clone())
    }

    /// Adds the op to an encoded [`Batch`], which spares moving it into one.
    pub fn append_to(&self, batch: &mut Vec<u8>) {
        batch.push(OPS_FIELD);
        // It fails only for lack of room, and a `Vec` grows.
        let _ = self.encode_length_delimited(batch);
    }

    /// As [`Self::append_to`], but stops short of the value's bytes and returns them. They must
    /// follow. Protobuf allows fields in any order.
    pub fn append_all_but_value_to(&self, batch: &mut Vec<u8>) -> Bytes {
        let mut fields = Self { value: Bytes::new(), ..self.clone() }.encode_to_vec();
        fields.push(VALUE_FIELD);
        let _ = prost::encode_length_delimiter(self.value.len(), &mut fields);
        batch.push(OPS_FIELD);
        let _ = prost::encode_length_delimiter(fields.len() + self.value.len(), batch);
        batch.append(&mut fields);
        self.value.clone()
    }

    /// Roughly the bytes that it adds to a batch.
    pub fn weight(&self) -> usize {
        self.group.len() + self.key.len() + self.value.len() + 8 * self.tags.len() + 64
    }
}

/// How an op ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum Code {
    /// The op is not valid, or not known to this version.
    Unsupported = 0,
    /// It found or wrote a value, or deleted.
    Ok = 1,
    /// There is no value.
    Miss = 2,
    /// The value expired `ttl_ms` ago and is in its grace.
    Stale = 3,
    /// The origin had no such key a short while ago.
    Negative = 4,
    /// The value has `size` bytes, which is over the read's limit.
    Large = 5,
    /// The condition does not hold, or the lease was cancelled.
    Failed = 6,
    /// The value is not a decimal integer.
    NotANumber = 7,
    /// The sum does not fit in 64 bits.
    Overflow = 8,
    /// The value is over the node's `--max-value`, which is `size`.
    OverMaxValue = 9,
    /// The entry is over the capacity of the node or group, which is `size`.
    OverCapacity = 10,
    /// The caller now holds the lease with ticket `tag`.
    Granted = 11,
    /// Another caller holds the lease with ticket `tag`.
    Held = 12,
    /// A later copy or removal arrived first.
    Superseded = 13,
    /// The node has itself taken a later write of the key, as its first owner.
    Overtaken = 14,
    /// The key has no entry, and the node cannot rule out that a later one was removed.
    Unsure = 15,
    /// The batch is a repeat, and the outcomes of reads are not kept: send this one again.
    Again = 16,
}

/// The answer to an [`Op`].
#[derive(Clone, PartialEq, Message)]
pub struct Outcome {
    /// A [`Code`].
    #[prost(enumeration = "Code", tag = "1")]
    pub code: i32,
    /// The value read, or a counter's new value.
    #[prost(bytes = "bytes", tag = "2")]
    pub value: Bytes,
    /// The entry's tag, or a lease's ticket.
    #[prost(fixed64, tag = "3")]
    pub tag: u64,
    /// The time for which the entry stays fresh.
    #[prost(uint64, tag = "4")]
    pub ttl_ms: u64,
    /// The `order` for copies of this result.
    #[prost(fixed64, tag = "5")]
    pub order: u64,
    /// A size that the code refers to.
    #[prost(uint64, tag = "6")]
    pub size: u64,
}

impl From<Code> for Outcome {
    fn from(code: Code) -> Self {
        Self { code: code as i32, ..Self::default() }
    }
}

/// Ops to run in order.
#[derive(Clone, PartialEq, Message)]
pub struct Batch {
    /// The view that placed them. The node runs only batches of its own epoch.
    #[prost(fixed64, tag = "1")]
    pub epoch: u64,
    /// The node process that they are meant for.
    #[prost(fixed64, tag = "2")]
    pub boot: u64,
    /// The router process that sends them.
    #[prost(fixed64, tag = "3")]
    pub router: u64,
    /// Rises when the router gives up on its batches to this node. Earlier ones are then refused.
    #[prost(uint64, tag = "4")]
    pub session: u64,
    /// Which of the router's links this is.
    #[prost(uint64, tag = "5")]
    pub link: u64,
    /// Rises with each batch of the link. A repeat gets its writes' first outcomes again.
    #[prost(uint64, tag = "6")]
    pub number: u64,
    /// The latest clock that the router has seen on any node.
    #[prost(fixed64, tag = "7")]
    pub clock: u64,
    /// The ops.
    #[prost(message, repeated, tag = "8")]
    pub ops: Vec<Op>,
}

/// The answer to a [`Batch`].
#[derive(Clone, PartialEq, Message)]
pub struct Reply {
    /// The node's clock: no tag that it holds is higher.
    #[prost(fixed64, tag = "1")]
    pub clock: u64,
    /// None if the batch was refused. If the reply filled up, the remaining ops did not run.
    #[prost(message, repeated, tag = "2")]
    pub outcomes: Vec<Outcome>,
}

/// A probe, which may also bring the node up to date.
#[derive(Clone, PartialEq, Message)]
pub struct Control {
    /// The router process that asks, or 0 if it is only looking.
    #[prost(fixed64, tag = "1")]
    pub router: u64,
    /// The epoch of the router's view.
    #[prost(fixed64, tag = "2")]
    pub epoch: u64,
    /// The node process that the assignment and the report are meant for.
    #[prost(fixed64, tag = "3")]
    pub boot: u64,
    /// Moves the node to `epoch`.
    #[prost(message, optional, tag = "4")]
    pub assignment: Option<Assignment>,
    /// Applies if the node is then at `epoch`.
    #[prost(message, optional, tag = "5")]
    pub report: Option<Report>,
    /// Asks for [`Status::stats`] and [`Status::groups`].
    #[prost(bool, tag = "6")]
    pub wants_stats: bool,
    /// The groups' budgets, when they may have changed. Writes carry them too.
    #[prost(message, repeated, tag = "7")]
    pub budgets: Vec<GroupBudget>,
}

/// The memory that a group may take on a node.
#[derive(Clone, PartialEq, Message)]
pub struct GroupBudget {
    /// As in [`Op::group`].
    #[prost(bytes = "bytes", tag = "1")]
    pub group: Bytes,
    /// The bound, or 0 for the node's own.
    #[prost(uint64, tag = "2")]
    pub bytes: u64,
}

/// A node's part in a view.
#[derive(Clone, PartialEq, Message)]
pub struct Assignment {
    /// The node's epoch that this was worked out for. At any other, the node ignores it.
    #[prost(fixed64, tag = "1")]
    pub from_epoch: u64,
    /// The view, which the node only hands back.
    #[prost(bytes = "bytes", tag = "2")]
    pub view: Bytes,
    /// The [ranges](crate::ranges::Ranges::to_wire) that it has owned without a break since
    /// `from_epoch`, or the whole ring if it has lost none. It forgets everything else.
    #[prost(fixed32, repeated, tag = "3")]
    pub keep: Vec<u32>,
    /// Groups to forget.
    #[prost(bytes = "bytes", repeated, tag = "4")]
    pub emptied: Vec<Bytes>,
    /// Routers whose reports must arrive before it serves again.
    #[prost(fixed64, repeated, tag = "5")]
    pub witnesses: Vec<u64>,
    /// The view's serial, which marks the tags that the node makes under it.
    #[prost(uint32, optional, tag = "6")]
    pub serial: Option<u32>,
}

/// What one router wrote elsewhere while the node was out.
#[derive(Clone, PartialEq, Message)]
pub struct Report {
    /// The [fingerprints](crate::key::fingerprint) of the keys.
    #[prost(fixed64, repeated, tag = "1")]
    pub missed: Vec<u64>,
    /// There were too many to remember.
    #[prost(bool, tag = "2")]
    pub overflowed: bool,
}

/// The answer to a [`Control`].
#[derive(Clone, PartialEq, Message)]
pub struct Status {
    /// [`PRODUCT`].
    #[prost(string, tag = "1")]
    pub product: String,
    /// Names this node process.
    #[prost(fixed64, tag = "2")]
    pub boot: u64,
    /// The epoch of its assignment; 0 if it has had none.
    #[prost(fixed64, tag = "3")]
    pub epoch: u64,
    /// Its view, if that is not the caller's.
    #[prost(bytes = "bytes", tag = "4")]
    pub view: Bytes,
    /// It serves nothing until more reports arrive.
    #[prost(bool, tag = "5")]
    pub awaiting: bool,
    /// As in [`Reply::clock`].
    #[prost(fixed64, tag = "6")]
    pub clock: u64,
    /// The router that called before this one.
    #[prost(fixed64, tag = "7")]
    pub previous_router: u64,
    /// Its totals.
    #[prost(message, optional, tag = "8")]
    pub stats: Option<Stats>,
    /// The counts of each group, by the name that users know.
    #[prost(btree_map = "string, message", tag = "9")]
    pub groups: BTreeMap<String, Stats>,
    /// A router has probed it within the last second.
    #[prost(bool, tag = "10")]
    pub is_in_use: bool,
}

/// The counts of a node, or of one group on it.
#[derive(Clone, Copy, PartialEq, Message, serde::Serialize)]
pub struct Stats {
    /// Entries held.
    #[prost(uint64, tag = "1")]
    pub items: u64,
    /// Their memory.
    #[prost(uint64, tag = "2")]
    pub used_bytes: u64,
    /// The bound on that.
    #[prost(uint64, tag = "3")]
    pub capacity_bytes: u64,
    /// Reads that found a value.
    #[prost(uint64, tag = "4")]
    pub hits: u64,
    /// Reads that found none.
    #[prost(uint64, tag = "5")]
    pub misses: u64,
    /// Entries removed to make room.
    #[prost(uint64, tag = "6")]
    pub evictions: u64,
    /// Entries removed because their time ran out.
    #[prost(uint64, tag = "7")]
    pub expired: u64,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            items: a.items.saturating_add(b.items),
            used_bytes: a.used_bytes.saturating_add(b.used_bytes),
            capacity_bytes: a.capacity_bytes.saturating_add(b.capacity_bytes),
            hits: a.hits.saturating_add(b.hits),
            misses: a.misses.saturating_add(b.misses),
            evictions: a.evictions.saturating_add(b.evictions),
            expired: a.expired.saturating_add(b.expired),
        })
    }
}

/// A position in a node's entries. The default is the start.
#[derive(Clone, PartialEq, Message)]
pub struct Cursor {
    /// The group being read.
    #[prost(bytes = "bytes", tag = "1")]
    pub group: Bytes,
    /// The place in it.
    #[prost(fixed64, tag = "2")]
    pub position: u64,
}

/// Asks for copies of some entries.
#[derive(Clone, PartialEq, Message)]
pub struct Scan {
    /// As in [`Batch::epoch`].
    #[prost(fixed64, tag = "1")]
    pub epoch: u64,
    /// As in [`Batch::boot`].
    #[prost(fixed64, tag = "2")]
    pub boot: u64,
    /// As in [`Batch::clock`].
    #[prost(fixed64, tag = "3")]
    pub clock: u64,
    /// The [ranges](crate::ranges::Ranges::to_wire) to read.
    #[prost(fixed32, repeated, tag = "4")]
    pub ranges: Vec<u32>,
    /// Where to go on.
    #[prost(message, required, tag = "5")]
    pub cursor: Cursor,
}

/// The answer to a [`Scan`].
#[derive(Clone, PartialEq, Message)]
pub struct Scanned {
    /// The node is at the scan's epoch. If not, the rest is empty.
    #[prost(bool, tag = "1")]
    pub accepted: bool,
    /// A [`Kind::Put`] for each entry.
    #[prost(message, repeated, tag = "2")]
    pub copies: Vec<Op>,
    /// Where to go on, unless this was the end.
    #[prost(message, optional, tag = "3")]
    pub next: Option<Cursor>,
}
