//! What can be asked of a table. These are messages of `link.proto`.

use bytes::{Buf, Bytes};
use prost::Message;

/// One operation on a table: it picks members, and may return them and remove them.
#[derive(Clone, PartialEq, Message)]
pub struct Step {
    /// It is `None` in a step that this version does not know.
    #[prost(oneof = "Target", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub target: Option<Target>,
    /// The result has the names of the members that were picked.
    #[prost(bool, tag = "13")]
    pub returns_names: bool,
    /// The result has their values.
    #[prost(bool, tag = "14")]
    pub returns_values: bool,
    /// They are removed. This goes with names, ranks, values and samples.
    #[prost(bool, tag = "15")]
    pub removes: bool,
}

/// Which members a step is about.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Target {
    /// Members to add or change.
    #[prost(message, tag = "1")]
    Put(Put),
    /// Those with the names in this packed list.
    #[prost(bytes, tag = "2")]
    Names(Bytes),
    /// All, in the table's order.
    #[prost(message, tag = "3")]
    All(()),
    /// A range of ranks.
    #[prost(message, tag = "4")]
    Ranks(Ranks),
    /// A range of values.
    #[prost(message, tag = "5")]
    Values(Values),
    /// One member, whose rank is wanted.
    #[prost(message, tag = "6")]
    RankOf(RankOf),
    /// The next few of a scan.
    #[prost(message, tag = "7")]
    Scan(Scan),
    /// Random ones.
    #[prost(message, tag = "8")]
    Sample(Sample),
}

/// Adds members, or changes their values. By default it does both.
#[derive(Clone, PartialEq, Message)]
pub struct Put {
    /// A packed list.
    #[prost(bytes = "bytes", tag = "1")]
    pub members: Bytes,
    /// A name that the table lacks is not added.
    #[prost(bool, tag = "2")]
    pub skips_new: bool,
    /// A member keeps its value if the new one is lower.
    #[prost(bool, tag = "3")]
    pub skips_lower: bool,
    /// An equal value does not count as a change.
    #[prost(bool, tag = "4")]
    pub skips_equal: bool,
    /// A member keeps its value if the new one is higher.
    #[prost(bool, tag = "5")]
    pub skips_higher: bool,
}

impl Put {
    /// Adds those of `members` that are new, and leaves the others as they are.
    pub fn only_new(members: Bytes) -> Self {
        Self { members, skips_new: false, skips_lower: true, skips_equal: true, skips_higher: true }
    }
}

/// Both ends are in the range. A negative rank counts from the other end, where -1 is the last.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Ranks {
    /// The first rank.
    #[prost(sint64, tag = "1")]
    pub first: i64,
    /// The last rank.
    #[prost(sint64, tag = "2")]
    pub last: i64,
    /// Rank 0 is the highest value.
    #[prost(bool, tag = "3")]
    pub is_reversed: bool,
}

/// The members whose values are at least `from`, and below `below`.
#[derive(Clone, PartialEq, Message)]
pub struct Values {
    /// The lowest value in the range.
    #[prost(bytes = "bytes", tag = "1")]
    pub from: Bytes,
    /// The lowest value past the range.
    #[prost(bytes = "bytes", tag = "2")]
    pub below: Bytes,
    /// The highest value comes first.
    #[prost(bool, tag = "3")]
    pub is_reversed: bool,
    /// So many of the first are left out.
    #[prost(uint64, tag = "4")]
    pub skip: u64,
    /// The most that are picked.
    #[prost(uint64, optional, tag = "5")]
    pub limit: Option<u64>,
}

/// Asks for the rank of one member.
#[derive(Clone, PartialEq, Message)]
pub struct RankOf {
    /// Its name.
    #[prost(bytes = "bytes", tag = "1")]
    pub name: Bytes,
    /// Rank 0 is the highest value.
    #[prost(bool, tag = "2")]
    pub is_reversed: bool,
}

/// A scan from cursor 0 back to 0 gives every member that was in the table throughout.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Scan {
    /// Where to go on.
    #[prost(uint32, tag = "1")]
    pub cursor: u32,
    /// About how many to pick.
    #[prost(uint32, tag = "2")]
    pub count: u32,
    /// A table with no more members than this, and no more bytes than the next, comes in one step.
    #[prost(uint32, tag = "3")]
    pub whole_up_to_members: u32,
    /// See the field before.
    #[prost(uint32, tag = "4")]
    pub whole_up_to_bytes: u32,
}

/// Picks members at random.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sample {
    /// How many. Without repeats, a smaller table gives all that it has.
    #[prost(uint32, tag = "1")]
    pub count: u32,
    /// A member may be picked several times.
    #[prost(bool, tag = "2")]
    pub may_repeat: bool,
    /// The same seed picks the same members on every copy of a table.
    #[prost(fixed64, tag = "3")]
    pub seed: u64,
}

impl Sample {
    /// The most members that are picked with repeats.
    pub const MAX_REPEATING: u32 = 65_536;
}

impl Step {
    /// The most steps in one op.
    pub const MAX_IN_AN_OP: usize = 16_384;

    /// A step that returns no member, and so only counts them.
    pub fn on(target: Target) -> Self {
        Self { target: Some(target), ..Self::default() }
    }

    /// The same step, returning the names of its members.
    pub fn with_names(self) -> Self {
        Self { returns_names: true, ..self }
    }

    /// The same step, returning their values.
    pub fn with_values(self) -> Self {
        Self { returns_values: true, ..self }
    }

    /// The same step, removing them.
    pub fn removing(self) -> Self {
        Self { removes: true, ..self }
    }

    /// Whether it may add a member.
    pub fn adds(&self) -> bool {
        matches!(self.target, Some(Target::Put(_)))
    }

    /// Whether it may change the table.
    pub fn writes(&self) -> bool {
        self.removes || self.adds()
    }

    /// Whether a second run leaves the table as the first run did.
    pub fn is_repeatable(&self) -> bool {
        match &self.target {
            // A removal that is repeated before this put may take a member that the put cannot add again.
            Some(Target::Put(put)) => !put.skips_new,
            Some(Target::Names(_)) => true,
            Some(Target::Values(values)) => values.limit.is_none() && values.skip == 0,
            _ => !self.removes,
        }
    }

    /// Roughly the bytes that it takes in an op.
    pub fn size(&self) -> usize {
        self.encoded_len()
    }

    /// The bytes of several steps, for an op.
    pub fn encode_all<'a>(steps: impl Iterator<Item = &'a Self> + Clone) -> Bytes {
        let lengths = steps.clone().map(Self::encoded_len);
        let size = lengths.map(|length| prost::length_delimiter_len(length) + length).sum();
        let mut bytes = Vec::with_capacity(size);
        // A `Vec` never lacks room.
        steps.for_each(|step| _ = step.encode_length_delimited(&mut bytes));
        bytes.into()
    }

    /// Reads those bytes. A step is `None` if it is damaged, not known, or one too many.
    pub fn decode_all(mut bytes: Bytes) -> impl Iterator<Item = Option<Self>> {
        (0..).map_while(move |number| {
            bytes.has_remaining().then(|| {
                let step = Self::decode_length_delimited(&mut bytes).ok();
                let step = step.filter(|step| step.target.is_some() && number < Self::MAX_IN_AN_OP);
                if step.is_none() {
                    bytes.clear();
                }
                step
            })
        })
    }
}
