//! A reply that lists members. They stay packed until they are written, since there may be millions.

use super::scores;
use crate::doors::redis::reply::{Reply, Resp};
use bytes::Bytes;
use ringcache_common::pipeline::Output;
use ringcache_common::table::{Member, Members, Step};

/// The type of such a reply in RESP3. In RESP2 each is a flat array.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Grouping {
    Array,
    Set,
    Map,
    /// An array of arrays of two.
    Pairs,
}

/// How a member's value is shown.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shown {
    Bytes,
    Score,
    /// A score, but as a string also in RESP3.
    ScoreAsText,
}

impl Shown {
    /// The reply for `value`, which is a part of `list`.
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
    pub values: Option<Shown>,
}

impl Layout {
    pub const NAMES: Self = Self { grouping: Grouping::Array, has_names: true, values: None };
    pub const SET: Self = Self { grouping: Grouping::Set, ..Self::NAMES };

    /// Names with their values.
    pub const fn of(grouping: Grouping, values: Shown) -> Self {
        Self { grouping, has_names: true, values: Some(values) }
    }

    /// Has `step` return the parts that this shows.
    pub fn fill(self, step: Step) -> Step {
        Step { returns_names: self.has_names, returns_values: self.values.is_some(), ..step }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct MemberList {
    /// A packed list. It is charged already, unless it is short.
    packed: Bytes,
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

    /// The length of [`Self::items`].
    pub fn item_count(&self) -> usize {
        self.len()
            * (usize::from(self.layout.has_names) + usize::from(self.layout.values.is_some()))
    }

    /// The name and the value of each member in turn, as far as they are shown.
    pub fn items(&self) -> impl Iterator<Item = Reply> {
        let Layout { has_names, values, .. } = self.layout;
        self.members().flat_map(move |Member { name, value }| {
            let name = has_names.then(|| Shown::Bytes.reply(name, &self.packed));
            name.into_iter().chain(values.map(|shown| shown.reply(value, &self.packed)))
        })
    }

    /// Writes what [`Self::items`] gives for one `member`, without making a reply of each string.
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
            Some(Shown::Bytes) => write_string(member.value),
            Some(score) => score.reply(member.value, &self.packed).write(resp, output),
            None => {}
        }
    }

    /// Roughly the most bytes that it is written as.
    pub fn written_size(&self) -> u64 {
        let has_scores = self.layout.values.is_some_and(|shown| shown != Shown::Bytes);
        let score_bytes = if has_scores { 24 * self.len() } else { 0 };
        (self.packed.len() + 10 * self.item_count() + score_bytes) as u64
    }
}
