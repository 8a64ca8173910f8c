//! The operator's commands: change the membership, empty groups, and look into the cluster.

use super::Commands;
use super::hot_keys::HotKey;
use crate::address::{Address, NodeSpec};
use crate::cluster::StatusPoll;
use crate::cluster::change::Change;
use log::Level;
use ringcache_common::error::Error;
use ringcache_common::key::Key;
use ringcache_common::ring::key_hash;
use std::time::{Duration, Instant};
use tokio::time::timeout;

/// How to take a node out of the cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// The node keeps serving until its keys have been copied to their new owners.
    Gently,
    /// The node is ejected at once, on the operator's word that it has stopped.
    ByForce,
}

impl Commands {
    /// Asks all nodes for their status, and returns the answers.
    pub async fn poll_nodes(&self) -> StatusPoll {
        self.poller.poll().await
    }

    /// Makes a node a member, and returns while the node joins in the background. Without a
    /// `weight`, the node gets the weight that the view remembers for its name, or else 1.
    pub async fn add_node(
        &self,
        address: Address,
        name: Option<String>,
        weight: Option<u32>,
    ) -> Result<(), Error> {
        let cluster = &self.cache.cluster;
        let mut node = NodeSpec::new(address, name, weight).map_err(Error::Invalid)?;
        node.weight =
            weight.unwrap_or_else(|| cluster.snapshot().placement.view.former_weight(&node.name));
        cluster.change(Change::Add(node)).await.map(drop)
    }

    /// Begins to take the node called `name` out. Returns a warning, and logs it, if the other
    /// nodes lack the capacity for that node's entries.
    pub async fn drain_node(&self, name: String, how: Drain) -> Result<Option<String>, Error> {
        let cluster = &self.cache.cluster;
        let warning = self.poll_nodes().await.lack_of_room(&name);
        let change = match how {
            Drain::Gently => Change::Drain(name),
            Drain::ByForce => Change::ForceOut(name),
        };
        cluster.change(change).await?;
        Ok(warning.inspect(|warning| cluster.journal.note(Level::Warn, warning.clone())))
    }

    /// Removes every key of the group called `name`, and returns once none of those keys can be
    /// read.
    pub async fn empty_group(&self, name: &[u8]) -> Result<(), Error> {
        self.empty_groups(vec![self.name_of_group_to_empty(name).await?]).await
    }

    /// Removes every key of the named groups in one change of view, and returns once that view is
    /// settled. If settling takes too long, returns an error, although the groups will still be
    /// emptied.
    pub async fn empty_groups(&self, names: Vec<String>) -> Result<(), Error> {
        let cluster = &self.cache.cluster;
        let serial = cluster.change(Change::Empty(names)).await?;
        let time_limit = 2 * cluster.settings.timeout + Duration::from_secs(3);
        timeout(time_limit, cluster.settled(serial)).await.map_err(|_| {
            Error::Unavailable(
                "the group will be emptied, but not every node has confirmed it".into(),
            )
        })
    }

    /// Returns `name` as a string if it names a group in the config, or a group of an older config
    /// that still has entries on the nodes. Fails otherwise.
    async fn name_of_group_to_empty(&self, name: &[u8]) -> Result<String, Error> {
        let not_found = match self.group(name) {
            Ok(group) => return Ok(group.name.clone()),
            Err(not_found) => not_found,
        };
        let mut groups = self.poll_nodes().await.groups().into_iter();
        let leftover = groups.find(|(group, stats)| group.as_bytes() == name && stats.items > 0);
        leftover.map(|(name, _)| name).ok_or(not_found)
    }

    /// Returns the names of the nodes that serve `key`, the primary first.
    pub fn locate(&self, key: &Key) -> Vec<String> {
        let placement = &self.cache.cluster.snapshot().placement;
        let owners = placement.owners(key_hash(key.as_bytes()));
        owners.all[..owners.serving]
            .iter()
            .map(|&index| placement.view.members[index].name.clone())
            .collect()
    }

    /// Returns the names of the nodes that a request on `key` has probably gone to since it
    /// `began`. First come the key's former owners that have been ejected since then. Then comes
    /// the key's primary, or all its owners if the request `may_write`.
    pub(crate) fn nodes_asked(&self, key: &Key, may_write: bool, began: Instant) -> Vec<String> {
        let cluster = &self.cache.cluster;
        let snapshot = cluster.snapshot();
        let owners = snapshot.placement.owners(key_hash(key.as_bytes()));
        let name = |&index: &usize| snapshot.placement.view.members[index].name.clone();
        let ejected = owners.skipped.iter().map(name);
        let ejected = ejected.filter(|name| cluster.journal.was_ejected_since(name, began));
        let asked = owners.all.iter().take(if may_write { usize::MAX } else { 1 });
        ejected.chain(asked.map(name)).collect()
    }

    /// Returns the keys that have had the most requests through this router lately, the hottest
    /// first.
    pub(crate) fn hot_keys(&self) -> Vec<HotKey> {
        self.cache.hot_keys.hottest()
    }
}
