//! Keeps the copies of edits that arrive before the edit that they follow. This module only queues
//! the copies, and touches no entry.
//!
//! Say routers A and B each edit table k, and its primary makes version 6 for A and version 7 for
//! B. Each router sends its own copy, so B's copy can reach this node first. B's copy then waits
//! here, and B is told to ask again. When A's copy arrives, the node applies both.
//!
//! A's copy may never come, for example because A has died. After a while, one of the routers that
//! keep asking is therefore told to send the whole table.

use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, EditCopy, GroupName, Op, Outcome};
use ringcache_common::table::MAX_PACKED;
use std::collections::BTreeMap;

/// The most memory for everything that is kept here. Waiting edits may take half of it. An edit
/// that does not fit is not kept, and applies when its router sends it again. If not even the
/// record of its key fits, the router is told to send the whole table.
const MAX_BYTES: usize = 1 << 20;
/// Roughly the memory of a [`Gap`] without its edits.
const KEY_BYTES: usize = 128;
/// Roughly the memory of an item in [`EarlyEdits::applied`].
const NOTE_BYTES: usize = 48;
/// Roughly the memory of a waiting edit, besides its key and its steps.
const EDIT_BYTES: usize = 512;
/// How long the node waits for a missing edit before it asks a router for the whole table.
const WAIT_MS: u64 = 250;
/// The shorter wait for a table of up to [`MAX_PACKED`] bytes, which costs no more to send than an
/// edit.
const WAIT_FOR_A_SMALL_TABLE_MS: u64 = 10;
/// After one router has been asked for the whole table, the next wait begins only after this many
/// times the usual wait. That gives the table time to arrive before another router is asked.
const WAITS_FOR_A_WHOLE_TABLE: u64 = 3;
/// A gap, or the note of an applied edit, is dropped when no router has asked about it for this
/// long.
const ABANDONED_MS: u64 = 1000;

/// The copies of edits that are waiting for an earlier edit, for all keys.
#[derive(Default)]
pub struct EarlyEdits {
    /// The keys that are missing an edit, by their fingerprint.
    gaps: BTreeMap<u64, Gap>,
    /// Notes of the edits that have waited and then run, and whose routers have not asked again
    /// since. The map's key is the fingerprint of the edit's key and the version that the edit
    /// made. The value is when the edit ran, in milliseconds.
    applied: BTreeMap<(u64, Timestamp), u64>,
    /// Roughly the memory that `gaps` and `applied` take.
    bytes: usize,
}

/// The state of a key whose table is missing an edit.
struct Gap {
    /// The entry's version when a router last asked, or `None` if the key had no entry.
    entry_version: Option<Timestamp>,
    /// When the current wait for the missing edit began. The wait restarts whenever the entry's
    /// version changes. This lies in the future after a router has been asked for the whole table.
    wait_began_ms: u64,
    /// When a router last sent an edit that had to wait.
    asked_at_ms: u64,
    /// The waiting edits, by the version that each applies to.
    edits: BTreeMap<Timestamp, WaitingEdit>,
}

impl Gap {
    /// Returns the outcome for an edit that cannot be applied yet, and whose table has `table_size`
    /// bytes. That is [`Outcome::Early`] during the wait, and [`Outcome::Unsure`] for the first
    /// router that asks after the wait.
    fn answer_router(&mut self, table_size: usize, now_ms: u64) -> Outcome {
        let wait_ms = if table_size <= MAX_PACKED { WAIT_FOR_A_SMALL_TABLE_MS } else { WAIT_MS };
        if now_ms < self.wait_began_ms + wait_ms {
            return Outcome::Early;
        }
        self.wait_began_ms = now_ms + WAITS_FOR_A_WHOLE_TABLE * wait_ms;
        Outcome::Unsure
    }
}

/// The copy of an edit that is waiting for the edit before it.
pub struct WaitingEdit {
    /// The op, whose action is an [`Action::EditCopy`].
    pub op: Op,
    /// When the copy arrived, which is when its TTL began to count.
    pub arrived_ms: u64,
}

