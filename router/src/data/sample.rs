//! Takes a sample of a group's entries with their sizes. Sampling changes nothing on any node.
//!
//! A node lists its keys in the order of a secret hash, so the start of its list is a fair sample.
//! But a few large entries may take most of the memory, and such a sample would miss them. So the
//! node then searches the rest of its list for large entries alone, which is far cheaper than
//! sending every key.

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

/// About this many entries of any size are listed from all nodes together, and then up to about as
/// many large entries.
const SAMPLE_SIZE: usize = 40_000;
/// Each node is asked for at least this many entries, however large the cluster is.
const MIN_ENTRIES_PER_NODE: usize = 500;
/// An entry is large if it takes at least this many times the median size on its node.
const LARGE_FACTOR: u64 = 32;
/// After this long, the listing of all sizes, or the search for large entries, makes do with the
/// entries that it has found.
const SEARCH_TIME: Duration = Duration::from_secs(2);
/// The most keys that one request asks a node for.
const KEYS_PER_REQUEST: usize = 2000;
/// A key of more than this many bytes is shortened to its start and its end.
const MAX_KEY_BYTES: usize = 160;

/// One entry of a [`Sample`].
pub struct Sampled {
    /// The entry's key, as printable text. A long key is shortened.
    pub key: String,
    /// The bytes of memory that the entry takes on one node.
    pub bytes: u64,
    /// How many entries of the group this entry stands for.
    pub weight: f64,
}

/// A sample of a group's entries.
pub struct Sample {
    /// The entries. Each comes from its key's primary, so copies are not counted again.
    pub entries: Vec<Sampled>,
    /// The names of the members that are out of the ring, or have not answered.
    pub absent_nodes: Vec<String>,
    /// Keeps the memory of `entries` reserved in the budget.
    _reservations: Vec<Reservation>,
}

/// Takes one node's part of a sample.
struct NodeSampler<'a> {
    client: &'a Client,
    routes: &'a Routes,
    member_index: usize,
    /// Where the node's list goes on, or `None` once the list has ended.
    cursor: Option<Cursor>,
    entries: Vec<Sampled>,
    /// The memory of `entries`, reserved in the budget.
    reservation: Reservation,
}

impl Client {
    /// Samples the entries of `group` on all nodes at once. As long as the nodes answer, this takes
    /// a few seconds at most. Fails if no node is up, or if a node is too old to list sizes.
    pub async fn sample(&self, group: &GroupName) -> Result<Sample, Error> {
        let routes = self.routes();
        let snapshot = &routes.snapshot;
        let members = &snapshot.placement.view.members;
        if !snapshot.is_healthy() {
            return Err(Error::Unavailable("no node is up".into()));
        } else if snapshot.level < Level::Tables {
            return Err(Error::Conflict(format!(
                "node {} is of version {}, and cannot list the sizes of its entries: upgrade it",
                snapshot.oldest_node,
                snapshot.level.release()
            )));
        }
        let count = (SAMPLE_SIZE / members.len()).max(MIN_ENTRIES_PER_NODE);
        let samplers = (0..members.len())
            .map(|index| NodeSampler::new(self, &routes, index, group).run(count));
        let mut sample =
            Sample { entries: Vec::new(), absent_nodes: Vec::new(), _reservations: Vec::new() };
        for (member, result) in members.iter().zip(join_all(samplers).await) {
            match result? {
                Some(NodeSampler { entries, reservation, .. }) => {
                    sample.entries.extend(entries);
                    sample._reservations.push(reservation);
                }
                None => sample.absent_nodes.push(member.name.clone()),
            }
        }
        Ok(sample)
    }
}

impl<'a> NodeSampler<'a> {
    fn new(client: &'a Client, routes: &'a Routes, member_index: usize, group: &GroupName) -> Self {
        Self {
            client,
            routes,
            member_index,
            cursor: Some(Cursor { group: group.clone(), position: 0 }),
            entries: Vec::new(),
            reservation: client.limits.budget.charge(0),
        }
    }

    /// Lists about `count` entries of any size, and then up to about `count` large entries. Each
    /// entry is weighted by the share of the node's list that was searched for entries of its size.
    /// Returns `None` if the node does not answer.
    async fn run(mut self, count: usize) -> Result<Option<Self>, Error> {
        let Some(share_of_small) = self.list(0, count).await? else { return Ok(None) };
        self.entries.sort_unstable_by_key(|entry| entry.bytes);
        let median = self.entries.get(self.entries.len() / 2).map_or(0, |entry| entry.bytes);
        let large_size = median.saturating_mul(LARGE_FACTOR);
        let Some(share_of_large) = self.list(large_size, count).await? else { return Ok(None) };
        for entry in &mut self.entries {
            let share = if entry.bytes < large_size { share_of_small } else { share_of_large };
            entry.weight = 1.0 / share;
        }
        Ok(Some(self))
    }

    /// Reads on in the node's list until about `count` entries of at least `least_size` bytes have
    /// come, the list has ended, or [`SEARCH_TIME`] is up.
    ///
    /// Returns the share of the whole list that lies before the cursor by then, from 0 to 1, or
    /// `None` if the node does not answer.
    async fn list(&mut self, least_size: u64, count: usize) -> Result<Option<f64>, Error> {
        let deadline = Instant::now() + SEARCH_TIME;
        let mut listed = 0;
        while let Some(cursor) = self.cursor.take() {
            let request = ListKeys {
                cursor: cursor.clone(),
                count: count.min(KEYS_PER_REQUEST) as u32,
                least_size: Some(least_size),
                ..ListKeys::default()
            };
            let list = self.client.ask_for_keys(self.routes, self.member_index, request).await?;
            let Some(list) = list else { return Ok(None) };
            listed += list.keys.len();
            self.keep_primary_entries(&list)?;
            self.cursor = list.next.map(|position| Cursor { position, ..cursor });
            if listed >= count || Instant::now() >= deadline {
                break;
            }
        }
        Ok(Some(self.cursor.as_ref().map_or(1.0, Cursor::share_passed)))
    }

    /// Adds the entries of `list` that this node is the primary of. Fails if they do not fit in the
    /// budget.
    fn keep_primary_entries(&mut self, list: &KeyList) -> Result<(), Error> {
        let placement = &self.routes.snapshot.placement;
        for (key, &bytes) in list.keys.iter().zip(&list.sizes) {
            if placement.owners(key_hash(key.as_bytes())).all.first() == Some(&self.member_index) {
                let key = shortened_key(key.as_bytes(), MAX_KEY_BYTES);
                // A `Vec` that grows briefly has its old buffer and a new one of twice the size.
                self.reservation.grow_by((key.capacity() + 3 * size_of::<Sampled>()) as u64)?;
                self.entries.push(Sampled { key, bytes, weight: 1.0 });
            }
        }
        Ok(())
    }
}
