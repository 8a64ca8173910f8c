//! Runs the steps of queries and edits on the tables of collections.
//!
//! A table is always one entry of the LRU, in one of two forms. A table of up to [`MAX_PACKED`]
//! bytes is stored *packed*, as one run of bytes like any other value. A larger table is stored
//! *unpacked*, as a [`Structure`] that can be searched and edited in place. A large table from a
//! state file or from a router of version 0.3 stays packed until a step first needs it.

use super::context::{OpContext, at_least_large};
use super::meta::EntryMeta;
use super::{LiveEntry, Store};
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{
    self, Action, Edit, Edited, EntryKind, Expectation, Level, Outcome, Query, Terms,
};
use ringcache_common::lru::{Entry, Structure, Value};
use ringcache_common::table::{MAX_PACKED, Results, Step, Table, Undo};
use std::sync::Arc;

/// An unpacked table, which the LRU shares with the op that is running. The mutex only provides
/// mutability: the node's mutex is always held too, so no thread ever waits for this one.
type SharedTable = Arc<Mutex<Table>>;

/// Returns the unpacked table of `entry`, or `None` if the entry is a string or a packed table.
pub(super) fn unpacked_table(entry: Entry<EntryMeta>) -> Option<SharedTable> {
    entry.structure()?.object()
}

/// Returns the value of an entry of any kind as one run of bytes, packing a table if necessary.
pub(super) fn whole_value(entry: Entry<EntryMeta>) -> Bytes {
    unpacked_table(entry).map_or_else(|| entry.to_bytes(), |table| table.lock().to_packed())
}

/// Returns the outcome that asks the router to reserve memory for a reply of `size` bytes from a
/// table. It asks for an eighth more, because a busy table will have grown by the time that the
/// router sends the op again.
#[inline]
pub(super) fn over_reply_limit_with_margin(size: u64) -> Outcome {
    Outcome::OverReplyLimit { size: size + size / 8 }
}

/// Returns the unpacked form of `value` if the op writes or copies a whole large table. Returns
/// `None` if `value` is to be stored as it is.
///
/// If the unpacked form does not fit in memory, the write is refused. Storing the table packed
/// instead would make every later step unpack it again.
#[inline]
pub(super) fn unpack_if_large(
    context: &OpContext,
    value: Value,
    kind: EntryKind,
    max_value: u64,
) -> Option<Structure> {
    let Value::Bytes(packed) = value else { return None };
    if kind == EntryKind::String || packed.len() <= MAX_PACKED || context.level < Level::Tables {
        return None;
    }
    let has_come_whole = matches!(context.op.action, Action::Set { .. } | Action::PutCopy(_));
    if !has_come_whole || packed.len() as u64 > max_value {
        return None;
    }
    let table = Table::open(kind.sorting(), packed.clone())?;
    Some(TableRef::Owned(table).share_as_structure(kind))
}

/// A table that an op is running steps on. Dropping it undoes the steps' changes, unless the table
/// has been stored or removed.
pub(super) struct OpenTable {
    table: TableRef,
    /// The log of the changes that the steps have made.
    undo: Undo,
    /// Whether any step has changed the table.
    has_changed: bool,
    /// Whether the entry holds a large table in packed form, which had to be unpacked for this op.
    was_large_and_packed: bool,
}

/// The table behind an [`OpenTable`].
enum TableRef {
    /// A new table, or one that was read from a packed entry. Changes do not affect the entry.
    Owned(Table),
    /// An unpacked table that the LRU may share, so that changes affect the entry at once.
    Shared(SharedTable),
}

impl TableRef {
    fn with<T>(&mut self, action: impl FnOnce(&mut Table) -> T) -> T {
        match self {
            Self::Owned(table) => action(table),
            Self::Shared(table) => action(&mut table.lock()),
        }
    }

    /// Makes the table shared, and returns it in the form in which the LRU stores an unpacked
    /// table.
    fn share_as_structure(&mut self, kind: EntryKind) -> Structure {
        let table = match std::mem::replace(self, Self::Owned(Table::new(kind.sorting()))) {
            Self::Owned(table) => Arc::new(Mutex::new(table)),
            Self::Shared(table) => table,
        };
        *self = Self::Shared(table.clone());
        let memory = table.lock().memory();
        Structure::new(table, memory)
    }
}

impl OpenTable {
    /// Returns the size in bytes of the table's packed form, or 0 if the table has no members.
    pub fn size(&mut self) -> usize {
        self.table.with(|table| if table.is_empty() { 0 } else { table.size() })
    }

