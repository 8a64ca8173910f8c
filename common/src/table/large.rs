//! A table with an index by name, and if it is sorted by value, a second index by value.
//!
//! ```text
//! by name    hash of the name u32 | arrival u48, if the table keeps that order | member
//! by value   member
//! ```
//!
//! Names are sorted by their hash, which is the same on every node and in every release. A hash is
//! therefore a cursor that stays good while the table changes, and when it moves to another node.

use super::packed::{Member, Members};
use super::sorted::{Place, Sorted};
use super::{MAX_PACKED, Sorting};
use crate::ring::key_hash;
use std::cell::Cell;
use std::ops::Range;

/// A table with more members does not give them in the order in which they were added: putting
/// them in that order would hold up other clients.
pub const MAX_IN_ORDER: usize = 65_536;
const HASH_BYTES: usize = 4;
const ARRIVAL_BYTES: usize = 6;

/// Rises with each member that is added to a table.
pub type Arrival = u64;

/// What a member had before a change.
#[derive(Clone, Copy)]
pub struct Old<'a> {
    pub value: &'a [u8],
    pub arrival: Arrival,
}

thread_local! {
    /// Where a record is put together. It is kept for its room.
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone)]
pub struct Large {
    sorting: Sorting,
    by_name: Sorted,
    by_value: Sorted,
    len: usize,
    member_bytes: usize,
    next_arrival: Arrival,
}

#[inline]
fn first_member(list: &[u8]) -> Member<'_> {
    Members::of(list).next().unwrap_or_default()
}

#[inline]
fn hash_in(record: &[u8]) -> u32 {
    record.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes))
}

/// The first eight bytes of the member's value, as a number that sorts as they do.
#[inline]
fn key_by_value(member: Member) -> u64 {
    let (mut bytes, length) = ([0; 8], member.value.len().min(8));
    bytes[..length].copy_from_slice(&member.value[..length]);
    u64::from_be_bytes(bytes)
}

