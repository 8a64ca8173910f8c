//! Runs the steps of queries and edits on the tables of collections.
//!
//! A table is stored as its packed bytes, like any value. A large one has an index, and is a
//! [`Structure`] of the LRU. Either way it is one entry. A table from a state file or from a router of
//! version 0.3 gets its index when a step first needs it.

use super::ops::{Visit, at_least_large};
use super::stamp::Stamp;
use super::{Found, Store};
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{
    Action, Edit, Edited, EntryKind, Expectation, Level, Outcome, Query, Terms,
};
use ringcache_common::lru::{Entry, Structure, Value};
use ringcache_common::table::{MAX_PACKED, Results, Step, Table, Undo};
use std::sync::Arc;

/// The LRU and the op that is running both hold an indexed table. The store's own lock is always
/// held too, so nobody ever waits for this one.
type Indexed = Arc<Mutex<Table>>;

/// The table of an entry, if it has an index.
pub(super) fn indexed(entry: Entry<Stamp>) -> Option<Indexed> {
    entry.structure()?.object()
}

/// The value of an entry of any kind, as one run of bytes.
pub(super) fn whole_value(entry: Entry<Stamp>) -> Bytes {
    indexed(entry).map_or_else(|| entry.to_bytes(), |table| table.lock().to_packed())
}

/// The indexed form of a large table that has come whole. With no room for that form, the table is
/// refused: every step would have to index it anew.
#[inline]
pub(super) fn index_of_whole(
    visit: &Visit,
    value: Value,
    kind: EntryKind,
    max_value: u64,
) -> Option<Structure> {
    let Value::Bytes(packed) = value else { return None };
    if kind == EntryKind::String || packed.len() <= MAX_PACKED || visit.level < Level::Tables {
        return None;
    }
    let has_come_whole = matches!(visit.op.action, Action::Set { .. } | Action::PutCopy(_));
    let table = (has_come_whole && packed.len() as u64 <= max_value)
        .then(|| Table::open(kind.sorting(), packed.clone()))??;
    Some(Handle::Own(table).share(kind))
}

/// A table that an op works on. Dropping this takes back the steps, unless they were stored.
pub(super) struct OpenTable {
    table: Handle,
    undo: Undo,
    has_changed: bool,
    /// The entry has a large table as packed bytes.
    lacked_an_index: bool,
}

enum Handle {
    /// A copy of a packed table, or a new one.
    Own(Table),
    /// The very table that the entry has.
    Shared(Indexed),
}

impl Handle {
    fn with<T>(&mut self, action: impl FnOnce(&mut Table) -> T) -> T {
        match self {
            Self::Own(table) => action(table),
            Self::Shared(table) => action(&mut table.lock()),
        }
    }

    /// The table as the LRU keeps a large one.
    fn share(&mut self, kind: EntryKind) -> Structure {
        let table = match std::mem::replace(self, Self::Own(Table::new(kind.sorting()))) {
            Self::Own(table) => Arc::new(Mutex::new(table)),
            Self::Shared(table) => table,
        };
        *self = Self::Shared(table.clone());
        let memory = table.lock().memory();
        Structure::new(table, memory)
    }
}

impl OpenTable {
    pub fn size(&mut self) -> usize {
        self.table.with(|table| if table.is_empty() { 0 } else { table.size() })
    }

    /// Runs `steps`, and returns their results, or else the outcome of the op.
    pub fn run(
        &mut self,
        steps: &Bytes,
        room: u64,
        max_value: u64,
        arena: &mut BytesMut,
    ) -> Result<Bytes, Outcome> {
        let mut results = Results::in_arena(arena, room as usize);
        for step in Step::decode_all(steps.clone()) {
            let step = step.ok_or(Outcome::Unsupported)?;
            let undo = &mut self.undo;
            self.has_changed |= self.table.with(|table| table.run(&step, &mut results, undo));
            if results.size() > Results::limit(max_value) {
                return Err(Outcome::OverResults { limit: max_value });
            }
        }
        // A busy table will have grown by the time that its reader has found room.
        let size = results.size() as u64;
        results.into_bytes_in(arena).ok_or(Outcome::NeedsRoom { size: size + size / 8 })
    }
}

impl Drop for OpenTable {
    fn drop(&mut self) {
        if let Handle::Shared(table) = &self.table
            && !self.undo.is_empty()
        {
            table.lock().undo(std::mem::take(&mut self.undo));
        }
    }
}

impl Store {
    /// The table of `found`, or an empty one. The error is the outcome of the op.
    pub(super) fn open(
        &mut self,
        found: Option<Found>,
        kind: EntryKind,
    ) -> Result<OpenTable, Outcome> {
        let table = match found.map(|found| self.lru.peek(found.handle)) {
            None => Handle::Own(Table::new(kind.sorting())),
            Some(entry) if entry.meta.flags.kind != kind => return Err(Outcome::WrongKind),
            Some(entry) => match indexed(entry) {
                Some(table) => Handle::Shared(table),
                None => {
                    let table = Table::open(kind.sorting(), entry.to_bytes_in(&mut self.arena));
                    Handle::Own(table.ok_or(Outcome::Unsupported)?)
                }
            },
        };
        let lacked_an_index = matches!(&table, Handle::Own(table) if table.size() > MAX_PACKED);
        Ok(OpenTable { table, undo: Undo::default(), has_changed: false, lacked_an_index })
    }

