//! A large table. Its members are stored in an index by name, and if the table is sorted by value,
//! a second time in an index by value. Each index is a [`Sorted`] list of these records:
//!
//! ```text
//! by name    hash of the name u32 | arrival u48, only with Sorting::AsAdded | member
//! by value   member
//! ```
//!
//! The index by name is sorted by the names' hashes, and then by name. The hash function is the
//! same on every node and in every release. So a hash can serve as a scan's cursor, which stays
//! valid while the table changes, and when the table moves to another node.

use super::packed::{Member, Members};
use super::sorted::{Place, Sorted};
use super::{MAX_PACKED, Sorting};
use crate::ring::key_hash;
use std::cell::Cell;
use std::ops::Range;

/// The most members that a table gives in the order in which they were added. A larger table gives
/// them in no particular order, because sorting so many would hold up other clients.
pub const MAX_IN_ORDER: usize = 65_536;
const HASH_BYTES: usize = 4;
const ARRIVAL_BYTES: usize = 6;

/// A member's sequence number, which is higher for members that were added later. Sorting by it
/// gives the order of [`Sorting::AsAdded`].
pub type Arrival = u64;

/// The value and the arrival that a member had before a change.
#[derive(Clone, Copy)]
pub struct OldMember<'a> {
    pub value: &'a [u8],
    pub arrival: Arrival,
}

thread_local! {
    /// The buffer in which a record is put together. It is reused, to save an allocation for each
    /// edit.
    static RECORD: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A table with its indexes.
#[derive(Clone)]
pub struct Large {
    sorting: Sorting,
    by_name: Sorted,
    /// Empty unless the table is sorted by value.
    by_value: Sorted,
    /// The number of members.
    len: usize,
    /// The size in bytes of all members as a packed list.
    member_bytes: usize,
    /// The arrival for the next member that is added.
    next_arrival: Arrival,
}

/// A member of a packed list that is being indexed.
struct Location {
    /// The hash of the member's name.
    hash: u32,
    /// The member's offset in the list.
    start: u32,
}

#[inline]
fn first_member(list: &[u8]) -> Member<'_> {
    Members::of(list).next().unwrap_or_default()
}

/// Returns the name's hash from a record of the index by name.
#[inline]
fn hash_in(record: &[u8]) -> u32 {
    record.first_chunk().map_or(0, |&bytes| u32::from_le_bytes(bytes))
}

/// Returns a member's key in the index by value: the first eight bytes of the member's value, as a
/// number that sorts as those bytes do.
#[inline]
fn sort_key_of_value(member: Member) -> u64 {
    let mut bytes = [0; 8];
    let length = member.value.len().min(8);
    bytes[..length].copy_from_slice(&member.value[..length]);
    u64::from_be_bytes(bytes)
}

impl Large {
    /// Indexes a packed list. Returns `None` if the list is damaged, is out of order, or has a name
    /// twice.
    pub fn of(sorting: Sorting, list: &[u8]) -> Option<Self> {
        let by_name = Sorted::new(|record| hash_in(record).into());
        let by_value = Sorted::new(|record| sort_key_of_value(first_member(record)));
        let mut large = Self {
            sorting,
            by_name,
            by_value,
            len: 0,
            member_bytes: list.len(),
            // Each member's offset in the list serves as its arrival, so this is above them all.
            next_arrival: list.len() as Arrival,
        };
        let locations = large.read_list(list)?;
        large.len = locations.len();
        large.build_index_by_name(list, locations)?;
        large.by_name.finish_pushing();
        large.by_value.finish_pushing();
        Some(large)
    }

    /// Walks a packed list and returns the location of each member. If the table is sorted by
    /// value, the same walk builds the index by value. Returns `None` if the list is damaged or out
    /// of order.
    fn read_list(&mut self, list: &[u8]) -> Option<Vec<Location>> {
        let mut locations = Vec::with_capacity(Members::of(list).count());
        let mut start = 0;
        let mut previous = None;
        for member in Members::of(list) {
            let hash = key_hash(member.name);
            locations.push(Location { hash, start: u32::try_from(start).ok()? });
            if self.sorting == Sorting::ByValue {
                if previous.is_some_and(|previous| previous >= member) {
                    return None;
                }
                previous = Some(member);
                self.by_value.push(&list[start..][..member.size()]);
            }
            start += member.size();
        }
        let has_read_all = start == list.len();
        has_read_all.then_some(locations)
    }