/// Returns roughly the bytes that `op` takes while it waits.
fn memory_of(op: &Op) -> usize {
    EDIT_BYTES + op.weight()
}

impl EarlyEdits {
    /// Keeps `copy`, which is the action of `op`, until the table reaches the version that it
    /// applies to. `version` is the table's current version, or `None` if the key has no entry.
    ///
    /// Returns [`Outcome::Early`] if the router should ask again, or [`Outcome::Unsure`] if it
    /// should send the whole table.
    pub fn add(
        &mut self,
        op: &Op,
        copy: &EditCopy,
        version: Option<Timestamp>,
        now_ms: u64,
    ) -> Outcome {
        let key = op.fingerprint();
        if !self.gaps.contains_key(&key) {
            if self.bytes + KEY_BYTES > MAX_BYTES {
                return Outcome::Unsure;
            }
            self.bytes += KEY_BYTES;
        }
        let new = || Gap {
            entry_version: version,
            wait_began_ms: now_ms,
            asked_at_ms: 0,
            edits: [].into(),
        };
        let gap = self.gaps.entry(key).or_insert_with(new);
        if gap.entry_version != version {
            gap.entry_version = version;
            gap.wait_began_ms = now_ms;
        }
        gap.asked_at_ms = now_ms;

        // A copy whose base is its own version changes nothing, and only checks the table's
        // version.
        let is_worth_keeping = copy.base != copy.version && !gap.edits.contains_key(&copy.base);
        // Edits may fill only half of the memory, so that the gaps of further keys still fit.
        if is_worth_keeping
            && self.bytes + memory_of(op) <= MAX_BYTES / 2
            && let Some(detached_op) = detached(op, copy)
        {
            self.bytes += memory_of(&detached_op);
            gap.edits.insert(copy.base, WaitingEdit { op: detached_op, arrived_ms: now_ms });
        }
        gap.answer_router(copy.size as usize, now_ms)
    }

    /// Removes and returns the waiting edit that applies to `version`, which the table under the
    /// key of `op` has just reached. Returns `None` if there is no such edit.
    ///
    /// Edits that apply to earlier versions are dropped. Those that `version` includes, because a
    /// whole table has come in their place, are noted as applied.
    #[inline]
    pub fn take_next(&mut self, op: &Op, version: Timestamp, now_ms: u64) -> Option<WaitingEdit> {
        if self.gaps.is_empty() {
            return None;
        }
        let key = op.fingerprint();
        let gap = self.gaps.get_mut(&key)?;
        let mut next = None;
        let mut included_versions = Vec::new();
        while let Some(first) = gap.edits.first_entry().filter(|first| *first.key() <= version) {
            let (base, edit) = first.remove_entry();
            self.bytes -= memory_of(&edit.op);
            let made_version = edit.op.action.version_of_copy();
            included_versions.extend(made_version.filter(|&made| made <= version));
            next = (base == version).then_some(edit);
        }
        if gap.edits.is_empty() {
            self.gaps.remove(&key);
            self.bytes -= KEY_BYTES;
        }
        for included in included_versions {
            self.note_applied(op, included, now_ms);
        }
        // Two keys can have the same fingerprint, and an edit must never run on the wrong table.
        next.filter(|edit| edit.op.group == op.group && edit.op.key == op.key)
    }

    /// Notes that the table under the key of `op` includes the edit that made `version`. That edit
    /// must have waited here.
    pub fn note_applied(&mut self, op: &Op, version: Timestamp, now_ms: u64) {
        // No check against `MAX_BYTES` is needed: taking the edit has freed more memory than the
        // note takes.
        if self.applied.insert((op.fingerprint(), version), now_ms).is_none() {
            self.bytes += NOTE_BYTES;
        }
    }

    /// Returns whether the edit `op`, which makes `version`, has run since its router last asked,
    /// and removes the note that says so.
    #[inline]
    pub fn take_applied(&mut self, op: &Op, version: Timestamp) -> bool {
        let was_noted =
            !self.applied.is_empty() && self.applied.remove(&(op.fingerprint(), version)).is_some();
        if was_noted {
            self.bytes -= NOTE_BYTES;
        }
        was_noted
    }

