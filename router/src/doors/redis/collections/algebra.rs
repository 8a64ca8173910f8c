//! `SUNION`, `SINTER` and `SDIFF`. The router reads each set whole, and combines them.

use super::form::list;
use super::list::{Layout, MemberList};
use crate::doors::redis::reply::{Answer, Reply};
use ahash::AHashSet;
use bytes::Bytes;
use ringcache_common::budget::{Budget, OverBudget};
use ringcache_common::table::Member;

/// The most that a member takes in a hash set of names.
const MEMBER_BYTES: u64 = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum Algebra {
    Union,
    Intersection,
    Difference,
}

impl Algebra {
    /// Combines the replies of `SMEMBERS` for each key, if there is room for that.
    pub fn of(self, replies: &[Reply], budget: &Budget) -> Answer {
        let sets = replies.iter().filter_map(|reply| match reply {
            Reply::Members(set) => Some(set),
            _ => None,
        });
        list(self.combine(sets.collect(), budget)?, Layout::SET, budget)
    }

    /// The names that `sets` come to, as a packed list.
    pub fn combine(self, mut sets: Vec<&MemberList>, budget: &Budget) -> Result<Bytes, OverBudget> {
        if self == Self::Intersection {
            sets.sort_by_key(|set| set.len());
        }
        let (starting, others) =
            sets.split_at(if self == Self::Union { sets.len() } else { 1 }.min(sets.len()));
        let (most, mut held) =
            (starting.iter().map(|set| set.len()).sum::<usize>(), budget.charge(0));
        // An intersection has two tables at a time.
        held.grow_by(2 * MEMBER_BYTES * most as u64)?;

        let mut names = AHashSet::with_capacity(most);
        names.extend(starting.iter().flat_map(|set| set.members()).map(|member| member.name));
        for set in others {
            let in_both = set.members().map(|member| member.name).filter(|name| names.remove(name));
            match self {
                Self::Intersection => names = in_both.collect(),
                Self::Union | Self::Difference => in_both.for_each(drop),
            }
        }
        let size = names.iter().map(|name| Member::named(name).size()).sum();
        let (room, mut packed) = (budget.reserve(size as u64)?, Vec::with_capacity(size));
        names.into_iter().for_each(|name| Member::named(name).write(&mut packed));
        drop(held);
        Ok(room.attach(packed))
    }
}
