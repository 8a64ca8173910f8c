//! Steps: what can be asked of a table. These types are also messages of `link.proto`, and
//! `results.rs` says what each step answers.

use bytes::{Buf, Bytes};
use prost::Message;

/// One operation on a table. A step picks some members, and may return them, remove them or both.
#[derive(Clone, PartialEq, Message)]
pub struct Step {
    /// Which members the step picks. It is `None` in a step that this version does not know.
    #[prost(oneof = "Target", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    pub target: Option<Target>,
    /// Whether the result includes the names of the picked members.
    #[prost(bool, tag = "13")]
    pub returns_names: bool,
    /// Whether the result includes the values of the picked members.
    #[prost(bool, tag = "14")]
    pub returns_values: bool,
    /// Whether the picked members are removed. This is meant for the targets `Names`, `Ranks`,
    /// `Values` and `Sample`.
    #[prost(bool, tag = "15")]
    pub removes: bool,
}

/// Which members a step picks.
#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Target {
    /// Members to add or change.
    #[prost(message, tag = "1")]
    Put(Put),
    /// The members whose names are in this packed list.
    #[prost(bytes, tag = "2")]
    Names(Bytes),
    /// All members, in the table's order.
    #[prost(message, tag = "3")]
    All(()),
    /// The members in a range of ranks.
    #[prost(message, tag = "4")]
    Ranks(Ranks),
    /// The members in a range of values.
    #[prost(message, tag = "5")]
    Values(Values),
    /// One member, whose rank is wanted.
    #[prost(message, tag = "6")]
    RankOf(RankOf),
    /// The next few members of a scan.
    #[prost(message, tag = "7")]
    Scan(Scan),
    /// Members that are chosen at random.
    #[prost(message, tag = "8")]
    Sample(Sample),
}

/// Adds members, or changes the values of existing members. By default it does both. Values are
/// compared as bytes.
#[derive(Clone, PartialEq, Message)]
pub struct Put {
    /// The members to store, as a packed list.
    #[prost(bytes = "bytes", tag = "1")]
    pub members: Bytes,
    /// If set, a member that the table lacks is not added.
    #[prost(bool, tag = "2")]
    pub skips_new: bool,
    /// If set, an existing member keeps its value when the new value is lower.
    #[prost(bool, tag = "3")]
    pub skips_lower: bool,
    /// If set, storing the value that a member already has does not count as a change.
    #[prost(bool, tag = "4")]
    pub skips_equal: bool,
    /// If set, an existing member keeps its value when the new value is higher.
    #[prost(bool, tag = "5")]
    pub skips_higher: bool,
}

impl Put {
    /// Returns a put that adds the `members` which the table lacks, and leaves existing members
    /// alone.
    pub fn only_new(members: Bytes) -> Self {
        Self { members, skips_new: false, skips_lower: true, skips_equal: true, skips_higher: true }
    }
}

/// A range of ranks that includes both ends. A negative rank counts from the other end, so -1 is
/// the last member.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Ranks {
    /// The rank of the first member to pick.
    #[prost(sint64, tag = "1")]
    pub first: i64,
    /// The rank of the last member to pick.
    #[prost(sint64, tag = "2")]
    pub last: i64,
    /// Whether ranks count down from the highest value, which then has rank 0.
    #[prost(bool, tag = "3")]
    pub is_reversed: bool,
}

/// The members whose values are at least `from` and less than `below`. The table must be sorted by
/// value.
#[derive(Clone, PartialEq, Message)]
pub struct Values {
    /// The lowest value in the range.
    #[prost(bytes = "bytes", tag = "1")]
    pub from: Bytes,
    /// The lowest value past the range.
    #[prost(bytes = "bytes", tag = "2")]
    pub below: Bytes,
    /// Whether the members are picked from the highest value down.
    #[prost(bool, tag = "3")]
    pub is_reversed: bool,
    /// How many members to pass over before the first is picked.
    #[prost(uint64, tag = "4")]
    pub skip: u64,
    /// The most members to pick, or `None` for all that are left in the range.
    #[prost(uint64, optional, tag = "5")]
    pub limit: Option<u64>,
}