    /// Drops the gaps and the notes that no router has asked about for [`ABANDONED_MS`].
    pub fn expire(&mut self, now_ms: u64) {
        self.gaps.retain(|_, gap| now_ms < gap.asked_at_ms + ABANDONED_MS);
        self.applied.retain(|_, ran_at_ms| now_ms < *ran_at_ms + ABANDONED_MS);
        let edits = self.gaps.values().flat_map(|gap| gap.edits.values());
        self.bytes = self.gaps.len() * KEY_BYTES
            + self.applied.len() * NOTE_BYTES
            + edits.map(|edit| memory_of(&edit.op)).sum::<usize>();
    }
}

/// Returns a deep copy of `op`, whose action is `copy`. A plain clone would share the buffer of the
/// op's batch, and keep all of it in memory.
fn detached(op: &Op, copy: &EditCopy) -> Option<Op> {
    Some(Op {
        group: GroupName(Bytes::copy_from_slice(&op.group.0)),
        key: Key::new(Bytes::copy_from_slice(op.key.as_bytes())).ok()?,
        action: Action::EditCopy(EditCopy {
            steps: Bytes::copy_from_slice(&copy.steps),
            ..copy.clone()
        }),
        lock: op.lock,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::ids::Tag;
    use ringcache_common::link::Terms;

    fn add(early: &mut EarlyEdits, key: u64, base: u64, now_ms: u64) -> Outcome {
        let copy = EditCopy {
            steps: Bytes::from("steps"),
            base: Timestamp(base),
            tag: Tag(1),
            version: Timestamp(base + 1),
            terms: Terms::default(),
            size: 1 << 20,
        };
        early.add(&op(key), &copy, Some(Timestamp(1)), now_ms)
    }

    fn op(key: u64) -> Op {
        Op::new(GroupName::default(), Key::new(key.to_string()).unwrap(), Action::GET)
    }

    #[test]
    fn edits_come_back_in_order_and_leave_nothing_behind() {
        let mut early = EarlyEdits::default();
        for base in [5, 3, 2, 3] {
            assert_eq!(add(&mut early, 0, base, base), Outcome::Early);
        }
        let arrivals = [1, 3, 4, 5].map(|version| {
            early.take_next(&op(0), Timestamp(version), 0).map(|edit| edit.arrived_ms)
        });
        assert_eq!(arrivals, [None, Some(3), None, Some(5)]);
        assert!(early.take_applied(&op(0), Timestamp(3)), "version 3 includes the dropped edit");
        assert_eq!((early.gaps.len(), early.bytes), (0, 0));
    }

    #[test]
    fn the_note_of_an_applied_edit_goes_when_its_router_asks_or_else_in_time() {
        let mut early = EarlyEdits::default();
        for version in [2, 3] {
            early.note_applied(&op(0), Timestamp(version), 0);
        }
        let answers = [1, 2, 2].map(|version| early.take_applied(&op(0), Timestamp(version)));
        assert_eq!((answers, early.bytes), ([false, true, false], NOTE_BYTES));
        early.expire(ABANDONED_MS);
        assert_eq!((early.applied.len(), early.bytes), (0, 0));
    }

    #[test]
    fn only_one_router_at_a_time_is_asked_for_the_whole_table() {
        let mut early = EarlyEdits::default();
        let is_asked = |&ms: &u64| add(&mut early, 0, 2 + ms % 32, ms) == Outcome::Unsure;
        assert_eq!(Vec::from_iter((0..2000).filter(is_asked)), [250, 1250]);
    }

    #[test]
    fn a_flood_takes_bounded_memory_which_is_given_back() {
        let mut early = EarlyEdits::default();
        for n in 0..50_000 {
            add(&mut early, n / 4, 2 + n % 4, 0);
        }
        assert!((MAX_BYTES - KEY_BYTES..=MAX_BYTES).contains(&early.bytes));
        early.expire(ABANDONED_MS);
        assert_eq!((early.gaps.len(), early.bytes), (0, 0));
    }
}
