//! Stores entries that come from another server, unless their keys have values here.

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

/// Entries in flight at once.
const WINDOW: usize = 1024;

/// An entry on its way here.
#[derive(Clone, Debug, PartialEq)]
pub struct ImportEntry {
    pub key: Bytes,
    pub kind: EntryKind,
    /// A string, or the packed list of a collection's members.
    pub content: Bytes,
    pub ttl: Option<Duration>,
}

/// What has become of a parcel that was not refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Imported {
    Copied,
    WasHere,
}

impl Commands {
    /// The result for each parcel, in order. No copy lasts longer than `max_ttl`, except as [`ttl_of`] says.
    pub(crate) async fn import(
        &self,
        group: &Rc<Group>,
        parcels: &[ImportEntry],
        max_ttl: Option<Duration>,
    ) -> Vec<Result<Imported, Error>> {
        let mut results = Vec::with_capacity(parcels.len());
        for some in parcels.chunks(WINDOW) {
            let start = |parcel| self.start_import(group, parcel, max_ttl);
            for started in Vec::from_iter(some.iter().map(start)) {
                let written = async { self.finish(started?).await?.into_written() };
                results.push(written.await.map(|written| match written {
                    Written::Stored { .. } => Imported::Copied,
                    _ => Imported::WasHere,
                }));
            }
        }
        results
    }

    fn start_import(
        &self,
        group: &Rc<Group>,
        parcel: &ImportEntry,
        max_ttl: Option<Duration>,
    ) -> Result<Running, Error> {
        let key =
            Key::new(parcel.key.clone()).map_err(|error| Error::Invalid(error.to_string()))?;
        self.cache.limits.check_value(parcel.content.len())?;
        let value = match parcel.kind {
            EntryKind::String => parcel.content.clone(),
            kind => table_of(kind, parcel.content.clone())?,
        };
        self.cache.note_written(parcel.kind, group);
        let (ttl, flags) = (ttl_of(parcel, group, max_ttl), Flags::of(parcel.kind));
        let write = Request::Write(Write::Set { value, ttl, flags }, Condition::Absent);
        Ok(self.start(group, key, write, None))
    }
}

impl ImportEntry {
    /// Whether `group` is protected, and would take this entry for an index.
    pub fn is_an_index_in(&self, group: &Group) -> bool {
        let never_expires = self.ttl.or(group.ttl).is_none();
        group.is_protected()
            && (self.kind != EntryKind::String || never_expires || group.names_as_index(&self.key))
    }
}

/// An index keeps its own TTL. The application goes on to use it for new entries, and those would
/// outlive an index that `max_ttl` has cut short.
fn ttl_of(parcel: &ImportEntry, group: &Group, max_ttl: Option<Duration>) -> Ttl {
    let is_exceeded =
        |max_ttl: &Duration| parcel.ttl.or(group.ttl).is_none_or(|ttl| ttl > *max_ttl);
    match max_ttl.filter(|max_ttl| is_exceeded(max_ttl) && !parcel.is_an_index_in(group)) {
        // Up to a tenth less, so that the copies do not all expire at once.
        Some(max_ttl) => {
            Ttl::For(max_ttl.mul_f64(1.0 - fastrand::f64() / 10.0).max(Duration::from_millis(1)))
        }
        None => parcel.ttl.into(),
    }
}

fn table_of(kind: EntryKind, members: Bytes) -> Result<Bytes, Error> {
    let mut table = Table::new(kind.sorting());
    let put = Step::on(Target::Put(Put { members, ..Put::default() }));
    table.run(&put, &mut Results::with_room(0), &mut Undo::default());
    match table.is_empty() {
        true => Err(Error::Invalid("a collection has no member".into())),
        false => Ok(table.to_packed()),
    }
}
