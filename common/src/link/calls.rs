//! The calls that a node answers.

use super::flags::EntryKind;
use super::op::{GroupName, Level, Op};
use super::outcome::Outcome;
use super::rules::Rules;
use crate::ids::{BootId, Epoch, RouterId, Serial, Session, Timestamp};
use crate::key::Key;
use crate::ranges::Ranges;
use bytes::Bytes;
use std::collections::BTreeMap;
use std::time::Duration;

/// For this long after a router has used it, a node says that it is in use.
pub const IN_USE_FOR: Duration = Duration::from_secs(1);

/// The calls that a node answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// [`Batch`] to [`Reply`].
    Batch,
    /// [`Control`] to [`Status`].
    Control,
    /// [`Scan`] to [`Chunk`].
    Scan,
    /// [`ListKeys`] to [`KeyList`].
    Keys,
}

impl Route {
    /// Every route, in the order of their discriminants.
    pub const ALL: [Self; 4] = [Self::Batch, Self::Control, Self::Scan, Self::Keys];

    /// The path to POST to.
    pub fn path(self) -> &'static str {
        match self {
            Self::Batch => "/link/v1/batch",
            Self::Control => "/link/v1/control",
            Self::Scan => "/link/v1/scan",
            Self::Keys => "/link/v1/keys",
        }
    }
}

/// Ops to run in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// Who sends it, to whom, and under which view.
    pub head: BatchHead,
    /// An op is `None` if it is not valid, or not known to this version.
    pub ops: Vec<Option<Op>>,
    /// Equal reads travel as one op. This has that op's position once for each further client.
    pub shared_reads: Vec<usize>,
}

/// What a node needs to decide whether a batch may run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BatchHead {
    /// The view that placed its ops. The node runs only batches of its own epoch.
    pub epoch: Epoch,
    /// The node process that they are meant for.
    pub boot: BootId,
    /// The router process that sends them.
    pub router: RouterId,
    /// The node refuses a batch once it has seen a later session of that router.
    pub session: Session,
    /// Which of the router's links this is.
    pub link: u64,
    /// Rises with each batch of the link. A repeat gets its writes' first outcomes again.
    pub number: u64,
    /// The latest clock that the router has seen on any node.
    pub clock: Timestamp,
    /// The router's.
    pub level: Level,
    /// The largest value that an op may bring without having asked for room, up to
    /// [`BATCH_BYTES`](super::BATCH_BYTES). A plain read may always bring one that is not large.
    pub room: u64,
    /// Some ops must run after earlier ones on their key. So a repeat gets the first outcomes of its
    /// reads too, and the batch [may end early](Outcome::ends_an_ordered_batch).
    pub is_ordered: bool,
}

/// The answer to a [`Batch`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reply {
    /// The node's clock: no tag that it holds is later.
    pub clock: Timestamp,
    /// None if the batch was refused. If the reply filled up, the remaining ops did not run.
    pub outcomes: Vec<Outcome>,
    /// There are no outcomes, although the batch has run: it is a repeat, and the node has had no
    /// room to keep them.
    pub has_run_before: bool,
}

/// A probe, which may also bring the node up to date.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Control {
    /// The router process that asks, unless it is only looking.
    pub router: Option<RouterId>,
    /// The epoch of the router's view.
    pub epoch: Epoch,
    /// The node process that the assignment, the report and the budgets are meant for.
    pub boot: Option<BootId>,
    /// Moves the node to `epoch`.
    pub assignment: Option<Assignment>,
    /// Applies if the node is then at `epoch`.
    pub report: Option<Report>,
    /// Asks for [`Status::stats`] and [`Status::groups`].
    pub wants_stats: bool,
    /// The groups' budgets, when they may have changed. Writes carry them too.
    pub budgets: Vec<GroupBudget>,
    /// The router's.
    pub level: Level,
}

/// The memory that a group may take on a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupBudget {
    /// The group.
    pub group: GroupName,
    /// Without one, the node's capacity is the bound.
    pub bytes: Option<u64>,
}

