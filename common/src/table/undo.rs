//! Takes steps back. A node learns only by running steps whether their result fits, and is the one
//! that the router expects.

use super::large::Arrival;
use super::packed::{Member, Members};
use super::{Form, Table};

/// What a table was like before some steps.
#[derive(Default)]
pub struct Undo {
    /// The members of a large table that were changed, as they were, in a packed list.
    old_members: Vec<u8>,
    /// For each of those: where it starts in that list, and its arrival unless it was missing.
    changes: Vec<(usize, Option<Arrival>)>,
    /// The whole table as it was after those changes. Later changes need no record.
    whole: Option<Form>,
}

impl Undo {
    /// The member called `name` is about to be added, changed or removed.
    pub(super) fn before_change_of(&mut self, name: &[u8], form: &Form) {
        match form {
            _ if self.whole.is_some() => {}
            Form::Packed(_) => self.whole = Some(form.clone()),
            Form::Large(large) => {
                let (value, arrival) = large.get(name).unzip();
                self.changes.push((self.old_members.len(), arrival));
                Member { name, value: value.unwrap_or_default() }.write(&mut self.old_members);
            }
        }
    }

    /// The table has been built anew, and was `old` before.
    pub(super) fn note_replaced(&mut self, old: Form) {
        self.whole.get_or_insert(old);
    }
}

impl Table {
    /// Takes back all the steps that were run with `undo`.
    pub fn undo(&mut self, Undo { old_members, changes, whole }: Undo) {
        if let Some(whole) = whole {
            self.form = whole;
        }
        let Form::Large(large) = &mut self.form else { return };
        for (start, arrival) in changes.into_iter().rev() {
            let old = Members::of(&old_members[start..]).next().unwrap_or_default();
            match arrival {
                Some(_) => large.set(old, arrival),
                None => _ = large.remove(old.name),
            }
        }
    }
}
