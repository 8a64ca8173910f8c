//! A table of members, each with a name and a value. Hashes, sets and sorted sets are all tables.
//!
//! A node runs [`Step`]s on a table where it lies. A router runs the same steps on a small table that
//! it has fetched. Nothing here knows Redis: a score is just a value whose bytes sort like the number.
//!
//! | module | job |
//! |---|---|
//! | `packed` | a table as one run of bytes, which is how a small table is kept and how any table travels |
//! | `large` | a table with an index, for one that is too large to search from end to end |
//! | `sorted` | the sorted list of records behind that index |
//! | `step` | what can be asked of a table |
//! | `results` | the answers |
//! | `run` | what each step does |
//! | `undo` | takes steps back |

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

/// A table of up to so many bytes stays packed, and is searched from end to end.
pub const MAX_PACKED: usize = 4096;

/// The order in which a table gives its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sorting {
    /// The order in which they were added, while there are at most [`MAX_IN_ORDER`].
    AsAdded,
    /// Any order.
    Any,
    /// By value, and members with equal values by name.
    ByValue,
}

/// A table. Two tables that were opened from the same bytes give the same results for the same steps,
/// which is what lets the copies of a table be edited apart.
#[derive(Clone)]
pub struct Table {
    sorting: Sorting,
    form: Form,
}

#[derive(Clone)]
enum Form {
    /// The bytes start with [`FORMAT`].
    Packed(Bytes),
    Large(Box<Large>),
}

impl Table {
    /// A table with no members.
    pub fn new(sorting: Sorting) -> Self {
        Self { sorting, form: Form::Packed(Bytes::from_static(&[FORMAT])) }
    }

    /// Reads a packed table. `None` if the bytes are damaged, or of a later format.
    pub fn open(sorting: Sorting, packed: Bytes) -> Option<Self> {
        let [FORMAT, members @ ..] = &packed[..] else { return None };
        let form = match packed.len() {
            ..=MAX_PACKED => Form::Packed(packed),
            _ => Form::Large(Box::new(Large::of(sorting, members)?)),
        };
        Some(Self { sorting, form })
    }

    /// The table as one run of bytes.
    pub fn to_packed(&self) -> Bytes {
        if let Form::Packed(packed) = &self.form {
            return packed.clone();
        }
        let mut packed = Vec::with_capacity(self.size());
        packed.push(FORMAT);
        self.visit_all(|member| member.write(&mut packed));
        packed.into()
    }

    /// The length of [`Self::to_packed`].
    pub fn size(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => 1 + large.member_bytes(),
        }
    }

    /// The bytes of memory that the table takes, or a little more.
    pub fn memory(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => packed.len(),
            Form::Large(large) => large.memory(),
        }
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        match &self.form {
            Form::Packed(packed) => members_of(packed).count(),
            Form::Large(large) => large.len(),
        }
    }

    /// Whether there is no member.
    pub fn is_empty(&self) -> bool {
        self.size() == 1
    }

    /// The value of the member called `name`.
    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        match &self.form {
            Form::Packed(packed) => packed::find(packed, name).map(|(_, value)| value),
            Form::Large(large) => large.get(name),
        }
    }

    /// Shows `visit` every member, in the order of the table's [`Sorting`].
    pub fn visit_all(&self, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => members_of(packed).for_each(visit),
            Form::Large(large) => large.visit_all(visit),
        }
    }

    /// Shows `visit` the members with these ranks. Unless the table is sorted by value, a rank is
    /// just a member's position in memory.
    fn visit_ranks(&self, ranks: Range<usize>, is_reversed: bool, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => {
                let members = members_of(packed).skip(ranks.start).take(ranks.len());
                match is_reversed {
                    true => Vec::from_iter(members).into_iter().rev().for_each(visit),
                    false => members.for_each(visit),
                }
            }
            Form::Large(large) if is_reversed => large.with_ranks(ranks).rev().for_each(visit),
            Form::Large(large) => large.with_ranks(ranks).for_each(visit),
        }
    }

    /// Shows `visit` the member with each of these ranks, after one walk of the table.
    fn visit_each_rank(&self, ranks: impl Iterator<Item = usize>, visit: impl FnMut(Member)) {
        match &self.form {
            Form::Packed(packed) => {
                let members = Vec::from_iter(members_of(packed));
                ranks.filter_map(|rank| members.get(rank).copied()).for_each(visit);
            }
            Form::Large(large) => large.with_each_rank(ranks).for_each(visit),
        }
    }

    /// How many members sort before `bound`, in a table that is sorted by value.
    fn count_before(&self, bound: Member) -> usize {
        match &self.form {
            Form::Packed(packed) => members_of(packed).take_while(|member| *member < bound).count(),
            Form::Large(large) => large.count_before(bound),
        }
    }

    /// Adds a member or gives it a new value, if `approve` says so. That is shown the present value.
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
        let new = packed::with(packed, old_range, member, self.sorting);
        // Only a damaged table cannot be indexed. It then stays as it is.
        if let Some(table) = Self::open(self.sorting, new.into()) {
            undo.note_replaced(std::mem::replace(self, table).form);
        }
    }

    /// Removes a member. Returns whether it was there.
    fn remove(&mut self, name: &[u8], undo: &mut Undo) -> bool {
        match &mut self.form {
            Form::Large(large) => large.remove(name, |old| undo.note_member(name, Some(old))),
            Form::Packed(packed) => {
                let Some((range, _)) = packed::find(packed, name) else { return false };
                let rest = packed::without(packed, range).into();
                undo.note_replaced(Form::Packed(std::mem::replace(packed, rest)));
                true
            }
        }
    }
}

fn members_of(packed: &[u8]) -> Members<'_> {
    Members::of(&packed[1..])
}
