//! What each op does.

use super::stamp::{Stamp, Via};
use super::tables::{index_of_whole, indexed, whole_value};
use super::{Found, Store};
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::ids::{Permit, Tag, Timestamp};
use ringcache_common::link::{
    Action, Condition, Content, Description, Digits, Edited, Entry, Flags, GroupName, LARGE_VALUE,
    Level, Op, Outcome, Terms,
};
use ringcache_common::lru::{ListId, Value};
use ringcache_common::table::MAX_PACKED;

/// The most digits, signs and leading zeros in a counter.
const MAX_DIGITS: usize = 32;

/// Who asks for an op.
#[derive(Clone, Copy)]
pub struct Caller {
    pub via: Via,
    pub level: Level,
    /// The largest value that it takes, for an op that does not say.
    pub room: u64,
}

/// An op that is being run, and what is under its key.
#[derive(Clone, Copy)]
pub(super) struct Visit<'a> {
    pub op: &'a Op,
    pub via: Via,
    /// Of the router that sent it.
    pub level: Level,
    pub room: u64,
    pub now: Now,
    pub list: ListId,
    /// The entry, even if it has expired or only records an absence.
    pub found: Option<Found>,
}

impl Visit<'_> {
    /// The entry, unless it is a collection and the caller would take that for a string.
    fn shown(&self) -> Option<Found> {
        self.found.filter(|found| self.level >= found.stamp.flags.kind.level())
    }

    /// The same, if it is a fresh value.
    pub fn value(&self) -> Option<Found> {
        self.shown().filter(|found| found.stamp.is_value(self.now.ms))
    }

    fn has_collection(&self) -> bool {
        self.value().is_some_and(|found| found.stamp.flags.is_collection())
    }

    /// Whether the caller works on a large table by its members, and has no use for all of it.
    fn leaves_large_tables(&self) -> bool {
        let wants_whole =
            matches!(self.op.action, Action::Get { wants_whole: true, .. } | Action::Fetch { .. });
        self.level >= Level::Tables && !wants_whole
    }

    fn meets(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Always => true,
            Condition::Absent => self.value().is_none(),
            Condition::Unchanged(version) => {
                self.value().is_some_and(|found| found.stamp.version == *version)
            }
            Condition::Present => self.value().is_some(),
            Condition::NoString => self.value().is_none() || self.has_collection(),
            Condition::AString => self.value().is_some() && !self.has_collection(),
            Condition::Matches(tags) => {
                self.value().is_some_and(|found| tags.contains(&found.stamp.tag))
            }
        }
    }
}

impl Store {
    pub fn run(&mut self, op: &Op, Caller { via, level, room }: Caller, now: Now) -> Outcome {
        let Some(list) = self.group(&op.group) else { return Outcome::Unsupported };
        let found = self.find(list, op.key.as_bytes(), now);
        let visit = &Visit { op, via, level, room, now, list, found };
        if via != Via::Client
            && let Some(refusal) = self.refusal_by_locks(visit)
        {
            return refusal;
        }
        let reads_before = self.reads_of(list);
        let outcome = self.run_action(visit);
        // An op that needs room comes again, and counts then.
        if let Some(hash) = self.estimator.followed(list, op.key.as_bytes())
            && !matches!(outcome, Outcome::NeedsRoom { .. })
        {
            self.follow(visit, hash, reads_before);
        }
        if op.lock.is_some() && outcome.is_written() && !op.action.is_a_copy() {
            self.locks.release(visit);
        }
        outcome
    }

