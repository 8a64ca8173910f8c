//! A *packed table* is a table as one run of bytes. Routers, nodes and state files of different
//! releases exchange packed tables, so each starts with the number of its format. A *packed list*
//! is just the members, and is what steps and their results carry.
//!
//! ```text
//! table    format u8, which is 1 | member ...            in the order of the table's sorting
//! member   name's length | name | value's length | value
//! length   7 bits a byte, the lowest first; the top bit says that another byte follows
//! ```

use super::Sorting;
use bytes::BufMut;
use std::ops::Range;

/// The first byte of every packed table.
pub(super) const FORMAT: u8 = 1;
/// The most bytes that an encoded length may take, which is enough for the highest `--max-value`. A
/// longer encoding counts as damage.
const MAX_LENGTH_BYTES: usize = 5;

/// One member of a table. Members compare by value first, and then by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member<'a> {
    /// The member's value, which is empty in a set. It is the first field so that the derived order
    /// compares it first.
    pub value: &'a [u8],
    /// The member's name, which is unique within its table.
    pub name: &'a [u8],
}

impl<'a> Member<'a> {
    /// Returns a member with this name and an empty value.
    #[inline]
    pub fn named(name: &'a [u8]) -> Self {
        Self { name, value: &[] }
    }

    /// Returns the number of bytes that the member takes in a packed list.
    #[inline]
    pub fn size(self) -> usize {
        let with_length = |part: &[u8]| part.len().max(1).ilog2() as usize / 7 + 1 + part.len();
        with_length(self.name) + with_length(self.value)
    }

    /// Appends the member to a packed list.
    #[inline]
    pub fn write(self, list: &mut impl BufMut) {
        for part in [self.name, self.value] {
            let mut length = part.len();
            while length >= 0x80 {
                list.put_u8(length as u8 | 0x80);
                length >>= 7;
            }
            list.put_u8(length as u8);
            list.put_slice(part);
        }
    }
}

/// Makes a packed list of members. Unlike a table, a list has no format byte and may repeat a name.
pub fn pack<'a>(members: impl Iterator<Item = Member<'a>> + Clone) -> Vec<u8> {
    let mut list = Vec::with_capacity(members.clone().map(Member::size).sum());
    members.for_each(|member| member.write(&mut list));
    list
}

/// An iterator over the members of a packed list. It ends early at a member that is damaged.
#[derive(Clone)]
pub struct Members<'a>(&'a [u8]);

impl<'a> Members<'a> {
    /// Starts at the first member of `list`.
    #[inline]
    pub fn of(list: &'a [u8]) -> Self {
        Self(list)
    }

    /// Returns the number of bytes that have not been read. If any are left when the iterator has
    /// ended, the list is damaged.
    pub(super) fn unread(&self) -> usize {
        self.0.len()
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        let mut rest = self.0;
        let member = Member { name: take_part(&mut rest)?, value: take_part(&mut rest)? };
        self.0 = rest;
        Some(member)
    }
}

/// Takes a name or a value, with the length before it, off the front of `bytes`. Returns `None` if
/// the bytes are cut short or the length is badly encoded.
#[inline]
fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for place in 0..MAX_LENGTH_BYTES {
        let &byte = bytes.split_off_first()?;
        length |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            // Only the shortest encoding of a length is valid. Otherwise `Member::size` could
            // differ from the bytes that the member takes in the list.
            let is_padded = byte == 0 && place > 0;
            if is_padded {
                return None;
            }
            return bytes.split_off(..usize::try_from(length).ok()?);
        }
    }
    None
}

/// Returns the members of a packed table, each with the range of its bytes in the table.
fn with_ranges(table: &[u8]) -> impl Iterator<Item = (Range<usize>, Member<'_>)> {
    let mut members = Members::of(&table[1..]);
    std::iter::from_fn(move || {
        let start = table.len() - members.unread();
        let member = members.next()?;
        Some((start..table.len() - members.unread(), member))
    })
}

/// Looks for the member called `name` in a packed table. Returns the range of the member's bytes in
/// the table, and its value.
#[inline]
pub(super) fn find<'a>(table: &'a [u8], name: &[u8]) -> Option<(Range<usize>, &'a [u8])> {
    // Names often differ only at the end, and checking one byte is cheaper than comparing the
    // names.
    let has_name = |member: &Member| member.name.last() == name.last() && member.name == name;
    let (range, member) = with_ranges(table).find(|(_, member)| has_name(member))?;
    Some((range, member.value))
}

/// Returns a copy of a packed table that has `member` at the place which `sorting` gives it. `old`
/// is the range of the member with the same name, if there is one, which is left out.
pub(super) fn with_member(
    table: &[u8],
    old: Option<Range<usize>>,
    member: Member,
    sorting: Sorting,
) -> Vec<u8> {
    let replacing = |table: &[u8], old: Range<usize>| {
        let mut new = Vec::with_capacity(table.len() - old.len() + member.size());
        new.extend_from_slice(&table[..old.start]);
        member.write(&mut new);
        new.extend_from_slice(&table[old.end..]);
        new
    };
    if sorting != Sorting::ByValue {
        return replacing(table, old.unwrap_or(table.len()..table.len()));
    }
    let others = old.map(|old| without_member(table, old));
    let others = others.as_deref().unwrap_or(table);
    let next = with_ranges(others).find(|(_, other)| *other > member);
    let offset = next.map_or(others.len(), |(range, _)| range.start);
    replacing(others, offset..offset)
}

/// Returns a copy of a packed table without the member whose bytes are in `range`.
pub(super) fn without_member(table: &[u8], range: Range<usize>) -> Vec<u8> {
    [&table[..range.start], &table[range.end..]].concat()
}
