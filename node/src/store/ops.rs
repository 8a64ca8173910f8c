//! What each op does.

use super::stamp::{Stamp, Via};
use super::{Now, Store};
use bytes::Bytes;
use ringcache_common::key::{MAX_KEY, fingerprint};
use ringcache_common::lru::{Handle, ListId};
use ringcache_common::wire::{Code, Condition, Kind, LARGE_VALUE, MAX_GROUP_NAME, Op, Outcome};

type Found = Option<(Handle, Stamp)>;

impl Store {
    pub fn run(&mut self, op: &Op, via: Via, now: Now) -> Outcome {
        let is_valid = (1..=MAX_KEY).contains(&op.key.len()) && op.group.len() <= MAX_GROUP_NAME;
        let (true, Ok(kind), Ok(condition)) =
            (is_valid, Kind::try_from(op.kind), Condition::try_from(op.condition))
        else {
            return Code::Unsupported.into();
        };
        let Some(group) = self.group(&op.group) else { return Code::Unsupported.into() };
        let found = self.find(group, &op.key, now);
        let value = found.filter(|(_, stamp)| stamp.is_value(now.ms));
        let holds = match condition {
            Condition::Always => true,
            Condition::Absent => value.is_none(),
            Condition::Present => value.is_some(),
            Condition::Matches => value.is_some_and(|(_, stamp)| op.tags.contains(&stamp.tag)),
        };
        match kind {
            _ if !holds => Code::Failed.into(),
            // A client without a router knows nothing of grace.
            Kind::Get if via == Via::Client => self.get(group, op, value, now),
            Kind::Get => self.get(group, op, found, now),
            Kind::Set => self.set(group, op, &op.value, via, now),
            Kind::Incr => self.increment(group, op, value, via, now),
            Kind::Delete => {
                let order = self.tags.next(now);
                self.remove(op, found, order)
            }
            Kind::Touch => {
                found.inspect(|(handle, _)| self.lru.promote(*handle));
                Code::Ok.into()
            }
            Kind::Lease if found.is_some_and(|(_, stamp)| stamp.is_fresh(now.ms)) => {
                self.read(op, found, now)
            }
            Kind::Lease => {
                let ticket = self.tags.next(now);
                self.leases.ask(op, ticket, now.ms)
            }
            Kind::Fill | Kind::Release if !self.leases.redeem(op) => Code::Failed.into(),
            Kind::Fill => self.set(group, op, &op.value, via, now),
            Kind::Release => Code::Ok.into(),
            Kind::Fetch => Outcome { order: self.tags.next(now), ..self.read(op, value, now) },
            Kind::Put | Kind::Drop => self.copy(group, op, found, now),
        }
    }

    fn get(&mut self, group: ListId, op: &Op, found: Found, now: Now) -> Outcome {
        let outcome = self.read(op, found, now);
        let counts = &mut self.groups[group].counts;
        match outcome.code() {
            Code::Ok | Code::Stale => counts.hits += 1,
            Code::Large => {}
            _ => counts.misses += 1,
        }
        outcome
    }

    fn read(&mut self, op: &Op, found: Found, now: Now) -> Outcome {
        let Some((handle, stamp)) = found else { return Code::Miss.into() };
        let lru = &mut self.lru;
        lru.promote(handle);
        let entry = lru.peek(handle);
        let size = entry.value().len() as u64;
        let code = match (stamp.negative, stamp.is_fresh(now.ms)) {
            (true, true) => return Code::Negative.into(),
            (true, false) => return Code::Miss.into(),
            _ if size > op.limit.max(LARGE_VALUE as u64) => {
                return Outcome { size, ..Code::Large.into() };
            }
            (false, true) => Code::Ok,
            (false, false) => Code::Stale,
        };
        Outcome {
            value: entry.to_bytes_in(&mut self.arena),
            tag: stamp.tag,
            ttl_ms: stamp.ttl_ms(now.ms),
            ..code.into()
        }
    }

    fn set(&mut self, group: ListId, op: &Op, value: &Bytes, via: Via, now: Now) -> Outcome {
        let tag = self.tags.next(now);
        let stamp = self.stamp(op, tag, via, now);
        self.insert(group, op, value, stamp, now)
    }

    fn stamp(&self, op: &Op, tag: u64, via: Via, now: Now) -> Stamp {
        let mut stamp =
            Stamp::new(tag, self.generation, via).lasting(op.ttl_ms, op.grace_ms, now.ms);
        stamp.negative = op.negative;
        stamp
    }

    fn increment(&mut self, group: ListId, op: &Op, found: Found, via: Via, now: Now) -> Outcome {
        let Some((handle, mut stamp)) = found else {
            let value = Bytes::from(op.delta.to_string());
            return Outcome { value: value.clone(), ..self.set(group, op, &value, via, now) };
        };
        let old = self.lru.peek(handle).value();
        let digits =
            Some(old).filter(|old| old.len() <= 32).and_then(|old| str::from_utf8(old).ok());
        let Some(old) = digits.and_then(|digits| digits.parse::<i64>().ok()) else {
            return Code::NotANumber.into();
        };
        let Some(sum) = old.checked_add(op.delta) else { return Code::Overflow.into() };
        (stamp.tag, stamp.generation, stamp.via) = (self.tags.next(now), self.generation, via);
        let value = Bytes::from(sum.to_string());
        Outcome { value: value.clone(), ..self.insert(group, op, &value, stamp, now) }
    }

    fn remove(&mut self, op: &Op, found: Found, order: u64) -> Outcome {
        if let Some((handle, _)) = found {
            let lru = &mut self.lru;
            let used = lru.used();
            lru.remove(handle);
            self.turnover += used - lru.used();
        }
        self.graves.bury(fingerprint(&op.group, &op.key), order);
        self.leases.cancel(op);
        Outcome { order, ..Code::Ok.into() }
    }

    /// Copies arrive in any order. Each applies only if nothing later has been here.
    fn copy(&mut self, group: ListId, op: &Op, found: Found, now: Now) -> Outcome {
        self.tags.observe(op.order, now);
        match found {
            Some((_, stamp)) if stamp.tag > op.order => {
                let was_decided_here =
                    stamp.via == Via::Router && stamp.generation == self.generation;
                return if was_decided_here { Code::Overtaken } else { Code::Superseded }.into();
            }
            _ if op.kind() == Kind::Drop => return self.remove(op, found, op.order),
            Some((_, stamp)) if stamp.tag == op.tag => return Code::Ok.into(),
            Some(_) => {}
            None => match self.graves.deleted_after(fingerprint(&op.group, &op.key), op.order) {
                Some(true) => return Code::Superseded.into(),
                Some(false) if self.groups[group].departed <= op.order => {}
                _ => return Code::Unsure.into(),
            },
        }
        let stamp = self.stamp(op, op.tag, Via::Copy, now);
        self.insert(group, op, &op.value, stamp, now)
    }
}
