//! The entries: a list in the LRU for each group, under one capacity.

mod forget;
mod graves;
mod groups;
mod leases;
mod ops;
mod room;
mod stamp;
mod tags;

pub use forget::Forget;
pub use stamp::Via;

use crate::Settings;
use bytes::{Bytes, BytesMut};
use forget::Forgotten;
use graves::Graves;
use groups::Groups;
use leases::Leases;
use ringcache_common::lru::{Entry, Handle, ListId, Lru, Options};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use ringcache_common::server::refusal::printable;
use ringcache_common::wire::{
    BATCH_BYTES, Cursor, DEFAULT_GROUP, GroupBudget, Kind, Op, Scanned, Stats,
};
use stamp::Stamp;
use std::collections::BTreeMap;
use tags::TagClock;

/// What one step of a scan may do, so that it holds the lock for well under 1 ms.
const SCAN_BUCKETS: usize = 4096;
const SCAN_COPIES: usize = 1024;

/// The time, as a node needs it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Milliseconds that never step and that run on in a suspend, for expiry.
    pub ms: u64,
    /// Nanoseconds since 1970, which keep tags from repeating after a restart.
    pub wall_ns: u64,
}

pub struct Store {
    settings: Settings,
    lru: Lru<Stamp>,
    groups: Groups,
    /// A group's budget was lowered, and the sweep has yet to find all groups within theirs.
    may_be_over_budget: bool,
    pub tags: TagClock,
    generation: u32,
    forgotten: Forgotten,
    graves: Graves,
    leases: Leases,
    turnover: u64,
    /// Holds small values on their way into a reply.
    arena: BytesMut,
}

impl Store {
    pub fn new(settings: Settings) -> Self {
        let mut store = Self {
            settings,
            lru: Lru::new(Options { seed: settings.hash_seed, ..Options::default() }),
            groups: Groups::default(),
            may_be_over_budget: false,
            tags: TagClock::default(),
            generation: 0,
            forgotten: Forgotten::default(),
            graves: Graves::default(),
            leases: Leases::default(),
            turnover: 0,
            arena: BytesMut::new(),
        };
        store.group(b"");
        store
    }

    /// Roughly the bytes ever stored or freed.
    pub fn turnover(&self) -> u64 {
        self.turnover
    }

    pub fn stats(&self) -> Stats {
        let total = self.groups.lists().map(|list| self.stats_of(list)).sum();
        Stats { capacity_bytes: self.settings.capacity, ..total }
    }

    pub fn group_stats(&self) -> BTreeMap<String, Stats> {
        let label =
            |name: &Bytes| if name.is_empty() { DEFAULT_GROUP.into() } else { printable(name) };
        let entry = |list| (label(&self.groups[list].name), self.stats_of(list));
        self.groups.lists().map(entry).collect()
    }

    fn stats_of(&self, list: ListId) -> Stats {
        let size = self.lru.list(list);
        Stats {
            items: size.len() as u64,
            used_bytes: size.used(),
            capacity_bytes: size.capacity(),
            ..self.groups[list].counts
        }
    }

    /// Speeds up the ops of a batch that are in the same group as its first.
    pub fn prefetch(&self, ops: &[Op]) {
        if let [first, _, _, ..] = ops
            && let Some(list) = self.groups.find(&first.group)
        {
            let alike = ops.iter().filter(|op| op.group.len() == first.group.len());
            self.lru.prefetch(list, alike.map(|op| &op.key[..]));
        }
    }

    /// Marks the start of a new assignment, which cancels all loads.
    pub fn begin_generation(&mut self) {
        self.generation = self.generation.saturating_add(1);
        self.leases = Leases::default();
    }

    pub fn forget(&mut self, rule: Forget) {
        if self.forgotten.add(self.generation, rule) {
            self.lru.mark_all_due();
        }
    }

    /// Applies budgets without waiting for a write to bring them.
    pub fn set_budgets(&mut self, budgets: &[GroupBudget]) {
        for GroupBudget { group, bytes } in budgets {
            if let Some(list) = self.groups.find(group) {
                self.set_budget(list, *bytes);
            }
        }
    }

    /// Copies of the next fresh entries in `ranges`.
    pub fn scan(&mut self, ranges: &Ranges, cursor: &Cursor, now: Now) -> Scanned {
        let order = self.tags.next(now);
        let mut scanned = Scanned { accepted: true, ..Scanned::default() };
        let mut lists = self.groups.lists().skip_while(|&at| self.groups[at].name < cursor.group);
        let Some(list) = lists.next() else { return scanned };
        let group = &self.groups[list];
        let mut position = if group.name == cursor.group { cursor.position } else { 0 };
        let mut bytes = 0;
        for _ in 0..SCAN_BUCKETS {
            position = self.lru.scan(list, position, |entry| {
                if ranges.contains(key_hash(entry.key))
                    && entry.meta.is_fresh(now.ms)
                    && !self.forgotten.covers(&group.name, entry.key, entry.meta)
                {
                    let copy =
                        Op { order, limit: group.budget, ..copy_of(&group.name, entry, now) };
                    bytes += copy.weight();
                    scanned.copies.push(copy);
                }
            });
            if position == 0 || bytes >= BATCH_BYTES || scanned.copies.len() >= SCAN_COPIES {
                break;
            }
        }
        let next = if position == 0 { lists.next() } else { Some(list) };
        scanned.next = next.map(|list| Cursor { group: self.groups[list].name.clone(), position });
        scanned
    }

    /// The list of a group, which is made if there is room for one more.
    #[inline]
    fn group(&mut self, name: &[u8]) -> Option<ListId> {
        let known = self.groups.find(name);
        known.or_else(|| self.groups.add(name, &mut self.lru, self.settings.capacity))
    }

    /// Finds an entry that is neither forgotten nor past its grace.
    fn find(&mut self, list: ListId, key: &[u8], now: Now) -> Option<(Handle, Stamp)> {
        let handle = self.lru.find(list, key)?;
        let entry = self.lru.peek(handle);
        if room::survives(entry, &mut self.groups, &self.forgotten, now) {
            return Some((handle, entry.meta));
        }
        self.lru.remove(handle);
        None
    }
}

fn copy_of(group: &Bytes, entry: Entry<Stamp>, now: Now) -> Op {
    Op {
        value: entry.to_bytes(),
        tag: entry.meta.tag,
        ttl_ms: entry.meta.ttl_ms(now.ms),
        grace_ms: entry.meta.grace_ms,
        negative: entry.meta.negative,
        ..Op::new(Kind::Put, group.clone(), Bytes::copy_from_slice(entry.key))
    }
}
