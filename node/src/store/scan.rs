//! Hands out the store's entries or keys in chunks. A router scans entries in order to copy them to
//! other nodes, and lists keys for its clients.

use super::Store;
use super::groups::Group;
use super::meta::EntryMeta;
use super::tables::whole_value;
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{
    Action, BATCH_BYTES, Chunk, Content, Cursor, EntryCopy, KeyList, ListKeys, Op, Scan, Terms,
};
use ringcache_common::lru::Entry;
use ringcache_common::ring::key_hash;
use std::cmp::Ordering;

/// The most hash buckets that one call visits, so that it holds the node's mutex for well under 1
/// ms. The router continues from the returned cursor.
const STEP_BUCKETS: usize = 4096;
/// A chunk of a scan ends once it has this many entries.
const STEP_ENTRIES: usize = 1024;

impl Store {
    /// Returns copies of the next fresh entries in the ring ranges of `scan`, and the cursor to
    /// continue from. Groups are scanned in the order of their names, and a chunk has entries of
    /// only one group. An entry is skipped if the router's protocol level cannot carry its flags.
    pub fn scan(&mut self, scan: &Scan, now: Now) -> Chunk {
        let Scan { ranges, cursor, level, .. } = scan;
        let timestamp = self.tags.next(now);
        let mut lists =
            self.groups.lists().skip_while(|&list| self.groups[list].name < cursor.group);
        let Some(list) = lists.next() else { return Chunk::default() };
        let group = &self.groups[list];
        let mut position = if group.name == cursor.group { cursor.position } else { 0 };
        let mut copies = Vec::new();
        let mut bytes = 0;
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
        // The position returns to 0 at the end of a group.
        let next = if position == 0 { lists.next() } else { Some(list) };
        let next = next.map(|list| Cursor { group: self.groups[list].name.clone(), position });
        let millionths_done = next.as_ref().map_or(0, |next| self.millionths_before(next));
        Chunk { copies, next, millionths_done, ..Chunk::default() }
    }

    /// Estimates the share of the node's entries that lie before `cursor`, in millionths.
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

    /// Returns about `request.count` of the next keys in one group that have a fresh value, and
    /// that match the request's kind and minimum size if it gives those.
    pub fn keys(&self, request: &ListKeys, now: Now) -> KeyList {
        let ListKeys { cursor, count, kind, least_size, .. } = request;
        let Some(list) = self.groups.find(&cursor.group) else { return KeyList::default() };
        let mut position = cursor.position;
        let mut bytes = 0;
        let mut keys = Vec::new();
        let mut sizes = Vec::new();
        for _ in 0..STEP_BUCKETS {
            position = self.lru.scan(list, position, |entry| {
                let size =
                    least_size.map(|_| self.lru.charge(entry.key.len(), entry.size(), entry.meta));
                if entry.meta.is_fresh_value(now.ms)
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

/// Returns the op that stores a copy of `entry` on another node, as of `timestamp`. Returns `None`
/// if the entry's key is not a valid [`Key`].
fn copy_of(group: &Group, entry: Entry<EntryMeta>, timestamp: Timestamp, now: Now) -> Option<Op> {
    let meta = entry.meta;
    let content =
        if meta.is_absence { Content::Absence } else { Content::Value(whole_value(entry)) };
    let terms = Terms {
        ttl: meta.ttl(now.ms),
        grace: meta.grace(),
        budget: group.budget,
        flags: meta.flags,
        is_a_repeat: false,
    };
    Some(Op {
        group: group.name.clone(),
        key: Key::new(Bytes::copy_from_slice(entry.key)).ok()?,
        action: Action::PutCopy(EntryCopy {
            content,
            tag: meta.tag,
            version: meta.version,
            timestamp,
            terms,
        }),
        lock: None,
    })
}
