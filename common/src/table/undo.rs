//! Takes steps back. A node learns only by running steps whether their result fits, and is the one
//! that the router expects.

use super::large::{Arrival, Old};
use super::packed::Member;
use super::{Form, Table};
use smallvec::SmallVec;

/// What a table was like before some steps.
#[derive(Default)]
pub struct Undo {
    /// The names and old values of the members of a large table that were changed, one after another.
    /// Most edits change one member, and so allocate nothing.
    bytes: SmallVec<[u8; 160]>,
    changes: SmallVec<[Change; 1]>,
    /// The whole table as it was after those changes. Later changes need no record.
    whole: Option<Form>,
}

/// One change of a member.
struct Change {
    /// Where its name and its old value start in [`Undo::bytes`].
    name_at: usize,
    value_at: usize,
    /// `None` if the member was missing.
    arrival: Option<Arrival>,
}

impl Undo {
    /// The member called `name` of a large table is about to be added, changed or removed.
    #[inline]
    pub(super) fn note_member(&mut self, name: &[u8], old: Option<Old>) {
        if self.whole.is_none() {
            let (name_at, arrival) = (self.bytes.len(), old.map(|old| old.arrival));
            self.changes.push(Change { name_at, value_at: name_at + name.len(), arrival });
            self.bytes.extend_from_slice(name);
            self.bytes.extend_from_slice(old.map_or(&[], |old| old.value));
        }
    }

    /// Whether there is nothing to take back.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.whole.is_none() && self.changes.is_empty()
    }

    /// The steps are to stay.
    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.changes.clear();
        self.whole = None;
    }

    /// The table has been built anew, and was `old` before.
    pub(super) fn note_replaced(&mut self, old: Form) {
        self.whole.get_or_insert(old);
    }
}

impl Table {
    /// Takes back all the steps that were run with `undo`.
    pub fn undo(&mut self, Undo { mut bytes, changes, whole }: Undo) {
        if let Some(whole) = whole {
            self.form = whole;
        }
        let Form::Large(large) = &mut self.form else { return };
        for Change { name_at, value_at, arrival } in changes.into_iter().rev() {
            let old = Member { name: &bytes[name_at..value_at], value: &bytes[value_at..] };
            match arrival {
                Some(_) => large.set(old, arrival, |_| true),
                None => _ = large.remove(old.name, |_| ()),
            }
            bytes.truncate(name_at);
        }
    }
}
