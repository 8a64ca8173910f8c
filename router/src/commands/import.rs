//! Stores entries that come from another server. A key that has a value in this cache keeps that
//! value.

use super::{Commands, Request, Running};
use crate::group::Group;
use bytes::Bytes;
use ringcache_common::command::{Ttl, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::link::{Condition, EntryKind, Flags};
use ringcache_common::table::{Put, Results, Step, Table, Target, Undo};
use std::rc::Rc;
use std::time::Duration;

/// How many writes are started together. The next writes start when all of these have ended.
const MAX_IN_FLIGHT: usize = 1024;

/// An entry that has been read from another server.
#[derive(Clone, Debug, PartialEq)]
pub struct ImportEntry {
    pub key: Bytes,
    pub kind: EntryKind,
    /// A string, or the packed list of a collection's members.
    pub content: Bytes,
    /// The time that the entry has left, or `None` if it has no expiry on the other server.
    pub ttl: Option<Duration>,
}

/// What has become of an entry that was not refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Imported {
    /// The entry has been stored.
    Copied,
    /// The key had a value already, and keeps that value.
    WasHere,
}

impl Commands {
    /// Stores each of `entries` in `group` unless its key has a value, and returns the results in
    /// the same order. `max_ttl` caps the TTL of every entry that is not an index.
    pub(crate) async fn import(
        &self,
        group: &Rc<Group>,
        entries: &[ImportEntry],
        max_ttl: Option<Duration>,
    ) -> Vec<Result<Imported, Error>> {
        let mut results = Vec::with_capacity(entries.len());
        for chunk in entries.chunks(MAX_IN_FLIGHT) {
            let start = |entry| self.start_import(group, entry, max_ttl);
            for started in Vec::from_iter(chunk.iter().map(start)) {
                let written = async { self.finish(started?).await?.into_written() };
                results.push(written.await.map(|written| match written {
                    Written::Stored { .. } => Imported::Copied,
                    _ => Imported::WasHere,
                }));
            }
        }
        results
    }

    /// Starts the write of one entry. Fails if its key is invalid, its value is too large, or it is
    /// an empty collection.
    fn start_import(
        &self,
        group: &Rc<Group>,
        entry: &ImportEntry,
        max_ttl: Option<Duration>,
    ) -> Result<Running, Error> {
        let key = Key::new(entry.key.clone()).map_err(|error| Error::Invalid(error.to_string()))?;
        self.cache.limits.check_value(entry.content.len())?;
        let value = match entry.kind {
            EntryKind::String => entry.content.clone(),
            kind => pack_table(kind, entry.content.clone())?,
        };
        self.cache.warn_if_index_is_unprotected(entry.kind, group);
        let ttl = ttl_of(entry, group, max_ttl);
        let flags = Flags::of(entry.kind);
        let write = Request::Write(Write::Set { value, ttl, flags }, Condition::Absent);
        Ok(self.start(group, key, write, None))
    }
}

impl ImportEntry {
    /// Whether `group` is protected, and would take this entry for an index.
    pub fn is_an_index_in(&self, group: &Group) -> bool {
        let never_expires = self.ttl.or(group.ttl).is_none();
        group.is_protected()
            && (self.kind != EntryKind::String
                || never_expires
                || group.matches_index_keys(&self.key))
    }
}

/// Returns the TTL to store `entry` with: its own TTL or else the group's, capped at `max_ttl`.
///
/// An index is not capped. The application goes on listing new entries in the index, and those
/// entries would outlive an index that `max_ttl` had cut short.
fn ttl_of(entry: &ImportEntry, group: &Group, max_ttl: Option<Duration>) -> Ttl {
    let is_exceeded = |max_ttl: &Duration| entry.ttl.or(group.ttl).is_none_or(|ttl| ttl > *max_ttl);
    match max_ttl.filter(|max_ttl| is_exceeded(max_ttl) && !entry.is_an_index_in(group)) {
        // Up to a tenth less, so that the imported entries do not all expire at once.
        Some(max_ttl) => {
            Ttl::For(max_ttl.mul_f64(1.0 - fastrand::f64() / 10.0).max(Duration::from_millis(1)))
        }
        None => entry.ttl.into(),
    }
}

/// Builds a packed table of `kind` from a packed list of `members`. Fails if the list is empty.
fn pack_table(kind: EntryKind, members: Bytes) -> Result<Bytes, Error> {
    let mut table = Table::new(kind.sorting());
    let put = Step::on(Target::Put(Put { members, ..Put::default() }));
    table.run(&put, &mut Results::with_limit(0), &mut Undo::default());
    if table.is_empty() {
        return Err(Error::Invalid("a collection has no member".into()));
    }
    Ok(table.to_packed())
}
