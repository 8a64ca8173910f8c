//! What each op does.

use super::stamp::{Stamp, Via};
use super::{Found, Store};
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::ids::{Order, Permit, Tag};
use ringcache_common::link::{Action, Condition, Content, Entry, LARGE_VALUE, Op, Outcome, Terms};
use ringcache_common::lru::ListId;

/// The most digits, signs and leading zeros in a counter.
const MAX_DIGITS: usize = 32;

/// An op that is being run, and what is under its key.
#[derive(Clone, Copy)]
pub(super) struct Visit<'a> {
    pub op: &'a Op,
    pub via: Via,
    pub now: Now,
    pub list: ListId,
    /// The entry, even if it has expired or only records an absence.
    pub found: Option<Found>,
}

impl Visit<'_> {
    /// The entry, if it is a fresh value.
    fn value(&self) -> Option<Found> {
        self.found.filter(|found| found.stamp.is_value(self.now.ms))
    }

    fn meets(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Always => true,
            Condition::Absent => self.value().is_none(),
            Condition::Present => self.value().is_some(),
            Condition::Matches(tags) => {
                self.value().is_some_and(|found| tags.contains(&found.stamp.tag))
            }
        }
    }
}

impl Store {
    pub fn run(&mut self, op: &Op, via: Via, now: Now) -> Outcome {
        let Some(list) = self.group(&op.group) else { return Outcome::Unsupported };
        let visit = &Visit { op, via, now, list, found: self.find(list, op.key.as_bytes(), now) };
        if !visit.meets(op.action.condition()) {
            return Outcome::ConditionFailed;
        }
        match &op.action {
            Action::Get { room } => self.get(visit, *room),
            Action::Set { value, terms, .. } => self.set(visit, Some(value), terms),
            Action::Increment { by, terms, .. } => self.increment(visit, *by, terms),
            Action::Delete { .. } => {
                let order = self.tags.next(now);
                self.remove(visit, order)
            }
            Action::MarkUsed => {
                visit.found.inspect(|found| self.lru.promote(found.handle));
                Outcome::Done
            }
            Action::AskToLoad { term } => match visit.found {
                Some(found) if found.stamp.is_fresh(now.ms) => self.read(found, None, now),
                _ => self.permits.ask(op, Permit(self.tags.next(now).0), *term, now.ms),
            },
            Action::Fill { permit, .. } | Action::GiveUpLoad { permit }
                if !self.permits.redeem(op, *permit) =>
            {
                Outcome::ConditionFailed
            }
            Action::Fill { content: Content::Value(value), terms, .. } => {
                self.set(visit, Some(value), terms)
            }
            Action::Fill { content: Content::Absence, terms, .. } => self.set(visit, None, terms),
            Action::GiveUpLoad { .. } => Outcome::Done,
            Action::Fetch { room } => {
                let entry = match visit.value().map(|found| self.read(found, Some(*room), now)) {
                    Some(Outcome::Found(entry)) => Some(entry),
                    _ => None,
                };
                Outcome::Fetched { entry, order: self.tags.next(now) }
            }
            Action::PutCopy(replica) => self.put_copy(visit, replica),
            Action::DropCopy { order } => self.drop_copy(visit, *order),
        }
    }

    fn get(&mut self, visit: &Visit, room: Option<u64>) -> Outcome {
        // A client without a router knows nothing of grace.
        let found = if visit.via == Via::Client { visit.value() } else { visit.found };
        let outcome = found.map_or(Outcome::Miss, |found| self.read(found, room, visit.now));
        let counts = &mut self.groups[visit.list].counts;
        match outcome {
            Outcome::Found(_) | Outcome::Expired { .. } => counts.hits += 1,
            // It is counted when the router asks again.
            Outcome::NeedsRoom { .. } => {}
            _ => counts.misses += 1,
        }
        outcome
    }

    fn read(&mut self, Found { handle, stamp }: Found, room: Option<u64>, now: Now) -> Outcome {
        self.lru.promote(handle);
        let (entry, is_fresh) = (self.lru.peek(handle), stamp.is_fresh(now.ms));
        let size = entry.value().len() as u64;
        if stamp.is_absence {
            return if is_fresh { Outcome::KnownAbsent } else { Outcome::Miss };
        } else if size > room.unwrap_or(0).max(LARGE_VALUE as u64) {
            return Outcome::NeedsRoom { size };
        }
        let (value, tag, ttl) = (entry.to_bytes_in(&mut self.arena), stamp.tag, stamp.ttl(now.ms));
        match is_fresh {
            true => Outcome::Found(Entry { value, tag, ttl }),
            false => Outcome::Expired { value, tag, ago: ttl.unwrap_or_default() },
        }
    }

    /// Stores a value, or with `None` the fact that the origin has none, under a new tag.
    fn set(&mut self, visit: &Visit, value: Option<&Bytes>, terms: &Terms) -> Outcome {
        let tag = Tag(self.tags.next(visit.now).0);
        let mut stamp = Stamp::new(tag, self.generation, visit.via).lasting(terms, visit.now.ms);
        stamp.is_absence = value.is_none();
        self.store(visit, value.unwrap_or(&Bytes::new()), stamp, terms)
    }

    pub(super) fn store(
        &mut self,
        visit: &Visit,
        value: &Bytes,
        stamp: Stamp,
        terms: &Terms,
    ) -> Outcome {
        if visit.via != Via::Client {
            self.set_budget(visit.list, terms.budget);
        }
        self.insert(visit.list, visit.op, value, stamp, visit.now)
    }

    fn increment(&mut self, visit: &Visit, by: i64, terms: &Terms) -> Outcome {
        let (sum, stored) = match visit.value() {
            None => (by, self.set(visit, Some(&by.to_string().into()), terms)),
            Some(Found { handle, mut stamp }) => {
                let Some(old) = parse_counter(self.lru.peek(handle).value()) else {
                    return Outcome::NotANumber;
                };
                let Some(sum) = old.checked_add(by) else { return Outcome::Overflow };
                stamp.tag = Tag(self.tags.next(visit.now).0);
                (stamp.generation, stamp.via) = (self.generation, visit.via);
                (sum, self.store(visit, &sum.to_string().into(), stamp, terms))
            }
        };
        match stored {
            Outcome::Stored { tag, ttl } => Outcome::Counted { sum, tag, ttl },
            refusal => refusal,
        }
    }

    pub(super) fn remove(&mut self, visit: &Visit, order: Order) -> Outcome {
        if let Some(found) = visit.found {
            let used = self.lru.used();
            self.lru.remove(found.handle);
            self.turnover += used - self.lru.used();
        }
        self.tombstones.add(visit.op.fingerprint(), order);
        self.permits.cancel(visit.op);
        Outcome::Removed { order }
    }
}

fn parse_counter(value: &[u8]) -> Option<i64> {
    if value.len() > MAX_DIGITS {
        return None;
    }
    str::from_utf8(value).ok()?.parse().ok()
}
