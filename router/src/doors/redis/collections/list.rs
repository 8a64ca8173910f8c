//! A reply that lists members of a collection. There may be millions, so they stay packed until
//! they are written, and do not each become a [`Reply`].

use super::scores;
use crate::doors::redis::reply::{Reply, Resp};
use bytes::Bytes;
use ringcache_common::pipeline::Output;
use ringcache_common::table::{Member, Members, Step};

/// The RESP3 type of a list of members. In RESP2, every list is a flat array.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grouping {
    Array,
    Set,
    Map,
    /// An array that has one array for each member, with its name and its value.
    Pairs,
}

/// How a member's value appears in a reply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ValueFormat {
    /// The value as it is stored, in a bulk string.
    Bytes,
    /// The score that the value encodes, as a double.
    Score,
    /// The score as a bulk string, even in RESP3. `ZSCAN` replies in this format.
    ScoreAsText,
}

impl ValueFormat {
    /// Returns the reply for `value`, which must be a slice of the packed `list`. A bulk string
    /// shares the memory of `list`.
    #[inline]
    pub fn reply(self, value: &[u8], list: &Bytes) -> Reply {
        match self {
            Self::Bytes => Reply::Bulk(list.slice_ref(value)),
            Self::Score => Reply::Double(scores::text(scores::decode(value))),
            Self::ScoreAsText => Reply::bulk(scores::text(scores::decode(value))),
        }
    }
}

/// Which parts of each member a list shows, and how.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub grouping: Grouping,
    pub has_names: bool,
    /// The format of the members' values, or `None` if the values are left out.
    pub values: Option<ValueFormat>,
}

impl Layout {
    /// An array of the names alone.
    pub const NAMES: Self = Self { grouping: Grouping::Array, has_names: true, values: None };
    /// A set of the names alone.
    pub const SET: Self = Self { grouping: Grouping::Set, ..Self::NAMES };

    /// Returns the layout that shows each name followed by its value.
    pub const fn of(grouping: Grouping, values: ValueFormat) -> Self {
        Self { grouping, has_names: true, values: Some(values) }
    }

    /// Makes `step` return exactly the parts of each member that this layout shows.
    pub fn request_parts(self, step: Step) -> Step {
        Step { returns_names: self.has_names, returns_values: self.values.is_some(), ..step }
    }
}

/// The members of a reply, with the layout in which they are written.
#[derive(Clone, Debug, PartialEq)]
pub struct MemberList {
    /// The members as a packed list. A long list carries its own reservation in the budget.
    packed: Bytes,
    /// The number of members.
    len: u32,
    layout: Layout,
}

impl MemberList {
    pub fn new(packed: Bytes, layout: Layout) -> Self {
        Self { len: Members::of(&packed).count() as u32, packed, layout }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn grouping(&self) -> Grouping {
        self.layout.grouping
    }

    pub fn members(&self) -> Members<'_> {
        Members::of(&self.packed)
    }

    /// Returns the number of replies that [`Self::items`] gives.
    pub fn item_count(&self) -> usize {
        self.len()
            * (usize::from(self.layout.has_names) + usize::from(self.layout.values.is_some()))
    }

    /// Returns the name and then the value of each member, leaving out what the layout does not
    /// show.
    pub fn items(&self) -> impl Iterator<Item = Reply> {
        let Layout { has_names, values, .. } = self.layout;
        self.members().flat_map(move |Member { name, value }| {
            let name = has_names.then(|| ValueFormat::Bytes.reply(name, &self.packed));
            name.into_iter().chain(values.map(|format| format.reply(value, &self.packed)))
        })
    }

    /// Writes the items that [`Self::items`] gives for one `member`, without making a [`Reply`] for
    /// each string.
    #[inline]
    pub fn write_member(&self, member: Member, resp: Resp, output: &mut Output) {
        let mut write_string = |string: &[u8]| {
            output.put("$").number(string.len()).put("\r\n");
            output.value_within(&self.packed, string).put("\r\n");
        };
        if self.layout.has_names {
            write_string(member.name);
        }
        match self.layout.values {
            Some(ValueFormat::Bytes) => write_string(member.value),
            Some(score) => score.reply(member.value, &self.packed).write(resp, output),
            None => {}
        }
    }

    /// Estimates, generously, how many bytes the list takes once it is written.
    pub fn written_size(&self) -> u64 {
        let has_scores = self.layout.values.is_some_and(|format| format != ValueFormat::Bytes);
        let score_bytes = if has_scores { 24 * self.len() } else { 0 };
        (self.packed.len() + 10 * self.item_count() + score_bytes) as u64
    }
}