    #[inline(always)]
    fn run_action(&mut self, visit: &Visit) -> Outcome {
        let &Visit { op, room, now, .. } = visit;
        if !visit.meets(op.action.condition()) {
            let outcome = self.condition_failed(visit);
            self.note_declined_store(visit);
            return outcome;
        }
        match &op.action {
            Action::Get { room: asked, counts_miss, .. } => {
                let outcome = self.get(visit, asked.map_or(room, at_least_large));
                if *counts_miss && visit.value().is_none() {
                    self.note_miss(visit);
                }
                outcome
            }
            Action::Describe => self.describe(visit),
            Action::GetAndDelete | Action::GetAndExpire { .. } | Action::Increment { .. }
                if visit.has_collection() =>
            {
                Outcome::WrongKind
            }
            Action::GetAndDelete => self.get_and_delete(visit),
            Action::GetAndExpire { terms } => self.get_and_expire(visit, terms),
            Action::Set { value, terms, keeps_ttl, .. } => {
                let mut stamp = self.new_stamp(visit, terms);
                if let Some(old) = visit.value().filter(|_| *keeps_ttl) {
                    stamp = stamp.lasting_like(old.stamp);
                }
                self.store(visit, Value::Bytes(value), stamp, terms)
            }
            Action::Increment { by, digits, terms, .. } => {
                self.increment(visit, *by, *digits, terms)
            }
            Action::Expire { terms, .. } => self.expire(visit, terms),
            Action::Query(query) => self.query(visit, query),
            Action::Edit(edit) => self.edit(visit, edit),
            Action::Lock(lock) => self.lock(visit, *lock),
            Action::Renew => self.locks.renew(visit),
            Action::Release => {
                self.locks.release(visit);
                Outcome::Done
            }
            Action::Exists => visit.value().map_or(Outcome::Miss, |_| Outcome::Done),
            Action::Delete { .. } => {
                let timestamp = self.tags.next(now);
                self.note_delete(visit);
                self.remove(visit, timestamp)
            }
            Action::MarkUsed => {
                visit.found.inspect(|found| self.lru.promote(found.handle));
                Outcome::Done
            }
            Action::AskToLoad { term } => match visit.shown() {
                Some(found) if found.stamp.is_fresh(now.ms) => {
                    self.read(visit, found, at_least_large(0))
                }
                _ => self.permits.ask(visit, Permit(self.tags.next(now).0), *term),
            },
            Action::Fill { permit, .. } | Action::GiveUpLoad { permit }
                if !self.permits.redeem(op, *permit, now.ms) =>
            {
                Outcome::ConditionFailed
            }
            Action::Fill { content, terms, .. } => {
                let mut stamp = self.new_stamp(visit, terms);
                stamp.is_absence = *content == Content::Absence;
                let value = op.action.value().cloned().unwrap_or_default();
                self.store(visit, Value::Bytes(&value), stamp, terms)
            }
            Action::GiveUpLoad { .. } => Outcome::Done,
            Action::Fetch { room } => {
                let entry =
                    match visit.value().map(|found| self.read(visit, found, at_least_large(*room)))
                    {
                        Some(Outcome::Found(entry)) => Some(entry),
                        _ => None,
                    };
                Outcome::Fetched { entry, timestamp: self.tags.next(now) }
            }
            Action::PutCopy(replica) => self.put_copy(visit, replica),
            Action::EditCopy(copy) => self.edit_copy(visit, copy),
            Action::DropCopy { timestamp } => self.drop_copy(visit, *timestamp),
        }
    }

    /// An update that has lost learns what to start over from.
    fn condition_failed(&mut self, visit: &Visit) -> Outcome {
        let is_an_update = matches!(visit.op.action.condition(), Condition::Unchanged(_));
        // A client that has a tag or asks for a string knows of no collections.
        let is_of_strings =
            matches!(visit.op.action.condition(), Condition::AString | Condition::Matches(_));
        let Some(found) = visit.value().filter(|_| !(is_of_strings && visit.has_collection()))
        else {
            return self.no_value(visit);
        };
        let is_told = is_an_update && visit.level >= Level::OneTrip;
        match is_told.then(|| self.read(visit, found, visit.room)) {
            Some(Outcome::Found(entry)) => Outcome::Changed(entry),
            _ => Outcome::ConditionFailed,
        }
    }

    fn get_and_delete(&mut self, visit: &Visit) -> Outcome {
        let (read, timestamp) = (self.get_fresh(visit), self.tags.next(visit.now));
        self.note_delete(visit);
        match read {
            Outcome::Found(entry) => {
                self.remove(visit, timestamp);
                Outcome::Taken { entry, timestamp }
            }
            Outcome::Miss => self.remove(visit, timestamp),
            refusal => refusal,
        }
    }

