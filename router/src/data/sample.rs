//! Takes a sample of a group's entries with their sizes. That changes nothing on any node.
//!
//! A node lists its keys in the order of a secret hash, so the start of its list is a fair sample. A
//! few large entries may take most of the memory, and such a sample would miss them. So the rest of
//! the list is then searched for large entries alone, which is far cheaper than listing it.

use super::client::Client;
use super::routes::Routes;
use crate::text::shortened_key;
use futures_util::future::join_all;
use ringcache_common::budget::Reservation;
use ringcache_common::error::Error;
use ringcache_common::link::{Cursor, GroupName, KeyList, Level, ListKeys};
use ringcache_common::ring::key_hash;
use std::time::Duration;
use tokio::time::Instant;

/// About this many entries of any size are listed, and at most as many large ones besides.
const SAMPLE_SIZE: usize = 40_000;
const LEAST_FROM_A_NODE: usize = 500;
/// An entry is large if it takes this many times the median.
const LARGE_FACTOR: u64 = 32;
const SEARCH_TIME: Duration = Duration::from_secs(2);
const KEYS_IN_A_STEP: usize = 2000;
/// A longer key is kept by its two ends.
const KEY_BYTES: usize = 160;

/// An entry that was listed.
pub struct Sampled {
    /// Its key, as printable text.
    pub key: String,
    /// The memory of one copy.
    pub bytes: u64,
    /// How many entries it stands for.
    pub weight: f64,
}

/// Some entries of a group, each from its primary.
pub struct Sample {
    /// The entries.
    pub entries: Vec<Sampled>,
    /// The members that are down, or have not answered.
    pub absent_nodes: Vec<String>,
    _held: Vec<Reservation>,
}

/// The listing of one node.
struct Listing<'a> {
    client: &'a Client,
    routes: &'a Routes,
    member: usize,
    /// `None` once the list has ended.
    cursor: Option<Cursor>,
    entries: Vec<Sampled>,
    held: Reservation,
}

impl Client {
    /// Asks all nodes at once, and takes a few seconds at most while they answer.
    pub async fn sample(&self, group: &GroupName) -> Result<Sample, Error> {
        let routes = self.routes();
        let (snapshot, members) = (&routes.snapshot, &routes.snapshot.placement.view.members);
        if !snapshot.is_healthy() {
            return Err(Error::Unavailable("no node is up".into()));
        } else if snapshot.level < Level::Tables {
            return Err(Error::Conflict(format!(
                "node {} is of version {}, and cannot list the sizes of its entries: upgrade it",
                snapshot.oldest_node,
                snapshot.level.release()
            )));
        }
        let count = (SAMPLE_SIZE / members.len()).max(LEAST_FROM_A_NODE);
        let sample_member = |member| {
            let cursor = Some(Cursor { group: group.clone(), position: 0 });
            let (entries, held) = (Vec::new(), self.limits.budget.charge(0));
            Listing { client: self, routes: &routes, member, cursor, entries, held }.run(count)
        };
        let mut sample =
            Sample { entries: Vec::new(), absent_nodes: Vec::new(), _held: Vec::new() };
        for (member, listed) in
            members.iter().zip(join_all((0..members.len()).map(sample_member)).await)
        {
            match listed? {
                Some(Listing { entries, held, .. }) => {
                    sample.entries.extend(entries);
                    sample._held.push(held);
                }
                None => sample.absent_nodes.push(member.name.clone()),
            }
        }
        Ok(sample)
    }
}

impl Listing<'_> {
    /// `None` if the node does not answer.
    async fn run(mut self, count: usize) -> Result<Option<Self>, Error> {
        let Some(share_of_small) = self.list(0, count).await? else { return Ok(None) };
        self.entries.sort_unstable_by_key(|entry| entry.bytes);
        let median = self.entries.get(self.entries.len() / 2).map_or(0, |entry| entry.bytes);
        let large = median.saturating_mul(LARGE_FACTOR);
        let Some(share_of_large) = self.list(large, count).await? else { return Ok(None) };
        for entry in &mut self.entries {
            entry.weight = 1.0 / if entry.bytes < large { share_of_small } else { share_of_large };
        }
        Ok(Some(self))
    }

    /// Goes on until about `count` entries of `least_size` or more have come, or the time is up. Returns
    /// the part of the node's list that has been read by then.
    async fn list(&mut self, least_size: u64, count: usize) -> Result<Option<f64>, Error> {
        let (deadline, mut listed) = (Instant::now() + SEARCH_TIME, 0);
        while let Some(cursor) = self.cursor.take() {
            let ask = ListKeys {
                cursor: cursor.clone(),
                count: count.min(KEYS_IN_A_STEP) as u32,
                least_size: Some(least_size),
                ..ListKeys::default()
            };
            let Some(list) = self.client.ask_for_keys(self.routes, self.member, ask).await? else {
                return Ok(None);
            };
            listed += list.keys.len();
            self.keep_own_entries(&list)?;
            self.cursor = list.next.map(|position| Cursor { position, ..cursor });
            if listed >= count || Instant::now() >= deadline {
                break;
            }
        }
        Ok(Some(self.cursor.as_ref().map_or(1.0, Cursor::share_passed)))
    }

    fn keep_own_entries(&mut self, list: &KeyList) -> Result<(), Error> {
        let placement = &self.routes.snapshot.placement;
        for (key, &bytes) in list.keys.iter().zip(&list.sizes) {
            if placement.owners(key_hash(key.as_bytes())).all.first() == Some(&self.member) {
                let key = shortened_key(key.as_bytes(), KEY_BYTES);
                self.held.grow_by((key.capacity() + 3 * size_of::<Sampled>()) as u64)?;
                self.entries.push(Sampled { key, bytes, weight: 1.0 });
            }
        }
        Ok(())
    }
}
