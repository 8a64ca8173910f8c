//! The entries: an LRU for each group, under one capacity.

mod forget;
mod graves;
mod leases;
mod ops;
mod stamp;

pub use forget::Forget;
pub use stamp::Via;

use crate::Settings;
use bytes::{Bytes, BytesMut};
use forget::Forgotten;
use graves::Graves;
use leases::Leases;
use ringcache_common::lru::{Entry, Handle, Lru, Meta, Options};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use ringcache_common::server::refusal::printable;
use ringcache_common::wire::{
    BATCH_BYTES, Code, Cursor, DEFAULT_GROUP, Kind, MAX_GROUPS, Op, Outcome, Scanned, Stats,
};
use stamp::Stamp;
use std::collections::BTreeMap;

/// What one step of a scan or sweep may do, so that it holds the lock for well under 1 ms.
const SCAN_BUCKETS: usize = 4096;
const SCAN_COPIES: usize = 1024;
const TRIM_ENTRIES: usize = 256;

/// The time, as a node needs it.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    /// Monotonic milliseconds, for expiry.
    pub ms: u64,
    /// Nanoseconds since 1970, which keep tags from repeating after a restart.
    pub wall_ns: u64,
}

struct Group {
    name: Bytes,
    lru: Lru<Stamp>,
    /// The budget that the latest write gave, or 0.
    budget: u64,
    counts: Stats,
    /// The highest tag that was evicted or expired.
    departed: u64,
}

impl Group {
    fn stats(&self) -> Stats {
        let (items, used_bytes) = (self.lru.len() as u64, self.lru.used());
        Stats { items, used_bytes, capacity_bytes: self.lru.capacity(), ..self.counts }
    }

    fn evict(&mut self) -> bool {
        self.lru.evict(|entry| {
            self.counts.evictions += 1;
            self.departed = self.departed.max(entry.meta.tag);
        })
    }
}

pub struct Store {
    settings: Settings,
    /// Sorted by name.
    groups: Vec<Group>,
    /// A hybrid logical clock: at least the wall clock, and past every tag seen.
    clock: u64,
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
            groups: Vec::new(),
            clock: 0,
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

    pub fn clock(&self) -> u64 {
        self.clock
    }

    pub fn observe(&mut self, clock: u64) {
        self.clock = self.clock.max(clock);
    }

    /// Roughly the bytes ever stored or freed.
    pub fn turnover(&self) -> u64 {
        self.turnover
    }

    pub fn stats(&self) -> Stats {
        Stats {
            capacity_bytes: self.settings.capacity,
            ..self.groups.iter().map(Group::stats).sum()
        }
    }

    pub fn group_stats(&self) -> BTreeMap<String, Stats> {
        let label =
            |name: &Bytes| if name.is_empty() { DEFAULT_GROUP.into() } else { printable(name) };
        self.groups.iter().map(|group| (label(&group.name), group.stats())).collect()
    }

    /// Speeds up the ops of a batch that are in the same group as its first.
    pub fn prefetch(&self, ops: &[Op]) {
        if let [first, _, _, ..] = ops
            && let Some(group) = self.groups.iter().find(|group| group.name == first.group)
        {
            group.lru.prefetch(
                ops.iter().filter(|op| op.group.len() == group.name.len()).map(|op| &op.key[..]),
            );
        }
    }

    /// Marks the start of a new assignment, which cancels all loads.
    pub fn begin_generation(&mut self) {
        self.generation = self.generation.saturating_add(1);
        self.leases = Leases::default();
    }

    pub fn forget(&mut self, rule: Forget) {
        if self.forgotten.add(self.generation, rule) {
            self.groups.iter_mut().for_each(|group| group.lru.mark_all_due());
        }
    }

    /// Frees a page's worth of dead entries. Returns whether there may be more.
    pub fn sweep(&mut self, now: Now) -> bool {
        for group in &mut self.groups {
            let Group { name, lru, counts, departed, .. } = group;
            let used = lru.used();
            let mut worked = lru.sweep(now.ms, |entry| {
                let is_expired = entry.meta.due() <= now.ms;
                if is_expired {
                    counts.expired += 1;
                    *departed = entry.meta.tag.max(*departed);
                }
                !is_expired && !self.forgotten.covers(name, entry.key, entry.meta)
            });
            for _ in 0..TRIM_ENTRIES {
                worked |= group.lru.used() > group.lru.capacity() && group.evict();
            }
            self.turnover += used - group.lru.used();
            if worked {
                return true;
            }
        }
        self.forgotten.applied();
        self.leases.expire(now.ms);
        false
    }