impl Large {
    /// Indexes a packed list. `None` if the list is damaged, out of order, or has a name twice.
    pub fn of(sorting: Sorting, list: &[u8]) -> Option<Self> {
        let by_name = Sorted::new(|record| hash_in(record).into());
        let by_value = Sorted::new(|record| key_by_value(first_member(record)));
        let (member_bytes, next_arrival) = (list.len(), list.len() as Arrival);
        let mut large = Self { sorting, by_name, by_value, len: 0, member_bytes, next_arrival };

        // Each is a name's hash, and where its member starts. That position serves as its arrival.
        let mut index = Vec::<(u32, u32)>::with_capacity(Members::of(list).count());
        let (mut start, mut previous) = (0, None);
        for member in Members::of(list) {
            index.push((key_hash(member.name), u32::try_from(start).ok()?));
            if sorting == Sorting::ByValue {
                (previous.replace(member) < Some(member)).then_some(())?;
                large.by_value.push(&list[start..][..member.size()]);
            }
            start += member.size();
        }
        (start == list.len()).then_some(())?;

        let member_at = |start: u32| first_member(&list[start as usize..]);
        index.sort_unstable_by_key(|&(hash, _)| hash);
        let mut record = Vec::new();
        for with_one_hash in index.chunk_by_mut(|one, next| one.0 == next.0) {
            with_one_hash.sort_unstable_by_key(|&(_, start)| member_at(start).name);
            let mut previous = None;
            for &(hash, start) in &*with_one_hash {
                let member = member_at(start);
                (previous.replace(member.name) != Some(member.name)).then_some(())?;
                large.write_record(hash, start.into(), member, &mut record);
                large.by_name.push(&record);
            }
        }
        large.by_name.finish_pushing();
        large.by_value.finish_pushing();
        Some(Self { len: index.len(), ..large })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The size of all members as a packed list.
    pub fn member_bytes(&self) -> usize {
        self.member_bytes
    }

    pub fn memory(&self) -> usize {
        let by_name = Sorted::memory_for(self.len, self.member_bytes + self.len * self.prefix());
        match self.sorting {
            Sorting::ByValue => by_name + Sorted::memory_for(self.len, self.member_bytes),
            Sorting::AsAdded | Sorting::Any => by_name,
        }
    }

    /// The bytes before the member in a record of the index by name.
    #[inline]
    fn prefix(&self) -> usize {
        HASH_BYTES + if self.sorting == Sorting::AsAdded { ARRIVAL_BYTES } else { 0 }
    }

    fn write_record(&self, hash: u32, arrival: Arrival, member: Member, record: &mut Vec<u8>) {
        record.clear();
        record.reserve(self.prefix() + member.size());
        record.extend_from_slice(&hash.to_le_bytes());
        record.extend_from_slice(&arrival.to_le_bytes()[..self.prefix() - HASH_BYTES]);
        member.write(record);
    }

    #[inline]
    fn member_in<'a>(&self, record: &'a [u8]) -> Member<'a> {
        first_member(&record[self.prefix()..])
    }

    fn arrival_in(&self, record: &[u8]) -> Arrival {
        let (stored, mut bytes) = (&record[HASH_BYTES..self.prefix()], [0; 8]);
        bytes[..stored.len()].copy_from_slice(stored);
        Arrival::from_le_bytes(bytes)
    }

    /// Where the record of `name` belongs, and that record if it is there.
    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> (Place, Option<&[u8]>) {
        let place = self.by_name.partition_point(hash.into(), |record| match hash_in(record) {
            other if other == hash => self.member_in(record).name < name,
            other => other < hash,
        });
        (place, self.by_name.get(place).filter(|record| self.member_in(record).name == name))
    }

    fn place_by_value(&self, member: Member) -> Place {
        self.by_value.partition_point(key_by_value(member), |record| first_member(record) < member)
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        Some(self.member_in(self.find(key_hash(name), name).1?).value)
    }

    pub fn count_before(&self, bound: Member) -> usize {
        self.by_value.rank(self.place_by_value(bound))
    }

    /// Adds a member or gives it a new value, if `approve` says so. That is shown what the member has
    /// now. An undo gives the `arrival` that the member once had.
    pub fn set(
        &mut self,
        member: Member,
        arrival: Option<Arrival>,
        approve: impl FnOnce(Option<Old>) -> bool,
    ) {
        let hash = key_hash(member.name);
        let (place, record) = self.find(hash, member.name);
        let old = record.map(|record| self.old_in(record));
        if !approve(old) {
            return;
        }
        let arrival = arrival.or(old.map(|old| old.arrival)).unwrap_or(self.next_arrival);
        let (is_new, mut record) = (old.is_none(), RECORD.take());
        self.write_record(hash, arrival, member, &mut record);
        self.next_arrival += 1;
        if is_new {
            self.by_name.insert(place, &record);
        } else {
            self.forget_member_at(place);
            if !self.by_name.overwrite(place, &record) {
                self.by_name.remove(place);
                self.by_name.insert(self.find(hash, member.name).0, &record);
            }
        }
        if self.sorting == Sorting::ByValue {
            self.by_value.insert(self.place_by_value(member), &record[HASH_BYTES..]);
        }
        self.len += 1;
        self.member_bytes += member.size();
        if record.capacity() <= MAX_PACKED {
            RECORD.set(record);
        }
    }

    /// Removes a member, after showing `note` what it had. Returns whether it was there.
    pub fn remove(&mut self, name: &[u8], note: impl FnOnce(Old)) -> bool {
        let (place, Some(record)) = self.find(key_hash(name), name) else { return false };
        note(self.old_in(record));
        self.forget_member_at(place);
        self.by_name.remove(place);
        true
    }

    #[inline]
    fn old_in<'a>(&self, record: &'a [u8]) -> Old<'a> {
        Old { value: self.member_in(record).value, arrival: self.arrival_in(record) }
    }

    /// Takes the member at this place of the index by name out of the totals and the other index.
    fn forget_member_at(&mut self, place: Place) {
        let Some(record) = self.by_name.get(place) else { return };
        let member = self.member_in(record);
        if self.sorting == Sorting::ByValue {
            self.by_value.remove(self.place_by_value(member));
        }
        self.len -= 1;
        self.member_bytes -= member.size();
    }

    pub fn with_ranks(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Member<'_>> {
        let (index, prefix) = self.index_of_ranks();
        index.with_ranks(ranks).map(move |record| first_member(&record[prefix..]))
    }

    pub fn with_each_rank(
        &self,
        ranks: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = Member<'_>> {
        let (index, prefix) = self.index_of_ranks();
        index.with_each_rank(ranks).map(move |record| first_member(&record[prefix..]))
    }

    /// The index that gives members their ranks, and the bytes before the member in its records.
    fn index_of_ranks(&self) -> (&Sorted, usize) {
        match self.sorting {
            Sorting::ByValue => (&self.by_value, 0),
            Sorting::AsAdded | Sorting::Any => (&self.by_name, self.prefix()),
        }
    }

    pub fn visit_all(&self, visit: impl FnMut(Member)) {
        if self.sorting != Sorting::AsAdded || self.len > MAX_IN_ORDER {
            return self.with_ranks(0..self.len).for_each(visit);
        }
        let records = self.by_name.with_ranks(0..self.len);
        let mut records = Vec::from_iter(records.map(|record| (self.arrival_in(record), record)));
        records.sort_unstable_by_key(|&(arrival, _)| arrival);
        records.into_iter().map(|(_, record)| self.member_in(record)).for_each(visit);
    }

    /// Shows `visit` about `count` members from the hash `cursor` on. Returns the next cursor, which
    /// is 0 at the end.
    pub fn scan(&self, cursor: u32, count: usize, mut visit: impl FnMut(Member)) -> u32 {
        let first = self.by_name.partition_point(cursor.into(), |record| hash_in(record) < cursor);
        let mut last_hash = None;
        for (shown, record) in self.by_name.from(first).enumerate() {
            let hash = hash_in(record);
            // A cursor cannot point between two members that have one hash.
            if last_hash.replace(hash).is_some_and(|last| last != hash) && shown >= count {
                return hash;
            }
            visit(self.member_in(record));
        }
        0
    }

    #[cfg(test)]
    pub fn allocated(&self) -> usize {
        size_of::<Self>() + self.by_name.allocated() + self.by_value.allocated()
    }
}
