//! A *table* is a collection of *members*, each with a name and a value. Hashes, sets and sorted
//! sets are all tables.
//!
//! A [`Step`] is one operation on a table. A node runs steps on the tables that it stores, and a
//! router runs the same steps on a small table that it has fetched. Nothing here knows Redis: a
//! score is just a value whose bytes sort like the number. A member's *rank* is its position in the
//! table, counted from 0.
//!
//! | module | job |
//! |---|---|
//! | `packed` | a table as one run of bytes: how a small one is stored, and how any travels |
//! | `large` | a table with an index, for when it is too large to search from end to end |
//! | `sorted` | the sorted list of records of which such an index is made |
//! | `step` | what can be asked of a table |
//! | `results` | the results of steps, and their encoding |
//! | `run` | what each step does |
//! | `undo` | takes the changes of steps back |

mod large;
mod packed;
mod results;
mod run;
mod sorted;
mod step;
#[cfg(test)]
mod tests;
mod undo;

pub use large::MAX_IN_ORDER;
pub use packed::{Member, Members, pack};
pub use results::{Results, StepResult};
pub use step::{Put, RankOf, Ranks, Sample, Scan, Step, Target, Values};
pub use undo::Undo;

use bytes::Bytes;
use large::Large;
use packed::FORMAT;
use std::ops::Range;

/// A table of up to this many bytes stays packed, and is searched from end to end. A larger table
/// gets an index.
pub const MAX_PACKED: usize = 4096;

/// The order in which a table gives its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sorting {
    /// The order in which the members were added, as long as there are at most [`MAX_IN_ORDER`].
    AsAdded,
    /// No particular order.
    Any,
    /// By value, and members with equal values by name.
    ByValue,
}

/// A table of members.
///
/// Two tables that were opened from the same bytes give the same results for the same steps. That
/// lets each owner of a key edit its own copy of a table, and still end up with the same members.
#[derive(Clone)]
pub struct Table {
    sorting: Sorting,
    form: Form,
}

/// How a table is represented in memory.
#[derive(Clone)]
enum Form {
    /// The table as one run of bytes, which starts with [`FORMAT`].
    Packed(Bytes),
    /// The table with an index.
    Large(Box<Large>),
}

impl Table {
    /// Creates a table with no members.
    pub fn new(sorting: Sorting) -> Self {
        Self { sorting, form: Form::Packed(Bytes::from_static(&[FORMAT])) }
    }

    /// Opens a table from its packed bytes, and indexes it if it is over [`MAX_PACKED`].
    ///
    /// Returns `None` if the bytes are of an unknown format, or are a large table that is damaged.
    /// A small table is not checked, and seems to end at its first damaged member.
    pub fn open(sorting: Sorting, packed: Bytes) -> Option<Self> {
        let [FORMAT, members @ ..] = &packed[..] else { return None };
        let form = match packed.len() {
            ..=MAX_PACKED => Form::Packed(packed),
            _ => Form::Large(Box::new(Large::of(sorting, members)?)),
        };
        Some(Self { sorting, form })
    }

    /// Returns the table as one run of bytes. For a large table, this copies every member.
    pub fn to_packed(&self) -> Bytes {
        if let Form::Packed(packed) = &self.form {
            return packed.clone();
        }
        let mut packed = Vec::with_capacity(self.size());
        packed.push(FORMAT);
        self.visit_all(|member| member.write(&mut packed));
        packed.into()
    }

    /// Returns the length in bytes of what [`Self::to_packed`] would return.
    pub fn size(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => 1 + large.member_bytes(),
        }
    }

    /// Returns the bytes of memory that the table takes, or slightly more.
    pub fn memory(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.memory(),
        }
    }

    /// Returns the number of members.
    pub fn len(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => members_of(packed).count(),
            Form::Large(large) => large.len(),
        }
    }

    /// Returns whether the table has no members.
    pub fn is_empty(&self) -> bool {
        // Only the format byte is left.
        self.size() == 1
    }

    /// Returns the value of the member called `name`, or `None` if there is no such member.
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        match &self.form {
            Form::Packed(packed) => packed::find(packed, name).map(|(_, value)| value),
            Form::Large(large) => large.get(name),
        }
    }

    /// Calls `visit` with every member, in the order of the table's [`Sorting`].
    fn visit_all(&self, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => members_of(packed).for_each(visit),
            Form::Large(large) => large.visit_all(visit),
        }
    }

    /// Calls `visit` with the members that have these ranks, from the highest rank down if
    /// `is_reversed`. Unless the table is sorted by value, a rank is just a member's position in
    /// memory.
    fn visit_ranks(&self, ranks: Range<usize>, is_reversed: bool, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => {
                let members = members_of(packed).skip(ranks.start).take(ranks.len());
                if is_reversed {
                    Vec::from_iter(members).into_iter().rev().for_each(visit);
                } else {
                    members.for_each(visit);
                }
            }
            Form::Large(large) if is_reversed => large.with_ranks(ranks).rev().for_each(visit),
            Form::Large(large) => large.with_ranks(ranks).for_each(visit),
        }
    }

    /// Calls `visit` with the member at each of `ranks`, which may come in any order and may
    /// repeat. The table is walked once, however many ranks there are.
    fn visit_each_rank(&self, ranks: impl Iterator<Item = usize>, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => {
                let members = Vec::from_iter(members_of(packed));
                ranks.filter_map(|rank| members.get(rank).copied()).for_each(visit);
            }
            Form::Large(large) => large.with_each_rank(ranks).for_each(visit),
        }
    }

    /// Returns how many members sort before `bound`. The table must be sorted by value.
    fn count_before(&self, bound: Member) -> usize {
        match &self.form {
            Form::Packed(packed) => members_of(packed).take_while(|member| *member < bound).count(),
            Form::Large(large) => large.count_before(bound),
        }
    }

    /// Adds `member`, or replaces the value of the member with its name, if `approve` returns
    /// `true`. `approve` is given the member's present value, or `None` if the member is new.
    fn set(
        &mut self,
        member: Member,
        undo: &mut Undo,
        approve: impl FnOnce(Option<&[u8]>) -> bool,
    ) {
        let packed = match &mut self.form {
            Form::Packed(packed) => packed,
            Form::Large(large) => {
                return large.set(member, None, |old| {
                    let is_approved = approve(old.map(|old| old.value));
                    if is_approved {
                        undo.note_member(member.name, old);
                    }
                    is_approved
                });
            }
        };
        let (old_range, old_value) = packed::find(packed, member.name).unzip();
        if !approve(old_value) {
            return;
        }
        let new = packed::with_member(packed, old_range, member, self.sorting);
        // Opening fails only if a damaged table has grown large enough to be indexed. The table
        // then stays as it is.
        if let Some(table) = Self::open(self.sorting, new.into()) {
            undo.note_replaced(std::mem::replace(self, table).form);
        }
    }

    /// Removes the member called `name`. Returns whether there was such a member.
    fn remove(&mut self, name: &[u8], undo: &mut Undo) -> bool {
        match &mut self.form {
            Form::Large(large) => large.remove(name, |old| undo.note_member(name, Some(old))),
            Form::Packed(packed) => {
                let Some((range, _)) = packed::find(packed, name) else { return false };
                let rest = packed::without_member(packed, range).into();
                undo.note_replaced(Form::Packed(std::mem::replace(packed, rest)));
                true
            }
        }
    }
}

/// Returns the members of a packed table, which follow its format byte.
fn members_of(packed: &[u8]) -> Members<'_> {
    Members::of(&packed[1..])
}
