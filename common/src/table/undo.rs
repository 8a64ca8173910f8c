//! Takes the changes of steps back.
//!
//! A node learns only by running an op's steps whether their results fit in the reply, and whether
//! they are the results that the router predicted. If not, the node must leave the table as it was.

use super::large::{Arrival, OldMember};
use super::packed::Member;
use super::{Form, Table};
use smallvec::SmallVec;

/// A record of what a table was like before some steps ran.
#[derive(Default)]
pub struct Undo {
    /// The name and then the old value of each member in `changes`, one member after another. Most
    /// edits change one short member, which fits inline, so they allocate nothing.
    bytes: SmallVec<[u8; 160]>,
    /// The changes to single members of a large table, in the order in which they were made.
    changes: SmallVec<[Change; 1]>,
    /// The table as it was when it was first replaced as a whole, which was after all of `changes`.
    /// A packed table is replaced by every edit. Once this is set, later changes need no record.
    whole: Option<Form>,
}

/// A change to one member of a large table.
struct Change {
    /// The offset of the member's name in [`Undo::bytes`].
    name_start: usize,
    /// The offset of the member's old value, which runs up to the name of the next change.
    value_start: usize,
    /// The member's old arrival, or `None` if the change added the member.
    arrival: Option<Arrival>,
}

impl Undo {
    /// Records that the member called `name` of a large table is about to be added, changed or
    /// removed. `old` is `None` if the table has no such member yet.
    #[inline]
    pub(super) fn note_member(&mut self, name: &[u8], old: Option<OldMember>) {
        if self.whole.is_none() {
            let name_start = self.bytes.len();
            let arrival = old.map(|old| old.arrival);
            self.changes.push(Change { name_start, value_start: name_start + name.len(), arrival });
            self.bytes.extend_from_slice(name);
            self.bytes.extend_from_slice(old.map_or(&[], |old| old.value));
        }
    }

    /// Returns whether there is nothing to take back.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.whole.is_none() && self.changes.is_empty()
    }

    /// Drops the record, so that the changes made so far stay.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.changes.clear();
        self.whole = None;
    }

    /// Records that the table has been replaced as a whole, and was `old` before.
    pub(super) fn note_replaced(&mut self, old: Form) {
        self.whole.get_or_insert(old);
    }
}

impl Table {
    /// Takes back all the changes that an [`Undo`] has recorded.
    pub fn undo(&mut self, Undo { mut bytes, changes, whole }: Undo) {
        if let Some(whole) = whole {
            self.form = whole;
        }
        let Form::Large(large) = &mut self.form else { return };
        for Change { name_start, value_start, arrival } in changes.into_iter().rev() {
            let old =
                Member { name: &bytes[name_start..value_start], value: &bytes[value_start..] };
            match arrival {
                Some(_) => large.set(old, arrival, |_| true),
                None => _ = large.remove(old.name, |_| ()),
            }
            bytes.truncate(name_start);
        }
    }
}