    /// Builds the index by name for the members at `locations` in a packed list. Returns `None` if
    /// the list has a name twice.
    fn build_index_by_name(&mut self, list: &[u8], mut locations: Vec<Location>) -> Option<()> {
        let member_at = |start: u32| first_member(&list[start as usize..]);
        locations.sort_unstable_by_key(|location| location.hash);
        let mut record = Vec::new();
        for with_same_hash in locations.chunk_by_mut(|a, b| a.hash == b.hash) {
            with_same_hash.sort_unstable_by_key(|location| member_at(location.start).name);
            let mut previous_name = None;
            for &Location { hash, start } in &*with_same_hash {
                let member = member_at(start);
                if previous_name == Some(member.name) {
                    return None;
                }
                previous_name = Some(member.name);
                self.write_record(hash, start.into(), member, &mut record);
                self.by_name.push(&record);
            }
        }
        Some(())
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the size in bytes of all members as a packed list.
    pub fn member_bytes(&self) -> usize {
        self.member_bytes
    }

    /// Returns an upper estimate of the bytes of memory that the indexes take.
    pub fn memory(&self) -> usize {
        let by_name =
            Sorted::memory_for(self.len, self.member_bytes + self.len * self.prefix_len());
        match self.sorting {
            Sorting::ByValue => by_name + Sorted::memory_for(self.len, self.member_bytes),
            Sorting::AsAdded | Sorting::Any => by_name,
        }
    }

    /// Returns the number of bytes before the member in a record of the index by name.
    #[inline]
    fn prefix_len(&self) -> usize {
        HASH_BYTES + if self.sorting == Sorting::AsAdded { ARRIVAL_BYTES } else { 0 }
    }

    /// Replaces the contents of `record` with the record of `member` for the index by name.
    fn write_record(&self, hash: u32, arrival: Arrival, member: Member, record: &mut Vec<u8>) {
        record.clear();
        record.reserve(self.prefix_len() + member.size());
        record.extend_from_slice(&hash.to_le_bytes());
        record.extend_from_slice(&arrival.to_le_bytes()[..self.prefix_len() - HASH_BYTES]);
        member.write(record);
    }

    #[inline]
    fn member_in<'a>(&self, record: &'a [u8]) -> Member<'a> {
        first_member(&record[self.prefix_len()..])
    }

    /// Returns the arrival from a record of the index by name, or 0 if the table stores no
    /// arrivals.
    fn arrival_in(&self, record: &[u8]) -> Arrival {
        let stored = &record[HASH_BYTES..self.prefix_len()];
        let mut bytes = [0; 8];
        bytes[..stored.len()].copy_from_slice(stored);
        Arrival::from_le_bytes(bytes)
    }

    /// Returns the place in the index by name where the record of `name` is or would go, and the
    /// record itself if the table has such a member. `hash` must be the hash of `name`.
    #[inline]
    fn find(&self, hash: u32, name: &[u8]) -> (Place, Option<&[u8]>) {
        let place = self.by_name.partition_point(hash.into(), |record| match hash_in(record) {
            other if other == hash => self.member_in(record).name < name,
            other => other < hash,
        });
        (place, self.by_name.get(place).filter(|record| self.member_in(record).name == name))
    }

    /// Returns the place in the index by value where `member` is or would go.
    fn place_by_value(&self, member: Member) -> Place {
        self.by_value
            .partition_point(sort_key_of_value(member), |record| first_member(record) < member)
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        let (_, record) = self.find(key_hash(name), name);
        Some(self.member_in(record?).value)
    }

    pub fn count_before(&self, bound: Member) -> usize {
        self.by_value.rank(self.place_by_value(bound))
    }

    /// Adds `member`, or replaces the value of the member with its name, if `approve` returns
    /// `true`. `approve` is given what the member has at present, or `None` if the member is new.
    ///
    /// Only an undo passes an `arrival`, to put a member back at its old place in the order of
    /// addition.
    pub fn set(
        &mut self,
        member: Member,
        arrival: Option<Arrival>,
        approve: impl FnOnce(Option<OldMember>) -> bool,
    ) {
        let hash = key_hash(member.name);
        let (place, record) = self.find(hash, member.name);
        let old = record.map(|record| self.old_in(record));
        if !approve(old) {
            return;
        }
        let arrival = arrival.or(old.map(|old| old.arrival)).unwrap_or(self.next_arrival);
        let is_new = old.is_none();
        let mut record = RECORD.take();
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
        // A buffer that a huge member has grown is not worth keeping.
        if record.capacity() <= MAX_PACKED {
            RECORD.set(record);
        }
    }

    /// Removes the member called `name`, after calling `note` with what the member had. Returns
    /// whether there was such a member.
    pub fn remove(&mut self, name: &[u8], note: impl FnOnce(OldMember)) -> bool {
        let (place, Some(record)) = self.find(key_hash(name), name) else { return false };
        note(self.old_in(record));
        self.forget_member_at(place);
        self.by_name.remove(place);
        true
    }

    #[inline]
    fn old_in<'a>(&self, record: &'a [u8]) -> OldMember<'a> {
        OldMember { value: self.member_in(record).value, arrival: self.arrival_in(record) }
    }

    /// Takes the member at `place` in the index by name out of the totals and the index by value.
    /// The caller must then remove or overwrite the record at `place`.
    fn forget_member_at(&mut self, place: Place) {
        let Some(record) = self.by_name.get(place) else { return };
        let member = self.member_in(record);
        if self.sorting == Sorting::ByValue {
            self.by_value.remove(self.place_by_value(member));
        }
        self.len -= 1;
        self.member_bytes -= member.size();
    }

    /// Returns the members in a range of ranks.
    pub fn with_ranks(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Member<'_>> {
        let (index, prefix) = self.index_of_ranks();
        index.with_ranks(ranks).map(move |record| first_member(&record[prefix..]))
    }

    /// Returns the member at each of `ranks`, which may come in any order and may repeat.
    pub fn with_each_rank(
        &self,
        ranks: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = Member<'_>> {
        let (index, prefix) = self.index_of_ranks();
        index.with_each_rank(ranks).map(move |record| first_member(&record[prefix..]))
    }

    /// Returns the index whose order gives members their ranks, and the number of bytes before the
    /// member in that index's records.
    fn index_of_ranks(&self) -> (&Sorted, usize) {
        match self.sorting {
            Sorting::ByValue => (&self.by_value, 0),
            Sorting::AsAdded | Sorting::Any => (&self.by_name, self.prefix_len()),
        }
    }

    /// Calls `visit` with every member, in the order of the table's [`Sorting`].
    pub fn visit_all(&self, visit: impl FnMut(Member)) {
        if self.sorting != Sorting::AsAdded || self.len > MAX_IN_ORDER {
            return self.with_ranks(0..self.len).for_each(visit);
        }
        let records = self.by_name.with_ranks(0..self.len);
        let mut records = Vec::from_iter(records.map(|record| (self.arrival_in(record), record)));
        records.sort_unstable_by_key(|&(arrival, _)| arrival);
        records.into_iter().map(|(_, record)| self.member_in(record)).for_each(visit);
    }

    /// Calls `visit` with about `count` members, starting at the first whose hash is at least
    /// `cursor`. Returns the next cursor, which is 0 at the end.
    pub fn scan(&self, cursor: u32, count: usize, mut visit: impl FnMut(Member)) -> u32 {
        let first = self.by_name.partition_point(cursor.into(), |record| hash_in(record) < cursor);
        let mut last_hash = None;
        for (shown, record) in self.by_name.records_from(first).enumerate() {
            let hash = hash_in(record);
            // A cursor cannot point between two members with the same hash, so they go in one step.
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