    /// Copies of the next fresh entries in `ranges`.
    pub fn scan(&mut self, ranges: &Ranges, cursor: &Cursor, now: Now) -> Scanned {
        let order = self.tick(now);
        let mut scanned = Scanned { accepted: true, ..Scanned::default() };
        let mut groups = self.groups.iter().skip_while(|group| group.name < cursor.group);
        let Some(group) = groups.next() else { return scanned };
        let mut position = if group.name == cursor.group { cursor.position } else { 0 };
        let mut bytes = 0;
        for _ in 0..SCAN_BUCKETS {
            position = group.lru.scan(position, |entry| {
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
        let next = if position == 0 { groups.next() } else { Some(group) };
        scanned.next = next.map(|group| Cursor { group: group.name.clone(), position });
        scanned
    }

    fn tick(&mut self, now: Now) -> u64 {
        self.clock = self.clock.saturating_add(1).max(now.wall_ns);
        self.clock
    }

    /// The position of a group, which is made if there is room for one more.
    fn group(&mut self, name: &[u8]) -> Option<usize> {
        let position = |groups: &[Group]| groups.binary_search_by(|group| group.name[..].cmp(name));
        if let Ok(at) = position(&self.groups) {
            return Some(at);
        } else if self.groups.len() >= 2 * MAX_GROUPS {
            self.groups.retain(|group| !group.lru.is_empty());
        }
        let at = position(&self.groups).err().filter(|_| self.groups.len() < 2 * MAX_GROUPS)?;
        let options = Options { seed: self.settings.hash_seed, ..Options::default() };
        let lru = Lru::new(self.settings.capacity, options);
        let name = Bytes::copy_from_slice(name);
        self.groups
            .insert(at, Group { name, lru, budget: 0, counts: Stats::default(), departed: 0 });
        Some(at)
    }

    /// Finds an entry that is neither forgotten nor past its grace.
    fn find(&mut self, group: usize, key: &[u8], now: Now) -> Option<(Handle, Stamp)> {
        let Group { name, lru, counts, departed, .. } = &mut self.groups[group];
        let handle = lru.find(key)?;
        let stamp = lru.peek(handle).meta;
        if stamp.due() <= now.ms {
            counts.expired += 1;
            *departed = stamp.tag.max(*departed);
        } else if !self.forgotten.covers(name, key, stamp) {
            return Some((handle, stamp));
        }
        lru.remove(handle);
        None
    }

    /// Stores `value` under the key of `op`. A full group evicts its own entries, and a full
    /// node those of its largest group.
    fn insert(&mut self, at: usize, op: &Op, value: &Bytes, stamp: Stamp, now: Now) -> Outcome {
        let Settings { capacity, max_value, .. } = self.settings;
        if value.len() as u64 > max_value {
            return Outcome { size: max_value, ..Code::OverMaxValue.into() };
        }
        let Group { lru, budget, counts, departed, .. } = &mut self.groups[at];
        if stamp.via != Via::Client {
            *budget = op.limit;
            lru.set_capacity(if op.limit == 0 { capacity } else { op.limit.min(capacity) });
        }
        let stored = lru.insert(&op.key, value, stamp, |evicted| {
            counts.evictions += 1;
            *departed = evicted.meta.tag.max(*departed);
        });
        if stored.is_err() {
            return Outcome { size: lru.capacity(), ..Code::OverCapacity.into() };
        }
        self.turnover += lru.charge(op.key.len(), value.len());
        self.leases.cancel(op);
        while self.groups.iter().map(|group| group.lru.used()).sum::<u64>() > capacity {
            let groups = self.groups.iter_mut().enumerate();
            let others = groups.filter(|(other, group)| *other != at || group.lru.len() > 1);
            if !others
                .max_by_key(|(_, group)| group.lru.used())
                .is_some_and(|(_, group)| group.evict())
            {
                break;
            }
        }
        Outcome { tag: stamp.tag, ttl_ms: stamp.ttl_ms(now.ms), ..Code::Ok.into() }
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