/// A node's part in a view.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Assignment {
    /// The node's epoch that this was worked out for. At any other, the node ignores it.
    pub from: Epoch,
    /// The view, which the node only hands back.
    pub view: Bytes,
    /// What it has owned without a break since `from`, or the whole ring if it has lost nothing.
    /// It forgets everything else.
    pub keep: Ranges,
    /// Groups to forget.
    pub emptied: Vec<GroupName>,
    /// Routers whose reports must arrive before it serves again.
    pub reporters: Vec<RouterId>,
    /// The view's serial, which marks the tags that the node makes under it.
    pub serial: Option<Serial>,
    /// The rules of each group that has any, by the name that users know.
    pub rules: BTreeMap<String, Rules>,
    /// Those of `emptied` that are emptied because an index may have been lost.
    pub without_indexes: Vec<GroupName>,
    /// For how long other routers may yet work under the view before this one.
    pub lease_ms: u32,
    /// What the node is the primary of, but has not been ever since `from`. It has not seen all
    /// the misses and deletes of those keys. It is empty unless some group has a `refill_window`.
    pub gained: Ranges,
    /// No member has changed and no router has left since `from`, so the permits to load a key stand,
    /// except in the groups that are emptied.
    pub keeps_permits: bool,
}

/// What one router wrote elsewhere while the node was out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// It can say what the node must forget.
    Known {
        /// The [fingerprints](crate::key::fingerprint) of the keys that were written.
        keys: Vec<u64>,
        /// The groups whose keys were listed. A node up to version 0.3 then forgets every group.
        groups: Vec<GroupName>,
    },
    /// It cannot say, so any key may have been written.
    Anything,
}

/// The answer to a [`Control`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Status {
    /// Names this node process.
    pub boot: BootId,
    /// The epoch of its assignment.
    pub epoch: Epoch,
    /// Its view, if that is not the caller's.
    pub view: Bytes,
    /// It serves nothing until more reports arrive.
    pub awaits_reports: bool,
    /// As in [`Reply::clock`], but it runs on while the node is idle.
    pub clock: Timestamp,
    /// The router that called before this one.
    pub previous_router: Option<RouterId>,
    /// A router that has its view has used it within [`IN_USE_FOR`].
    pub is_in_use: bool,
    /// The lower of its level and the router's.
    pub level: Level,
    /// It has read the state that this process saved as it stopped, and has served no router since.
    pub resumes: Option<BootId>,
    /// Its counts include entries that it has forgotten, and has yet to free.
    pub is_forgetting: bool,
    /// The protected groups in which a hold has lapsed. Its key is blocked until the group is emptied.
    pub abandoned: Vec<GroupName>,
    /// Its totals.
    pub stats: Option<Stats>,
    /// The counts of each group, by the name that users know.
    pub groups: BTreeMap<String, Stats>,
    /// It comes with the stats, from version 0.4 on.
    pub sizing: Option<Sizing>,
    /// For how long its counts have run. It comes with the stats, from version 0.4 on.
    pub uptime_ms: Option<u64>,
}

/// A node's recent reads, and how many of them would have gone otherwise at another capacity.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Sizing {
    /// All those reads.
    #[prost(uint64, tag = "1")]
    pub reads: u64,
    /// Those that found a value.
    #[prost(uint64, tag = "2")]
    pub hits: u64,
    /// About how many reads the estimates below rest on.
    #[prost(uint64, tag = "3")]
    pub sampled_reads: u64,
    /// The hits that would have been misses at half the capacity.
    #[prost(uint64, tag = "4")]
    pub lost_at_half: u64,
    /// The misses that would have been hits at twice the capacity.
    #[prost(uint64, tag = "5")]
    pub gained_at_twice: u64,
    /// The same at four times the capacity.
    #[prost(uint64, tag = "6")]
    pub gained_at_four_times: u64,
}

impl Sizing {
    /// Pairs of a multiple of the capacity, and the hit rate there from 0 to 1.
    pub fn hit_rates(&self) -> [(f64, f64); 4] {
        let rate = |hits: u64| hits.min(self.reads) as f64 / self.reads.max(1) as f64;
        [
            (0.5, rate(self.hits.saturating_sub(self.lost_at_half))),
            (1.0, rate(self.hits)),
            (2.0, rate(self.hits.saturating_add(self.gained_at_twice))),
            (4.0, rate(self.hits.saturating_add(self.gained_at_four_times))),
        ]
    }
}

