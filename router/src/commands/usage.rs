//! Reports what takes a group's memory: its keys and bytes by key prefix, and its largest keys. The
//! figures are estimated from a sample of the entries.

use super::Commands;
use crate::data::{Sample, Sampled};
use crate::group::Group;
use ringcache_common::error::Error;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// The characters that can end a prefix.
const SEPARATORS: [char; 6] = [':', '/', '|', '.', '_', '-'];
/// A prefix needs at least this share of all keys, or of all bytes, to get a row of its own.
const MIN_SHARE: f64 = 0.01;
/// The most rows of prefixes. If there would be more, the share that a prefix needs is doubled
/// until they fit.
const MAX_ROWS: usize = 40;
/// How many of the largest keys are reported.
const LARGEST_KEYS: usize = 10;

/// The report on one group's memory. The figures count each key once, and the bytes of only one
/// copy.
#[derive(Debug, Serialize, Deserialize)]
pub struct Usage {
    pub group: String,
    pub keys: u64,
    pub bytes: u64,
    /// How many keys were in the sample.
    pub sampled_keys: u64,
    /// The rows, from the most bytes to the fewest. A key counts only towards the longest of its
    /// prefixes that has a row.
    pub prefixes: Vec<Prefix>,
    /// The largest keys in the sample, the largest first.
    pub largest: Vec<LargeKey>,
    /// The members that are down or have not answered. The figures leave out the keys that only
    /// these members have.
    pub absent_nodes: Vec<String>,
}

/// One row of the report: the estimated number and memory of the keys that count towards `prefix`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Prefix {
    pub prefix: String,
    pub keys: u64,
    pub bytes: u64,
}

/// A key, and the memory of one copy of its entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct LargeKey {
    pub key: String,
    pub bytes: u64,
}

/// The estimated keys and bytes that some sampled entries stand for.
#[derive(Clone, Copy, Default)]
struct Amount {
    keys: f64,
    bytes: f64,
}

impl Amount {
    fn of(entries: &[Sampled]) -> Self {
        Self {
            keys: entries.iter().map(|entry| entry.weight).sum(),
            bytes: entries.iter().map(|entry| entry.weight * entry.bytes as f64).sum(),
        }
    }

    /// Returns the share of the keys of `total` or the share of its bytes, whichever is greater.
    fn share_of(self, total: Self) -> f64 {
        (self.keys / total.keys).max(self.bytes / total.bytes)
    }

    fn row(self, prefix: &str) -> Prefix {
        let (keys, bytes) = (self.keys.round() as u64, self.bytes.round() as u64);
        Prefix { prefix: prefix.into(), keys, bytes }
    }
}

impl Commands {
    /// Estimates what takes the memory of `group`. Sampling marks no entry as recently used. Unlike
    /// a listing, it does not make a node that is out forget the group.
    pub(crate) async fn usage(&self, group: &Group) -> Result<Usage, Error> {
        self.wait_for_flushes().await?;
        let mut sample = self.loader.client.sample(group.name_on_nodes()).await?;
        let Sample { entries, absent_nodes, .. } = &mut sample;
        entries.sort_unstable_by_key(|entry| Reverse(entry.bytes));
        let large_key = |entry: &Sampled| LargeKey { key: entry.key.clone(), bytes: entry.bytes };
        let largest = entries.iter().take(LARGEST_KEYS).map(large_key).collect();
        let Prefix { keys, bytes, .. } = Amount::of(entries).row("");
        Ok(Usage {
            group: group.name.clone(),
            keys,
            bytes,
            sampled_keys: entries.len() as u64,
            prefixes: by_prefix(entries),
            largest,
            absent_nodes: std::mem::take(absent_nodes),
        })
    }
}

