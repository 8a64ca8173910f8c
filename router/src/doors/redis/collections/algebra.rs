//! `SUNION`, `SINTER` and `SDIFF`. The sets may be on different nodes, so the router reads each set
//! whole and combines them itself.

use super::form::list_reply;
use super::list::{Layout, MemberList};
use crate::doors::redis::reply::{Answer, Reply};
use ahash::AHashSet;
use bytes::Bytes;
use ringcache_common::budget::{Budget, OverBudget};
use ringcache_common::table::Member;

/// The most memory that one member's name takes in a hash set, besides the name's own bytes.
const MEMBER_BYTES: u64 = 40;

#[derive(Clone, Copy, PartialEq)]
pub enum SetOperation {
    Union,
    Intersection,
    /// The members of the first set that are in none of the others.
    Difference,
}

impl SetOperation {
    /// Returns the command's reply, given the reply of `SMEMBERS` for each of its keys. Fails if
    /// the work does not fit in the budget.
    pub fn answer(self, replies: &[Reply], budget: &Budget) -> Answer {
        let sets = replies.iter().filter_map(|reply| match reply {
            Reply::Members(set) => Some(set),
            _ => None,
        });
        list_reply(self.combine(sets.collect(), budget)?, Layout::SET, budget)
    }

    /// Returns the union, intersection or difference of `sets`, as a packed list that is charged to
    /// `budget`.
    pub fn combine(self, mut sets: Vec<&MemberList>, budget: &Budget) -> Result<Bytes, OverBudget> {
        if self == Self::Intersection {
            sets.sort_by_key(|set| set.len());
        }
        // The result starts from the members of the `starting` sets, and the `others` only remove
        // members from it.
        let starting_count = if self == Self::Union { sets.len() } else { sets.len().min(1) };
        let (starting, others) = sets.split_at(starting_count);
        let most_members = starting.iter().map(|set| set.len()).sum::<usize>();
        let mut scratch_reservation = budget.charge(0);
        // An intersection has two hash sets at a time: the old result and the new one.
        scratch_reservation.grow_by(2 * MEMBER_BYTES * most_members as u64)?;

        let mut names = AHashSet::with_capacity(most_members);
        names.extend(starting.iter().flat_map(|set| set.members()).map(|member| member.name));
        for set in others {
            let names_in_set = set.members().map(|member| member.name);
            if self == Self::Intersection {
                names = names_in_set.filter(|name| names.remove(name)).collect();
            } else {
                for name in names_in_set {
                    names.remove(name);
                }
            }
        }
        let size = names.iter().map(|name| Member::named(name).size()).sum();
        let reservation = budget.reserve(size as u64)?;
        let mut packed = Vec::with_capacity(size);
        for name in names {
            Member::named(name).write(&mut packed);
        }
        drop(scratch_reservation);
        Ok(reservation.attach(packed))
    }
}