    /// Keeps the index that was made for an op which has changed nothing, if there is room for it.
    fn keep_index(&mut self, visit: &Visit, found: Found, mut open: OpenTable) {
        self.lru.promote(found.handle);
        if open.lacked_an_index {
            let undo = std::mem::take(&mut open.undo);
            open.table.with(|table| table.undo(undo));
            let (table, is_index) =
                (open.table.share(found.stamp.flags.kind), self.lru.is_pinned(found.handle));
            self.insert(visit, Value::Structure(&table), found.stamp, is_index);
        }
    }

    /// Stores a table that is not empty. If that is refused, the entry stays as it was.
    pub(super) fn store_table(
        &mut self,
        visit: &Visit,
        mut open: OpenTable,
        stamp: Stamp,
        terms: &Terms,
    ) -> Outcome {
        let outcome = match open.size() {
            size if size as u64 > self.settings.max_value => {
                Outcome::OverMaxValue { limit: self.settings.max_value }
            }
            ..=MAX_PACKED => self.store_packed(visit, &mut open, stamp, terms),
            _ => {
                let table = open.table.share(stamp.flags.kind);
                match self.store(visit, Value::Structure(&table), stamp, terms) {
                    // It has never had room for an index. It must still be able to shrink.
                    Outcome::OverCapacity { .. } | Outcome::OverIndexShare { .. }
                        if open.lacked_an_index =>
                    {
                        // The search for room may have moved the entry.
                        let found = self.find(visit.list, visit.op.key.as_bytes(), visit.now);
                        self.store_packed(&Visit { found, ..*visit }, &mut open, stamp, terms)
                    }
                    outcome => outcome,
                }
            }
        };
        if matches!(outcome, Outcome::Stored { .. }) {
            open.undo.clear();
        }
        outcome
    }

    fn store_packed(
        &mut self,
        visit: &Visit,
        open: &mut OpenTable,
        stamp: Stamp,
        terms: &Terms,
    ) -> Outcome {
        let packed = open.table.with(|table| table.to_packed());
        self.store(visit, Value::Bytes(&packed), stamp, terms)
    }

    /// Removes a table whose last member has gone.
    fn remove_table(&mut self, visit: &Visit, mut open: OpenTable, timestamp: Timestamp) {
        open.undo.clear();
        self.remove(visit, timestamp);
        self.emptied_tables.add(visit.op.fingerprint(), timestamp);
    }

    pub(super) fn query(&mut self, visit: &Visit, query: &Query) -> Outcome {
        let outcome = self.try_query(visit, query).unwrap_or_else(|refusal| refusal);
        if query.counts_miss && outcome == Outcome::Miss {
            self.note_miss(visit);
        }
        self.count_read(visit, &outcome);
        outcome
    }

    fn try_query(&mut self, visit: &Visit, query: &Query) -> Result<Outcome, Outcome> {
        let found = visit.value().ok_or(Outcome::Miss)?;
        let mut open = self.open(Some(found), query.kind)?;
        let room = query.room.map_or(visit.room, |room| at_least_large(room.into()));
        let results = open.run(&query.steps, room, self.settings.max_value, &mut self.arena);
        self.keep_index(visit, found, open);
        Ok(Outcome::Found(found.stamp.entry_with(results?, found.stamp.ttl(visit.now.ms))))
    }

    pub(super) fn edit(&mut self, visit: &Visit, edit: &Edit) -> Outcome {
        self.try_edit(visit, edit).unwrap_or_else(|refusal| refusal)
    }

    fn try_edit(&mut self, visit: &Visit, edit: &Edit) -> Result<Outcome, Outcome> {
        let (found, now_ms) = (visit.value(), visit.now.ms);
        if found.is_none() && edit.expects.is_some() {
            return Err(self.no_value(visit));
        }
        let mut open = self.open(found, edit.terms.flags.kind)?;
        let (old_size, room) = (open.size() as u32, edit.room.map_or(visit.room, u64::from));
        let mut results = open.run(&edit.steps, room, self.settings.max_value, &mut self.arena)?;
        let (size, base) =
            (open.size() as u32, found.map(|it| it.stamp.version).unwrap_or_default());
        let edited = |entry| Ok(Outcome::Edited(Edited { entry, base, size }));

        if let Some(found @ Found { stamp: old, .. }) = found {
            let is_expected = |Expectation { digest, version }| {
                digest == Results::digest(&results) && [base, Timestamp(0)].contains(&version)
            };
            if !edit.expects.is_none_or(is_expected) {
                self.keep_index(visit, found, open);
                return Err(Outcome::Changed(old.entry_with(results, old.ttl(now_ms))));
            } else if edit.expects.is_some() {
                results = Bytes::new();
            }
            if !open.has_changed && edit.keeps_ttl {
                self.keep_index(visit, found, open);
                return edited(old.entry_with(results, old.ttl(now_ms)));
            }
        }
        if size > edit.max_size.max(old_size) {
            return Err(Outcome::OverMaxValue { limit: edit.max_size.into() });
        }
        let mut stamp = self.new_stamp(visit, &edit.terms);
        if size == 0 {
            self.note_delete(visit);
            self.remove_table(visit, open, stamp.version);
            return edited(stamp.entry_with(results, None));
        } else if let Some(old) = found.filter(|_| edit.keeps_ttl) {
            stamp = stamp.lasting_like(old.stamp);
        }
        match self.store_table(visit, open, stamp, &edit.terms) {
            Outcome::Stored { ttl, .. } => edited(stamp.entry_with(results, ttl)),
            refusal => Err(refusal),
        }
    }
}
