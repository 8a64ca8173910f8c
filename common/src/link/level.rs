//! Protocol levels, which let routers and nodes of different releases work together.
//!
//! A program silently drops the protobuf fields that it does not know. So each side tells the other
//! its level, and sends nothing whose meaning depends on a field of a higher level.

/// How much of the link protocol a program knows. Each level includes all lower levels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// The protocol of version 0.1.
    #[default]
    Basic,
    /// Adds flags, entry versions, changes of expiry and lists of keys.
    Full,
    /// Adds what saves round trips: ordered batches, reads that also write, and large values that
    /// come without a second request.
    OrderedBatches,
    /// Adds the [kind](super::EntryKind) of an entry. To a router of a lower level, a node reports
    /// a hash as a miss.
    Hashes,
    /// Adds sets, sorted sets, edits of tables on the node, locks, and the [rules](super::Rules) of
    /// groups.
    Tables,
}

impl Level {
    /// The protocol level of this build.
    pub const LATEST: Self = Self::Tables;

    /// Returns the first release that has this level, for telling an operator what to upgrade.
    pub fn release(self) -> &'static str {
        match self {
            Self::Basic => "0.1",
            Self::Full => "0.2",
            Self::OrderedBatches | Self::Hashes => "0.3",
            Self::Tables => "0.4",
        }
    }
}
