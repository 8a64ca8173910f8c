//! Hands out the entries, or their keys, some at a time.

use super::Store;
use super::groups::Group;
use super::stamp::Stamp;
use super::tables::whole_value;
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, BATCH_BYTES, Chunk, Content, Cursor, KeyList, ListKeys, Op, Replica, Scan, Terms,
};
use ringcache_common::lru::Entry;
use ringcache_common::ring::key_hash;
use std::cmp::Ordering;

/// What one step may do, so that it holds the lock for well under 1 ms.
const STEP_BUCKETS: usize = 4096;
const STEP_ENTRIES: usize = 1024;

impl Store {
    /// Copies of the next fresh entries that `scan` asks for.
    pub fn scan(&mut self, scan: &Scan, now: Now) -> Chunk {
        let Scan { ranges, cursor, level, .. } = scan;
        let timestamp = self.tags.next(now);
        let mut lists = self.groups.lists().skip_while(|&at| self.groups[at].name < cursor.group);
        let Some(list) = lists.next() else { return Chunk::default() };
        let group = &self.groups[list];
        let mut position = if group.name == cursor.group { cursor.position } else { 0 };
        let (mut copies, mut bytes) = (Vec::new(), 0);
        for _ in 0..STEP_BUCKETS {
            position = self.lru.scan(list, position, |entry| {
                if ranges.contains(key_hash(entry.key))
                    && *level >= entry.meta.flags.level()
                    && entry.meta.is_fresh(now.ms)
                    && !self.forgotten.covers(&group.name, entry.key, entry.meta)
                    && let Some(copy) = copy_of(group, entry, timestamp, now)
                {
                    bytes += copy.weight();
                    copies.push(copy);
                }
            });
            if position == 0 || bytes >= BATCH_BYTES || copies.len() >= STEP_ENTRIES {
                break;
            }
        }
        let next = if position == 0 { lists.next() } else { Some(list) };
        let next = next.map(|list| Cursor { group: self.groups[list].name.clone(), position });
        let millionths_done = next.as_ref().map_or(0, |next| self.millionths_before(next));
        Chunk { copies, next, millionths_done, ..Chunk::default() }
    }

    fn millionths_before(&self, cursor: &Cursor) -> u32 {
        let (mut passed, mut all) = (0.0, 0.0_f64);
        for list in self.groups.lists() {
            let entries = self.lru.list(list).len() as f64;
            all += entries;
            passed += match self.groups[list].name.cmp(&cursor.group) {
                Ordering::Less => entries,
                Ordering::Equal => entries * cursor.share_passed(),
                Ordering::Greater => 0.0,
            };
        }
        (1e6 * passed / all.max(1.0)) as u32
    }

    /// About `count` of the next keys that have a value of the `kind`.
    pub fn keys(&self, asked: &ListKeys, now: Now) -> KeyList {
        let ListKeys { cursor, count, kind, least_size, .. } = asked;
        let Some(list) = self.groups.find(&cursor.group) else { return KeyList::default() };
        let (mut position, mut keys, mut bytes) = (cursor.position, Vec::new(), 0);
        let mut sizes = Vec::new();
        for _ in 0..STEP_BUCKETS {
            position = self.lru.scan(list, position, |entry| {
                let size =
                    least_size.map(|_| self.lru.charge(entry.key.len(), entry.size(), entry.meta));
                if entry.meta.is_value(now.ms)
                    && size >= *least_size
                    && kind.is_none_or(|kind| kind == entry.meta.flags.kind)
                    && !self.forgotten.covers(&cursor.group, entry.key, entry.meta)
                    && let Ok(key) = Key::new(Bytes::copy_from_slice(entry.key))
                {
                    bytes += entry.key.len();
                    keys.push(key);
                    sizes.extend(size);
                }
            });
            if position == 0 || bytes >= BATCH_BYTES || keys.len() >= *count as usize {
                break;
            }
        }
        KeyList { keys, sizes, next: (position != 0).then_some(position) }
    }
}

fn copy_of(group: &Group, entry: Entry<Stamp>, timestamp: Timestamp, now: Now) -> Option<Op> {
    let stamp = entry.meta;
    let content =
        if stamp.is_absence { Content::Absence } else { Content::Value(whole_value(entry)) };
    let terms = Terms {
        ttl: stamp.ttl(now.ms),
        grace: stamp.grace(),
        budget: group.budget,
        flags: stamp.flags,
        is_a_repeat: false,
    };
    Some(Op {
        group: group.name.clone(),
        key: Key::new(Bytes::copy_from_slice(entry.key)).ok()?,
        action: Action::PutCopy(Replica {
            content,
            tag: stamp.tag,
            version: stamp.version,
            timestamp,
            terms,
        }),
        lock: None,
    })
}