    fn get_and_expire(&mut self, visit: &Visit, terms: &Terms) -> Outcome {
        let entry = match self.get_fresh(visit) {
            Outcome::Found(entry) => entry,
            Outcome::Miss => {
                self.note_miss(visit);
                return self.no_value(visit);
            }
            refusal => return refusal,
        };
        match self.expire(visit, terms) {
            // Its version is the last reading of the clock.
            Outcome::Retimed { ttl, .. } => {
                Outcome::Found(Entry { ttl, version: self.tags.latest(), ..entry })
            }
            refusal => refusal,
        }
    }

    fn get_fresh(&mut self, visit: &Visit) -> Outcome {
        self.get(&Visit { found: visit.value(), ..*visit }, visit.room)
    }

    fn get(&mut self, visit: &Visit, room: u64) -> Outcome {
        // A client without a router knows nothing of grace.
        let found = if visit.via == Via::Client { visit.value() } else { visit.shown() };
        let outcome = found.map_or(Outcome::Miss, |found| self.read(visit, found, room));
        self.count_read(visit, &outcome);
        outcome
    }

    #[inline]
    pub(super) fn count_read(&mut self, visit: &Visit, outcome: &Outcome) {
        let counts = &mut self.groups[visit.list].counts;
        count_as_hit_or_miss(outcome, &mut counts.hits, &mut counts.misses);
    }

    /// Counts a further client of a read that has come to `outcome`.
    pub fn count_shared_read(&mut self, group: &GroupName, outcome: &Outcome) {
        if let Some(list) = self.groups.find(group) {
            let counts = &mut self.groups[list].counts;
            count_as_hit_or_miss(outcome, &mut counts.shared_hits, &mut counts.shared_misses);
        }
    }

    /// Counts as a read, and as a use of the entry.
    fn describe(&mut self, visit: &Visit) -> Outcome {
        let counts = &mut self.groups[visit.list].counts;
        let Some(Found { handle, stamp }) = visit.value() else {
            counts.misses += 1;
            return Outcome::Miss;
        };
        counts.hits += 1;
        self.lru.promote(handle);
        let (size, ttl) = (self.lru.peek(handle).size() as u64, stamp.ttl(visit.now.ms));
        let Stamp { tag, version, flags, .. } = stamp;
        Outcome::Described(Description { size, tag, version, ttl, flags })
    }

    fn read(&mut self, visit: &Visit, Found { handle, stamp }: Found, room: u64) -> Outcome {
        self.lru.promote(handle);
        let (entry, is_fresh) = (self.lru.peek(handle), stamp.is_fresh(visit.now.ms));
        let size = entry.size() as u64;
        let value = if stamp.is_absence {
            return if is_fresh { Outcome::KnownAbsent } else { Outcome::Miss };
        } else if stamp.flags.is_collection() && !is_fresh {
            return Outcome::Miss;
        } else if stamp.flags.is_collection() && entry.size() > MAX_PACKED {
            let size = indexed(entry).map_or(size, |table| table.lock().size() as u64);
            match visit.leaves_large_tables() {
                true => Bytes::new(),
                // A busy table will have grown by the time that its reader has found room.
                false if size > room => return Outcome::NeedsRoom { size: size + size / 8 },
                false => whole_value(entry),
            }
        } else if size > room {
            return Outcome::NeedsRoom { size };
        } else {
            entry.to_bytes_in(&mut self.arena)
        };
        let ttl = stamp.ttl(visit.now.ms);
        let Stamp { tag, version, flags, .. } = stamp;
        match is_fresh {
            true => Outcome::Found(Entry { value, tag, version, ttl, flags }),
            false => Outcome::Expired { value, tag, flags, ago: ttl.unwrap_or_default() },
        }
    }

    /// With no entry at all, the router gets an order at which to drop the other owners' copies.
    pub(super) fn no_value(&mut self, visit: &Visit) -> Outcome {
        let wants_timestamp = visit.found.is_none() && visit.level >= Level::Full;
        Outcome::NoValue { timestamp: wants_timestamp.then(|| self.tags.next(visit.now)) }
    }

    /// The stamp of a value that is written now, under a new tag.
    pub(super) fn new_stamp(&mut self, visit: &Visit, terms: &Terms) -> Stamp {
        let tag = Tag(self.tags.next(visit.now).0);
        let mut stamp = Stamp::new(tag, self.generation, visit.via).lasting(terms, visit.now.ms);
        stamp.flags = terms.flags;
        stamp
    }

