//! A table as one run of bytes. Routers, nodes and state files all have these, so they have a format.
//!
//! ```text
//! table    format u8, which is 1 | member ...            in the order of the table's sorting
//! member   name's length | name | value's length | value
//! length   7 bits a byte, the lowest first; the top bit says that another byte follows
//! ```

use super::Sorting;
use bytes::BufMut;
use std::ops::Range;

pub(super) const FORMAT: u8 = 1;
/// Enough for any length up to the highest `--max-value`.
const MAX_LENGTH_BYTES: usize = 5;

/// One member of a table. Members compare by value first, and then by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member<'a> {
    /// Empty in a set.
    pub value: &'a [u8],
    /// No two members of a table have the same.
    pub name: &'a [u8],
}

impl<'a> Member<'a> {
    /// A member with an empty value.
    #[inline]
    pub fn named(name: &'a [u8]) -> Self {
        Self { name, value: &[] }
    }

    /// The bytes that [`Self::write`] adds.
    #[inline]
    pub fn size(self) -> usize {
        let with_length = |part: &[u8]| part.len().max(1).ilog2() as usize / 7 + 1 + part.len();
        with_length(self.name) + with_length(self.value)
    }

    /// Adds the member to a packed list.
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

/// Reads a packed list. It ends early at a member that is damaged.
#[derive(Clone)]
pub struct Members<'a>(&'a [u8]);

impl<'a> Members<'a> {
    /// Starts at the first member of `list`.
    #[inline]
    pub fn of(list: &'a [u8]) -> Self {
        Self(list)
    }

    /// The bytes that have yet to be read.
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

#[inline]
fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut length = 0;
    for place in 0..MAX_LENGTH_BYTES {
        let &byte = bytes.split_off_first()?;
        length |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            // A length has one spelling, so that a member's size follows from its parts.
            let is_padded = byte == 0 && place > 0;
            return bytes.split_off(..usize::try_from(length).ok().filter(|_| !is_padded)?);
        }
    }
    None
}

/// The members of a packed table, each with the range of its bytes.
fn with_ranges(table: &[u8]) -> impl Iterator<Item = (Range<usize>, Member<'_>)> {
    let mut members = Members::of(&table[1..]);
    std::iter::from_fn(move || {
        let start = table.len() - members.unread();
        let member = members.next()?;
        Some((start..table.len() - members.unread(), member))
    })
}

/// Where the member called `name` lies in a packed table, and its value.
#[inline]
pub(super) fn find<'a>(table: &'a [u8], name: &[u8]) -> Option<(Range<usize>, &'a [u8])> {
    // Names often differ only at the end, and a look at one byte is cheaper than a comparison.
    let is_it = |other: &[u8]| other.last() == name.last() && other == name;
    with_ranges(table).find(|(_, member)| is_it(member.name)).map(|(at, it)| (at, it.value))
}

/// A packed table with `member` in place of the `old` member of that name, if there is one.
pub(super) fn with(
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
    let others = old.map(|old| without(table, old));
    let others = others.as_deref().unwrap_or(table);
    let next = with_ranges(others).find(|(_, other)| *other > member);
    let at = next.map_or(others.len(), |(range, _)| range.start);
    replacing(others, at..at)
}

/// A packed table without the member that lies in `range`.
pub(super) fn without(table: &[u8], range: Range<usize>) -> Vec<u8> {
    [&table[..range.start], &table[range.end..]].concat()
}