    /// Runs the encoded `steps`, and returns their encoded results.
    ///
    /// The error is the op's outcome. A step that cannot be decoded, or results past the limit that
    /// follows from `max_value`, end the run early. Results over `reply_limit` bytes give
    /// [`Outcome::OverReplyLimit`], but only after all the steps have run.
    pub fn run(
        &mut self,
        steps: &Bytes,
        reply_limit: u64,
        max_value: u64,
        arena: &mut BytesMut,
    ) -> Result<Bytes, Outcome> {
        let mut results = Results::in_arena(arena, reply_limit as usize);
        for step in Step::decode_all(steps.clone()) {
            let step = step.ok_or(Outcome::Unsupported)?;
            let undo = &mut self.undo;
            self.has_changed |= self.table.with(|table| table.run(&step, &mut results, undo));
            if results.size() > Results::limit(max_value) {
                return Err(Outcome::OverResults { limit: max_value });
            }
        }
        let size = results.size() as u64;
        results.into_bytes_in(arena).ok_or(over_reply_limit_with_margin(size))
    }
}

impl Drop for OpenTable {
    fn drop(&mut self) {
        if let TableRef::Shared(table) = &self.table
            && !self.undo.is_empty()
        {
            table.lock().undo(std::mem::take(&mut self.undo));
        }
    }
}

impl Store {
    /// Opens the table of the entry `found`, or a new empty table if there is no entry. The error
    /// is the op's outcome if the entry is not of this `kind`, or if its bytes are not a valid
    /// table.
    pub(super) fn open_table(
        &mut self,
        found: Option<LiveEntry>,
        kind: EntryKind,
    ) -> Result<OpenTable, Outcome> {
        let table = match found.map(|found| self.lru.peek(found.handle)) {
            None => TableRef::Owned(Table::new(kind.sorting())),
            Some(entry) if entry.meta.flags.kind != kind => return Err(Outcome::WrongKind),
            Some(entry) => match unpacked_table(entry) {
                Some(table) => TableRef::Shared(table),
                None => {
                    let table = Table::open(kind.sorting(), entry.to_bytes_in(&mut self.arena));
                    TableRef::Owned(table.ok_or(Outcome::Unsupported)?)
                }
            },
        };
        let was_large_and_packed =
            matches!(&table, TableRef::Owned(table) if table.size() > MAX_PACKED);
        Ok(OpenTable { table, undo: Undo::default(), has_changed: false, was_large_and_packed })
    }

    /// Ends an op that leaves the table as it was, and makes the entry the most recently used. If
    /// the op had to unpack a large table, this stores the unpacked form for later ops, provided
    /// that it fits in memory.
    fn finish_unchanged(&mut self, context: &OpContext, found: LiveEntry, mut open: OpenTable) {
        self.lru.promote(found.handle);
        if open.was_large_and_packed {
            let undo = std::mem::take(&mut open.undo);
            open.table.with(|table| table.undo(undo));
            let table = open.table.share_as_structure(found.meta.flags.kind);
            let is_index = self.lru.is_pinned(found.handle);
            self.insert(context, Value::Structure(&table), found.meta, is_index);
        }
    }