    pub(super) fn store(
        &mut self,
        visit: &Visit,
        value: Value,
        stamp: Stamp,
        terms: &Terms,
    ) -> Outcome {
        if visit.via != Via::Client {
            self.set_budget(visit.list, terms.budget);
        }
        let table = index_of_whole(visit, value, stamp.flags.kind, self.settings.max_value);
        let value = table.as_ref().map_or(value, Value::Structure);
        match self.groups[visit.list].rules {
            None => self.insert(visit, value, stamp, false),
            Some(_) => self.store_by_rules(visit, value, stamp),
        }
    }

    fn increment(&mut self, visit: &Visit, by: i64, digits: Digits, terms: &Terms) -> Outcome {
        let old = visit
            .value()
            .map_or(Some(0), |found| parse_counter(self.lru.peek(found.handle).value(), digits));
        let Some(old) = old else { return Outcome::NotANumber };
        let Some(sum) = old.checked_add(by) else { return Outcome::Overflow };
        let mut stamp = self.new_stamp(visit, terms);
        if let Some(Found { stamp: old, .. }) = visit.value() {
            stamp = stamp.lasting_like(old);
            // A router of the basic level would give the other owners a copy without the flags.
            stamp.flags = if visit.level >= Level::Full { old.flags } else { Flags::NONE };
        }
        match self.store(visit, Value::Bytes(&sum.to_string().into()), stamp, terms) {
            Outcome::Stored { tag, ttl } => Outcome::Counted { sum, tag, ttl, flags: stamp.flags },
            refusal => refusal,
        }
    }

    fn expire(&mut self, visit: &Visit, terms: &Terms) -> Outcome {
        let Some(Found { handle, stamp: old }) = visit.value() else { return self.no_value(visit) };
        let mut stamp = old.lasting(terms, visit.now.ms);
        (stamp.version, stamp.generation, stamp.via) =
            (self.tags.next(visit.now), self.generation, visit.via);
        let entry = self.lru.peek(handle);
        let (bytes, structure) = (entry.to_bytes(), entry.structure().cloned());
        let size = indexed(entry).map_or(bytes.len(), |table| table.lock().size());
        let value = structure.as_ref().map_or(Value::Bytes(&bytes), Value::Structure);
        // Stored anew, since its stamp may have changed in size.
        match self.store(visit, value, stamp, terms) {
            // The other owners can then be sent the change, and need not be sent the table.
            Outcome::Stored { ttl, .. }
                if old.flags.is_collection() && visit.level >= Level::Tables =>
            {
                let entry = stamp.entry_with(Bytes::new(), ttl);
                Outcome::Edited(Edited { entry, base: old.version, size: size as u32 })
            }
            Outcome::Stored { tag, ttl } => Outcome::Retimed { tag, ttl },
            refusal => refusal,
        }
    }

    pub(super) fn remove(&mut self, visit: &Visit, timestamp: Timestamp) -> Outcome {
        if let Some(found) = visit.found {
            let used = self.lru.used();
            self.lru.remove(found.handle);
            self.turnover += used - self.lru.used();
        }
        self.tombstones.add(visit.op.fingerprint(), timestamp);
        self.permits.cancel(visit.op);
        Outcome::Removed { timestamp, had_value: Some(visit.value().is_some()) }
    }
}

#[inline]
fn count_as_hit_or_miss(outcome: &Outcome, hits: &mut u64, misses: &mut u64) {
    match outcome {
        Outcome::Found(_) | Outcome::Expired { .. } => *hits += 1,
        // The read is counted when the router asks again.
        Outcome::NeedsRoom { .. } | Outcome::Locked => {}
        _ => *misses += 1,
    }
}

/// A value that is not large needs no room.
pub fn at_least_large(room: u64) -> u64 {
    room.max(LARGE_VALUE as u64)
}

fn parse_counter(value: &[u8], digits: Digits) -> Option<i64> {
    if value.len() > MAX_DIGITS {
        return None;
    }
    let is_canonical = matches!(value, [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    str::from_utf8(value).ok()?.parse().ok().filter(|_| is_canonical || digits == Digits::Loose)
}
