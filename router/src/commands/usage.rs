//! What takes a group's memory: its keys and bytes by the prefix of the key, and its largest keys.

use super::Commands;
use crate::data::{Sample, Sampled};
use crate::group::Group;
use ringcache_common::error::Error;
use serde::{Deserialize, Serialize};
use std::cmp::Reverse;

/// A prefix ends with one of these.
const SEPARATORS: [char; 6] = [':', '/', '|', '.', '_', '-'];
/// A prefix gets a row of its own if it has this part of all keys, or of all bytes.
const LEAST_SHARE: f64 = 0.01;
const MAX_ROWS: usize = 40;
const LARGEST_KEYS: usize = 10;

/// The figures count each key once, and the memory of one copy.
#[derive(Debug, Serialize, Deserialize)]
pub struct Usage {
    pub group: String,
    pub keys: u64,
    pub bytes: u64,
    /// How many keys the figures rest on.
    pub sampled_keys: u64,
    /// The most bytes first. A key counts for only the longest prefix that it has here.
    pub prefixes: Vec<Prefix>,
    /// The largest that were seen.
    pub largest: Vec<LargeKey>,
    /// The keys that only these members have are left out.
    pub absent_nodes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Prefix {
    pub prefix: String,
    pub keys: u64,
    pub bytes: u64,
}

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

    /// The greater of its shares of the keys and of the bytes of `whole`.
    fn share_of(self, whole: Self) -> f64 {
        (self.keys / whole.keys).max(self.bytes / whole.bytes)
    }

    fn row(self, prefix: &str) -> Prefix {
        let (keys, bytes) = (self.keys.round() as u64, self.bytes.round() as u64);
        Prefix { prefix: prefix.into(), keys, bytes }
    }
}

impl Commands {
    /// Works it out from a sample. No entry counts as used, and no node that is out has to forget anything.
    pub(crate) async fn usage(&self, group: &Group) -> Result<Usage, Error> {
        self.after_flushes().await?;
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

/// The rows for all `entries`. Where there would be too many, a prefix needs a greater share.
fn by_prefix(entries: &mut [Sampled]) -> Vec<Prefix> {
    entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
    let mut division =
        Division { whole: Amount::of(entries), least_share: LEAST_SHARE, rows: Vec::new() };
    division.divide("", entries);
    while division.rows.len() > MAX_ROWS {
        division =
            Division { least_share: 2.0 * division.least_share, rows: Vec::new(), ..division };
        division.divide("", entries);
    }
    division.rows.sort_by_key(|row| Reverse(row.bytes));
    division.rows
}

struct Division {
    whole: Amount,
    least_share: f64,
    rows: Vec<Prefix>,
}

impl Division {
    /// Adds the rows for `entries`, which are in order and all start with `prefix`.
    fn divide(&mut self, prefix: &str, entries: &[Sampled]) {
        let mut rest = Amount::default();
        for alike in entries.chunk_by(|a, b| longer_prefix(a, prefix) == longer_prefix(b, prefix)) {
            let amount = Amount::of(alike);
            let deserves_a_row = |longer: &&str| {
                // A part with a digit is mostly an id. One that most keys have is more likely a version.
                let is_an_id = longer[prefix.len()..].contains(|c: char| c.is_ascii_digit())
                    && !prefix.is_empty()
                    && alike.len() * 2 <= entries.len();
                let is_shared = alike.len() > 1 || prefix.is_empty();
                is_shared && !is_an_id && amount.share_of(self.whole) >= self.least_share
            };
            match longer_prefix(&alike[0], prefix).filter(deserves_a_row) {
                Some(longer) => self.divide(longer, alike),
                None => {
                    rest =
                        Amount { keys: rest.keys + amount.keys, bytes: rest.bytes + amount.bytes }
                }
            }
        }
        if rest.keys > 0.0 {
            self.rows.push(rest.row(prefix));
        }
    }
}

/// The entry's key up to the first separator after `prefix`.
fn longer_prefix<'a>(entry: &'a Sampled, prefix: &str) -> Option<&'a str> {
    let separator = entry.key[prefix.len()..].find(SEPARATORS)?;
    // The middle of a long key is left out, so what follows that gap is no prefix.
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