    /// Stores an edited table, which must not be empty, in the form that suits its size. If the
    /// store refuses the table, the edit is undone and the entry stays as it was.
    pub(super) fn store_table(
        &mut self,
        context: &OpContext,
        mut open: OpenTable,
        meta: EntryMeta,
        terms: &Terms,
    ) -> Outcome {
        let outcome = match open.size() {
            size if size as u64 > self.settings.max_value => {
                Outcome::OverMaxValue { limit: self.settings.max_value }
            }
            ..=MAX_PACKED => self.store_packed(context, &mut open, meta, terms),
            _ => {
                let table = open.table.share_as_structure(meta.flags.kind);
                match self.store(context, Value::Structure(&table), meta, terms) {
                    // The table was stored packed, and its unpacked form does not fit. It stays
                    // packed, since otherwise not even an edit that shrinks it could succeed.
                    Outcome::OverCapacity { .. } | Outcome::OverIndexShare { .. }
                        if open.was_large_and_packed =>
                    {
                        // The failed attempt may have freed other entries, which moves entries
                        // within the LRU.
                        let found =
                            self.find_live(context.list, context.op.key.as_bytes(), context.now);
                        self.store_packed(&OpContext { found, ..*context }, &mut open, meta, terms)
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
        context: &OpContext,
        open: &mut OpenTable,
        meta: EntryMeta,
        terms: &Terms,
    ) -> Outcome {
        let packed = open.table.with(|table| table.to_packed());
        self.store(context, Value::Bytes(&packed), meta, terms)
    }

    /// Removes the entry of a table that an edit has left without members.
    fn remove_table(&mut self, context: &OpContext, mut open: OpenTable, timestamp: Timestamp) {
        open.undo.clear();
        self.remove(context, timestamp);
        self.emptied_tables.add(context.op.fingerprint(), timestamp);
    }

    /// Runs the steps of `query`, undoes any change that they make, and counts the op as a read.
    pub(super) fn query(&mut self, context: &OpContext, query: &Query) -> Outcome {
        let outcome = self.try_query(context, query).unwrap_or_else(|refusal| refusal);
        if query.counts_miss && outcome == Outcome::Miss {
            self.note_miss(context);
        }
        self.count_read(context, &outcome);
        outcome
    }

    /// Implements [`Self::query`]. The error is the outcome of a query that has no results.
    fn try_query(&mut self, context: &OpContext, query: &Query) -> Result<Outcome, Outcome> {
        let found = context.fresh_value().ok_or(Outcome::Miss)?;
        let mut open = self.open_table(Some(found), query.kind)?;
        let reply_limit =
            query.reply_limit.map_or(context.reply_limit, |limit| at_least_large(limit.into()));
        let results = open.run(&query.steps, reply_limit, self.settings.max_value, &mut self.arena);
        self.finish_unchanged(context, found, open);
        Ok(Outcome::Found(found.meta.to_entry(results?, found.meta.ttl(context.now.ms))))
    }

    /// Runs the steps of `edit` on the key's table, or on an empty table if the key has no value,
    /// and stores the result.
    ///
    /// If the router has predicted the steps' results and any prediction is wrong, the steps are
    /// undone and the outcome is [`Outcome::Changed`], with the true results.
    pub(super) fn edit(&mut self, context: &OpContext, edit: &Edit) -> Outcome {
        self.try_edit(context, edit).unwrap_or_else(|refusal| refusal)
    }

    /// Implements [`Self::edit`]. The error is the outcome of an edit that is not applied.
    fn try_edit(&mut self, context: &OpContext, edit: &Edit) -> Result<Outcome, Outcome> {
        let found = context.fresh_value();
        let now_ms = context.now.ms;
        if found.is_none() && edit.expects.is_some() {
            return Err(self.no_value(context));
        }
        let mut open = self.open_table(found, edit.terms.flags.kind)?;
        let old_size = open.size() as u32;
        let reply_limit = edit.reply_limit.map_or(context.reply_limit, u64::from);
        let mut results =
            open.run(&edit.steps, reply_limit, self.settings.max_value, &mut self.arena)?;
        let size = open.size() as u32;
        let base = found.map(|found| found.meta.version).unwrap_or_default();

        if let Some(found @ LiveEntry { meta: old, .. }) = found {
            if let Some(expectation) = edit.expects {
                if !is_as_expected(expectation, &results, base) {
                    self.finish_unchanged(context, found, open);
                    return Err(Outcome::Changed(old.to_entry(results, old.ttl(now_ms))));
                }
                // The router has predicted the results, so the reply can leave them out.
                results = Bytes::new();
            }
            if !open.has_changed && edit.keeps_ttl {
                self.finish_unchanged(context, found, open);
                let entry = old.to_entry(results, old.ttl(now_ms));
                return Ok(Outcome::Edited(Edited { entry, base, size }));
            }
        }
        // A table that is already over the router's limit may still be edited, if it does not grow.
        if size > edit.max_size.max(old_size) {
            return Err(Outcome::OverMaxValue { limit: edit.max_size.into() });
        }
        let entry = self.commit_edit(context, edit, open, size, results)?;
        Ok(Outcome::Edited(Edited { entry, base, size }))
    }

    /// Stores the table that `edit` has left at `size` bytes under a new tag, or removes the entry
    /// if the table is empty. Returns the entry for the op's outcome, with `results` in place of
    /// its value. The error is the store's refusal.
    #[inline]
    fn commit_edit(
        &mut self,
        context: &OpContext,
        edit: &Edit,
        open: OpenTable,
        size: u32,
        results: Bytes,
    ) -> Result<link::Entry, Outcome> {
        let mut meta = self.new_meta(context, &edit.terms);
        if size == 0 {
            self.note_delete(context);
            self.remove_table(context, open, meta.version);
            return Ok(meta.to_entry(results, None));
        }
        if edit.keeps_ttl
            && let Some(old) = context.fresh_value()
        {
            meta = meta.with_lifetime_of(old.meta);
        }
        match self.store_table(context, open, meta, &edit.terms) {
            Outcome::Stored { ttl, .. } => Ok(meta.to_entry(results, ttl)),
            refusal => Err(refusal),
        }
    }
}

/// Returns whether the `results` of an edit's steps, and the version `base` that they ran on, are
/// what the router predicted. An expected version of 0 matches any version.
#[inline]
fn is_as_expected(
    Expectation { digest, version }: Expectation,
    results: &[u8],
    base: Timestamp,
) -> bool {
    digest == Results::digest(results) && (version == base || version == Timestamp(0))
}
