//! Copies arrive in any order. Each applies only if nothing later has been here.

use super::ops::Visit;
use super::stamp::{Stamp, Via};
use super::tombstones::Deleted;
use super::{Found, Store};
use bytes::Bytes;
use ringcache_common::ids::Order;
use ringcache_common::link::{Content, Outcome, Replica};

impl Store {
    pub(super) fn put_copy(&mut self, visit: &Visit, replica: &Replica) -> Outcome {
        let Replica { content, tag, version, order, terms } = replica;
        self.tags.observe(*order, visit.now);
        let reason_not_to = match visit.found {
            Some(found) => {
                let is_here_already = found.stamp.version == *version;
                self.later_entry(found, *order).or(is_here_already.then_some(Outcome::Done))
            }
            None => self.later_removal(visit, *order),
        };
        if let Some(outcome) = reason_not_to {
            return outcome;
        }
        let mut stamp = Stamp::new(*tag, self.generation, Via::Copy).lasting(terms, visit.now.ms);
        (stamp.version, stamp.flags) = (*version, terms.flags);
        stamp.is_absence = *content == Content::Absence;
        self.store(visit, visit.op.action.value().unwrap_or(&Bytes::new()), stamp, terms)
    }

    pub(super) fn drop_copy(&mut self, visit: &Visit, order: Order) -> Outcome {
        self.tags.observe(order, visit.now);
        let reason_not_to = visit.found.and_then(|found| self.later_entry(found, order));
        reason_not_to.unwrap_or_else(|| self.remove(visit, order))
    }

    /// The answer to a copy as of `order`, if the entry here is later.
    fn later_entry(&self, Found { stamp, .. }: Found, order: Order) -> Option<Outcome> {
        if stamp.version <= order {
            return None;
        }
        Some(if stamp.via == Via::Router { Outcome::Overtaken } else { Outcome::Superseded })
    }

    /// The answer to a copy as of `order`, if a later entry may have been here and gone. Storing
    /// the copy would then bring an old value back.
    fn later_removal(&self, visit: &Visit, order: Order) -> Option<Outcome> {
        let later_one_departed = self.groups[visit.list].departed > order;
        match self.tombstones.deleted_after(visit.op.fingerprint(), order) {
            Deleted::Yes => Some(Outcome::Superseded),
            Deleted::Perhaps => Some(Outcome::Unsure),
            Deleted::No => later_one_departed.then_some(Outcome::Unsure),
        }
    }
}