/// Divides `entries` into at most [`MAX_ROWS`] rows by prefix, from the most bytes to the fewest.
fn by_prefix(entries: &mut [Sampled]) -> Vec<Prefix> {
    entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    let mut builder =
        RowBuilder { total: Amount::of(entries), min_share: MIN_SHARE, rows: Vec::new() };
    builder.add_rows("", entries);
    while builder.rows.len() > MAX_ROWS {
        builder = RowBuilder { min_share: 2.0 * builder.min_share, rows: Vec::new(), ..builder };
        builder.add_rows("", entries);
    }
    builder.rows.sort_by_key(|row| Reverse(row.bytes));
    builder.rows
}

/// One attempt at dividing the sample into rows.
struct RowBuilder {
    /// The amount of the whole sample.
    total: Amount,
    /// The share of `total` that a prefix needs in this attempt to get a row.
    min_share: f64,
    rows: Vec<Prefix>,
}

impl RowBuilder {
    /// Adds the rows for `entries`, which are sorted by key and all start with `prefix`. Each
    /// longer prefix that deserves a row is divided in turn, and the remaining entries make the row
    /// of `prefix`.
    fn add_rows(&mut self, prefix: &str, entries: &[Sampled]) {
        let mut rest = Amount::default();
        for subset in entries.chunk_by(|a, b| longer_prefix(a, prefix) == longer_prefix(b, prefix))
        {
            let amount = Amount::of(subset);
            let deserves_a_row = |longer: &&str| {
                // A part with a digit is usually an id, as in `user:17:`, and gets no row. But the
                // first part of a key, or a part that most of `entries` share, is more likely a
                // version.
                let is_an_id = longer[prefix.len()..].contains(|c: char| c.is_ascii_digit())
                    && !prefix.is_empty()
                    && subset.len() * 2 <= entries.len();
                let is_shared = subset.len() > 1 || prefix.is_empty();
                is_shared && !is_an_id && amount.share_of(self.total) >= self.min_share
            };
            match longer_prefix(&subset[0], prefix).filter(deserves_a_row) {
                Some(longer) => self.add_rows(longer, subset),
                None => {
                    rest.keys += amount.keys;
                    rest.bytes += amount.bytes;
                }
            }
        }
        if rest.keys > 0.0 {
            self.rows.push(rest.row(prefix));
        }
    }
}

/// Returns the entry's key up to and including the first separator after `prefix`, or `None` if the
/// key has no longer prefix.
fn longer_prefix<'a>(entry: &'a Sampled, prefix: &str) -> Option<&'a str> {
    let separator = entry.key[prefix.len()..].find(SEPARATORS)?;
    // The sample replaces the middle of a long key with `…`. Text that includes this gap is not a
    // prefix of the real key.
    Some(&entry.key[..=prefix.len() + separator]).filter(|longer| !longer.contains('…'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(keys: impl Iterator<Item = (String, u64)>) -> Vec<(String, u64)> {
        let mut entries =
            Vec::from_iter(keys.map(|(key, bytes)| Sampled { key, bytes, weight: 2.0 }));
        by_prefix(&mut entries).into_iter().map(|row| (row.prefix, row.keys)).collect()
    }

    #[test]
    fn keys_are_divided_by_their_words_and_not_by_their_ids() {
        let keys = (0..1000).map(|n| match n % 10 {
            0 => (format!(":1:page/é{n}"), 5000),
            1..5 => (format!(":1:user:{}:field-{n}", n % 7), 100),
            5..8 => (format!("session_{n:x}"), 90),
            _ => (format!("{n}"), 40),
        });
        let expected = [(":1:page/", 200), (":1:user:", 800), ("session_", 600), ("", 400)];
        assert_eq!(rows(keys), expected.map(|(prefix, keys)| (prefix.to_owned(), keys)));
    }

    #[test]
    fn the_rows_are_bounded_and_count_every_key_once() {
        let rows = rows((0..900).map(|n| (format!("tenant{}:{n}", n % 90), 100)));
        assert!(rows.len() <= MAX_ROWS);
        assert_eq!(rows.iter().map(|(_, keys)| keys).sum::<u64>(), 1800);
    }
}