impl std::iter::Sum for Sizing {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            reads: a.reads.saturating_add(b.reads),
            hits: a.hits.saturating_add(b.hits),
            sampled_reads: a.sampled_reads.saturating_add(b.sampled_reads),
            lost_at_half: a.lost_at_half.saturating_add(b.lost_at_half),
            gained_at_twice: a.gained_at_twice.saturating_add(b.gained_at_twice),
            gained_at_four_times: a.gained_at_four_times.saturating_add(b.gained_at_four_times),
        })
    }
}

/// The counts of a node, or of one group on it.
#[derive(Clone, Copy, PartialEq, prost::Message, serde::Serialize)]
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
    /// Entries held that have a TTL.
    #[prost(uint64, tag = "8")]
    #[serde(skip)]
    pub expiring: u64,
    /// The milliseconds for which those will still be kept, added up.
    #[prost(uint64, tag = "9")]
    #[serde(skip)]
    pub time_left_ms: u64,
    /// The further clients that have shared one of the `hits`. See [`Batch::shared_reads`].
    #[prost(uint64, tag = "10")]
    #[serde(skip)]
    pub shared_hits: u64,
    /// The same for the `misses`.
    #[prost(uint64, tag = "11")]
    #[serde(skip)]
    pub shared_misses: u64,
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
            expiring: a.expiring.saturating_add(b.expiring),
            time_left_ms: a.time_left_ms.saturating_add(b.time_left_ms),
            shared_hits: a.shared_hits.saturating_add(b.shared_hits),
            shared_misses: a.shared_misses.saturating_add(b.shared_misses),
        })
    }
}

/// A position in a node's entries. The default is the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    /// The group being read.
    pub group: GroupName,
    /// The place in it.
    pub position: u64,
}

impl Cursor {
    /// The part of its group that lies before it, from 0 to 1. Entries are spread evenly over the positions.
    pub fn share_passed(&self) -> f64 {
        self.position as f64 / u64::MAX as f64
    }
}

/// Asks for copies of some entries. The answer is a [`Chunk`], or `None` at another epoch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scan {
    /// As in [`BatchHead::epoch`].
    pub epoch: Epoch,
    /// As in [`BatchHead::boot`].
    pub boot: BootId,
    /// As in [`BatchHead::clock`].
    pub clock: Timestamp,
    /// The part of the ring to read.
    pub ranges: Ranges,
    /// Where to go on.
    pub cursor: Cursor,
    /// The router's. It gets no entry whose flags or kind it would drop.
    pub level: Level,
}

/// One step of a [`Scan`].
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Chunk {
    /// An [`Action::PutCopy`](super::Action::PutCopy) for each entry.
    pub copies: Vec<Op>,
    /// Where to go on, unless this was the end.
    pub next: Option<Cursor>,
    /// All the [work](work_of) that the node has done for clients. Up to version 0.3 it is 0.
    pub client_work: u64,
    /// The millionths of the node's entries that lie before `next`. Up to version 0.3 it is 0.
    pub millionths_done: u32,
}

/// The work of a batch with so many ops, which has moved so many bytes, in units of one small op.
#[inline]
pub fn work_of(ops: usize, bytes: usize) -> u64 {
    /// Moving this many bytes costs about as much as an op.
    const BYTES_OF_AN_OP: usize = 8 * 1024;
    (ops + bytes / BYTES_OF_AN_OP) as u64
}

/// Asks for some of a group's keys. The answer is a [`KeyList`], or `None` at another epoch.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ListKeys {
    /// As in [`BatchHead::epoch`].
    pub epoch: Epoch,
    /// As in [`BatchHead::boot`].
    pub boot: BootId,
    /// The group, and where to go on.
    pub cursor: Cursor,
    /// About how many to send.
    pub count: u32,
    /// Only the keys of this kind. It must be a kind that the node knows.
    pub kind: Option<EntryKind>,
    /// Asks for [`KeyList::sizes`], and for only the entries that take at least this much memory.
    pub least_size: Option<u64>,
}

/// Keys that have a value.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct KeyList {
    /// The keys.
    pub keys: Vec<Key>,
    /// The memory that the entry of each takes, if that was asked for. Version 0.3 sends none.
    pub sizes: Vec<u64>,
    /// The position to go on from, unless this was the end. Only its top 31 bits are used.
    pub next: Option<u64>,
}