/// Asks for the rank of one member.
#[derive(Clone, PartialEq, Message)]
pub struct RankOf {
    /// The member's name.
    #[prost(bytes = "bytes", tag = "1")]
    pub name: Bytes,
    /// Whether ranks count down from the highest value, which then has rank 0.
    #[prost(bool, tag = "2")]
    pub is_reversed: bool,
}

/// One step of a scan. A scan that starts at cursor 0, and goes on until the next cursor is 0,
/// gives every member that was in the table for that whole time.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Scan {
    /// 0 to start, or else the cursor that the previous step returned.
    #[prost(uint32, tag = "1")]
    pub cursor: u32,
    /// Roughly how many members to pick. A packed table always comes whole.
    #[prost(uint32, tag = "2")]
    pub count: u32,
    /// A table comes whole, in one step, if it has at most this many members and is also within
    /// `whole_up_to_bytes`.
    #[prost(uint32, tag = "3")]
    pub whole_up_to_members: u32,
    /// The largest packed size, in bytes, at which `whole_up_to_members` applies.
    #[prost(uint32, tag = "4")]
    pub whole_up_to_bytes: u32,
}

/// Picks members at random.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Sample {
    /// How many members to pick. Without `may_repeat`, a table with fewer gives all its members.
    #[prost(uint32, tag = "1")]
    pub count: u32,
    /// Whether a member may be picked several times.
    #[prost(bool, tag = "2")]
    pub may_repeat: bool,
    /// The seed of the random choice. The same seed picks the same members on every copy of a
    /// table.
    #[prost(fixed64, tag = "3")]
    pub seed: u64,
}

impl Sample {
    /// The most members that a sample with repeats picks. A higher `count` is lowered to this.
    pub const MAX_REPEATING: u32 = 65_536;
}

impl Step {
    /// The most steps in one op. [`Self::decode_all`] fails at the step after that.
    pub const MAX_IN_AN_OP: usize = 16_384;

    /// Returns a step that neither returns nor removes the members of `target`. Unless the target
    /// is a put, such a step only counts them.
    pub fn on(target: Target) -> Self {
        Self { target: Some(target), ..Self::default() }
    }

    /// Makes the step return the names of the members that it picks.
    pub fn with_names(self) -> Self {
        Self { returns_names: true, ..self }
    }

    /// Makes the step return the values of the members that it picks.
    pub fn with_values(self) -> Self {
        Self { returns_values: true, ..self }
    }

    /// Makes the step remove the members that it picks.
    pub fn removing(self) -> Self {
        Self { removes: true, ..self }
    }

    /// Returns whether the step may add a member.
    pub fn adds(&self) -> bool {
        matches!(self.target, Some(Target::Put(_)))
    }

    /// Returns whether the step may change the table.
    pub fn writes(&self) -> bool {
        self.removes || self.adds()
    }

    /// Returns whether the step is safe to run again when it may have run already, because a second
    /// run leaves the table as the first run did.
    pub fn is_repeatable(&self) -> bool {
        match &self.target {
            // Earlier steps may be repeated too. Say one step removes the scores 10 to 20, and then
            // a put changes a member's score from 5 to 15. The repeated removal takes that member,
            // and a put that skips new members cannot bring it back.
            Some(Target::Put(put)) => !put.skips_new,
            Some(Target::Names(_)) => true,
            Some(Target::Values(values)) => values.limit.is_none() && values.skip == 0,
            _ => !self.removes,
        }
    }

    /// Returns roughly the number of bytes that the step takes in an op.
    pub fn size(&self) -> usize {
        self.encoded_len()
    }

    /// Encodes several steps for an op, each after its length.
    pub fn encode_all<'a>(steps: impl Iterator<Item = &'a Self> + Clone) -> Bytes {
        let lengths = steps.clone().map(Self::encoded_len);
        let size = lengths.map(|length| prost::length_delimiter_len(length) + length).sum();
        let mut bytes = Vec::with_capacity(size);
        // Encoding fails only if the buffer is full, and a `Vec` grows.
        steps.for_each(|step| _ = step.encode_length_delimited(&mut bytes));
        bytes.into()
    }

    /// Decodes what [`Self::encode_all`] has encoded. The iterator yields `None`, and then ends, at
    /// a step that is damaged, not known, or past [`Self::MAX_IN_AN_OP`].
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
