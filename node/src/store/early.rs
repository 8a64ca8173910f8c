//! Copies of edits that have come before the edit that they follow. Nothing here touches an entry.
//!
//! Two routers edit one table. Its primary gives their edits an order, but the copies reach this
//! node by different ways. An early copy waits here, so that the copy before it brings both into
//! effect. Its router asks again until then. If the missing copy does not come, as when its router has
//! died, one of the routers that ask is told to send the whole table.

use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, EditCopy, GroupName, Op, Outcome};
use ringcache_common::table::MAX_PACKED;
use std::collections::BTreeMap;

/// The memory of all that waits here. An edit that finds no room just has to be sent again.
const MAX_BYTES: usize = 1 << 20;
/// Roughly what a key takes here, what the note of an applied edit takes, and what a waiting edit
/// takes besides its key and its steps.
const KEY_BYTES: usize = 128;
const NOTE_BYTES: usize = 48;
const EDIT_BYTES: usize = 512;
/// How long a missing edit is waited for. A small table costs no more to send than an edit.
const WAIT_MS: u64 = 250;
const WAIT_FOR_A_SMALL_TABLE_MS: u64 = 10;
/// Once a router has been asked for the whole table, the others are not for so many further waits.
const WAITS_FOR_A_WHOLE_TABLE: u64 = 3;
/// What no router has asked about for this long is dropped.
const ABANDONED_MS: u64 = 1000;

#[derive(Default)]
pub struct EarlyEdits {
    /// By the key's fingerprint.
    gaps: BTreeMap<u64, Gap>,
    /// The edits that have waited and then run, and whose routers have yet to ask again. Each is
    /// known by its key's fingerprint and the version that it made, and has the time when it ran.
    applied: BTreeMap<(u64, Timestamp), u64>,
    bytes: usize,
}

/// A key that lacks an edit.
struct Gap {
    /// The version that the entry has had since `since_ms`.
    stuck_at: Option<Timestamp>,
    since_ms: u64,
    asked_at_ms: u64,
    /// Each with when it came, by the version that it applies to.
    edits: BTreeMap<Timestamp, (Op, u64)>,
}

fn weight(op: &Op) -> usize {
    EDIT_BYTES + op.weight()
}

impl EarlyEdits {
    /// Keeps `copy`, which is the action of `op`, for an entry that is at `version` or missing.
    /// Returns what to tell its router.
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
        let new = || Gap { stuck_at: version, since_ms: now_ms, asked_at_ms: 0, edits: [].into() };
        let gap = self.gaps.entry(key).or_insert_with(new);
        if gap.stuck_at != version {
            (gap.stuck_at, gap.since_ms) = (version, now_ms);
        }
        gap.asked_at_ms = now_ms;

        let is_worth_keeping = copy.base != copy.version && !gap.edits.contains_key(&copy.base);
        // Half of the room is left for keys.
        if is_worth_keeping
            && self.bytes + weight(op) <= MAX_BYTES / 2
            && let Some(own) = detached(op, copy)
        {
            self.bytes += weight(&own);
            gap.edits.insert(copy.base, (own, now_ms));
        }
        let is_small = copy.size as usize <= MAX_PACKED;
        let wait_ms = if is_small { WAIT_FOR_A_SMALL_TABLE_MS } else { WAIT_MS };
        if now_ms < gap.since_ms + wait_ms {
            return Outcome::Early;
        }
        gap.since_ms = now_ms + WAITS_FOR_A_WHOLE_TABLE * wait_ms;
        Outcome::Unsure
    }

    /// The entry of `op` has come to `version`. Takes the edit that applies to that version, with
    /// when it came, and drops those that are behind.
    #[inline]
    pub fn take_next(&mut self, op: &Op, version: Timestamp) -> Option<(Op, u64)> {
        if self.gaps.is_empty() {
            return None;
        }
        let (key, mut next) = (op.fingerprint(), None);
        let gap = self.gaps.get_mut(&key)?;
        while let Some(first) = gap.edits.first_entry().filter(|first| *first.key() <= version) {
            let (base, edit) = first.remove_entry();
            self.bytes -= weight(&edit.0);
            next = (base == version).then_some(edit);
        }
        if gap.edits.is_empty() {
            self.gaps.remove(&key);
            self.bytes -= KEY_BYTES;
        }
        next.filter(|(edit, _)| (&edit.group, &edit.key) == (&op.group, &op.key))
    }

    /// The edit `op`, from [`Self::take_next`], has run and made `version`.
    pub fn note_applied(&mut self, op: &Op, version: Timestamp, now_ms: u64) {
        // The note fits, since the edit has just given back more room.
        if self.applied.insert((op.fingerprint(), version), now_ms).is_none() {
            self.bytes += NOTE_BYTES;
        }
    }

    /// Whether the edit `op`, which makes `version`, has run since its router last asked.
    #[inline]
    pub fn take_applied(&mut self, op: &Op, version: Timestamp) -> bool {
        let was_noted =
            !self.applied.is_empty() && self.applied.remove(&(op.fingerprint(), version)).is_some();
        if was_noted {
            self.bytes -= NOTE_BYTES;
        }
        was_noted
    }

    pub fn expire(&mut self, now_ms: u64) {
        self.gaps.retain(|_, gap| now_ms < gap.asked_at_ms + ABANDONED_MS);
        self.applied.retain(|_, ran_at_ms| now_ms < *ran_at_ms + ABANDONED_MS);
        let edits = self.gaps.values().flat_map(|gap| gap.edits.values());
        self.bytes = self.gaps.len() * KEY_BYTES
            + self.applied.len() * NOTE_BYTES
            + edits.map(|(op, _)| weight(op)).sum::<usize>();
    }
}

/// A copy of `op` that does not keep its whole batch alive.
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
        let (steps, terms, version) = (Bytes::from("steps"), Terms::default(), Timestamp(base + 1));
        let copy =
            EditCopy { steps, base: Timestamp(base), tag: Tag(1), version, terms, size: 1 << 20 };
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
        let came_at =
            [1, 3, 4, 5].map(|at| early.take_next(&op(0), Timestamp(at)).map(|(_, ms)| ms));
        assert_eq!(came_at, [None, Some(3), None, Some(5)]);
        assert_eq!((early.gaps.len(), early.bytes), (0, 0));
    }

    #[test]
    fn the_note_of_an_applied_edit_goes_when_its_router_asks_or_else_in_time() {
        let mut early = EarlyEdits::default();
        [2, 3].into_iter().for_each(|version| early.note_applied(&op(0), Timestamp(version), 0));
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
        (0..50_000).for_each(|n| _ = add(&mut early, n / 4, 2 + n % 4, 0));
        assert!((MAX_BYTES - KEY_BYTES..=MAX_BYTES).contains(&early.bytes));
        early.expire(ABANDONED_MS);
        assert_eq!((early.gaps.len(), early.bytes), (0, 0));
    }
}
