//! The counts that a node reports in its [`Status`](super::Status).

/// A node's recent reads, and estimates of how many would have ended differently if the node had
/// another capacity.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Sizing {
    /// The number of recent reads.
    #[prost(uint64, tag = "1")]
    pub reads: u64,
    /// How many of the reads found a value.
    #[prost(uint64, tag = "2")]
    pub hits: u64,
    /// Roughly how many reads were sampled for the three estimates.
    #[prost(uint64, tag = "3")]
    pub sampled_reads: u64,
    /// The hits that would have been misses at half the capacity.
    #[prost(uint64, tag = "4")]
    pub lost_at_half: u64,
    /// The misses that would have been hits at twice the capacity.
    #[prost(uint64, tag = "5")]
    pub gained_at_twice: u64,
    /// The misses that would have been hits at four times the capacity.
    #[prost(uint64, tag = "6")]
    pub gained_at_four_times: u64,
}

impl Sizing {
    /// Returns the hit rate at half, one, two and four times the capacity. Each pair is the
    /// multiple of the capacity, and the hit rate from 0 to 1.
    pub fn hit_rates(&self) -> [(f64, f64); 4] {
        let rate = |hits: u64| hits.min(self.reads) as f64 / self.reads.max(1) as f64;
        [
            (0.5, rate(self.hits.saturating_sub(self.lost_at_half))),
            (1.0, rate(self.hits)),
            (2.0, rate(self.hits.saturating_add(self.gained_at_twice))),
            (4.0, rate(self.hits.saturating_add(self.gained_at_four_times))),
        ]
    }
}

impl std::iter::Sum for Sizing {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            reads: a.reads.saturating_add(b.reads),
            hits: a.hits.saturating_add(b.hits),
            sampled_reads: a.sampled_reads.saturating_add(b.sampled_reads),
            lost_at_half: a.lost_at_half.saturating_add(b.lost_at_half),
            gained_at_twice: a.gained_at_twice.saturating_add(b.gained_at_twice),
            gained_at_four_times: a.gained_at_four_times.saturating_add(b.gained_at_four_times),
        })
    }
}

/// The counts of a node, or of one group on it.
#[derive(Clone, Copy, PartialEq, prost::Message, serde::Serialize)]
pub struct Stats {
    /// The number of entries.
    #[prost(uint64, tag = "1")]
    pub items: u64,
    /// The memory that the entries take.
    #[prost(uint64, tag = "2")]
    pub used_bytes: u64,
    /// The most memory that the entries may take.
    #[prost(uint64, tag = "3")]
    pub capacity_bytes: u64,
    /// The number of reads that found a value.
    #[prost(uint64, tag = "4")]
    pub hits: u64,
    /// The number of reads that found no value.
    #[prost(uint64, tag = "5")]
    pub misses: u64,
    /// The number of entries that were removed to free memory for others.
    #[prost(uint64, tag = "6")]
    pub evictions: u64,
    /// The number of entries that were removed because their time ran out.
    #[prost(uint64, tag = "7")]
    pub expired: u64,
    /// How many of the entries have a TTL.
    #[prost(uint64, tag = "8")]
    #[serde(skip)]
    pub expiring: u64,
    /// The sum, over the entries that have a TTL, of the milliseconds for which each will still be
    /// kept.
    #[prost(uint64, tag = "9")]
    #[serde(skip)]
    pub time_left_ms: u64,
    /// The number of clients that shared another client's read that hit. `hits` counts such a read
    /// only once. See [`Batch::shared_reads`](super::Batch::shared_reads).
    #[prost(uint64, tag = "10")]
    #[serde(skip)]
    pub shared_hits: u64,
    /// The number of clients that shared another client's read that missed.
    #[prost(uint64, tag = "11")]
    #[serde(skip)]
    pub shared_misses: u64,
}

impl std::iter::Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            items: a.items.saturating_add(b.items),
            used_bytes: a.used_bytes.saturating_add(b.used_bytes),
            capacity_bytes: a.capacity_bytes.saturating_add(b.capacity_bytes),
            hits: a.hits.saturating_add(b.hits),
            misses: a.misses.saturating_add(b.misses),
            evictions: a.evictions.saturating_add(b.evictions),
            expired: a.expired.saturating_add(b.expired),
            expiring: a.expiring.saturating_add(b.expiring),
            time_left_ms: a.time_left_ms.saturating_add(b.time_left_ms),
            shared_hits: a.shared_hits.saturating_add(b.shared_hits),
            shared_misses: a.shared_misses.saturating_add(b.shared_misses),
        })
    }
}
