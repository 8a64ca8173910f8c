//! The operator's commands.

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

/// How to take a node out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Drain {
    /// It serves until it has handed its keys over.
    Gently,
    /// It is ejected at once, on the operator's word that it has stopped.
    ByForce,
}

impl Commands {
    /// Asks the nodes how things stand.
    pub async fn poll_nodes(&self) -> StatusPoll {
        self.poller.poll().await
    }

    /// Makes a node a member. It joins in the background.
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

    /// Begins to take a node out. Returns a warning if the others lack the room for its entries.
    pub async fn drain_node(&self, name: String, how: Drain) -> Result<Option<String>, Error> {
        let (cluster, warning) = (&self.cache.cluster, self.poll_nodes().await.lack_of_room(&name));
        let change = match how {
            Drain::Gently => Change::Drain(name),
            Drain::ByForce => Change::ForceOut(name),
        };
        cluster.change(change).await?;
        Ok(warning.inspect(|warning| cluster.journal.note(Level::Warn, warning.clone())))
    }

    /// Forgets every key of a group, and returns once none can be read.
    pub async fn empty_group(&self, name: &[u8]) -> Result<(), Error> {
        self.empty_groups(vec![self.name_of_group_to_empty(name).await?]).await
    }

    /// The same for several groups at once.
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

    /// It is a group in the config, or one that an older config left on the nodes.
    async fn name_of_group_to_empty(&self, name: &[u8]) -> Result<String, Error> {
        let unknown = match self.group(name) {
            Ok(group) => return Ok(group.name.clone()),
            Err(unknown) => unknown,
        };
        let mut groups = self.poll_nodes().await.groups().into_iter();
        let left = groups.find(|(left, stats)| left.as_bytes() == name && stats.items > 0);
        left.map(|(name, _)| name).ok_or(unknown)
    }

    /// The names of the nodes that serve a key, the primary first.
    pub fn locate(&self, key: &Key) -> Vec<String> {
        let placement = &self.cache.cluster.snapshot().placement;
        let owners = placement.owners(key_hash(key.as_bytes()));
        owners.all[..owners.serving]
            .iter()
            .map(|&at| placement.view.members[at].name.clone())
            .collect()
    }

    /// The names of the nodes that a request on `key` has gone to since it `began`: those that have
    /// been ejected since, and then the key's primary, or all its owners if the request `may_write`.
    pub(crate) fn nodes_asked(&self, key: &Key, may_write: bool, began: Instant) -> Vec<String> {
        let (cluster, snapshot) = (&self.cache.cluster, self.cache.cluster.snapshot());
        let owners = snapshot.placement.owners(key_hash(key.as_bytes()));
        let name = |&at: &usize| snapshot.placement.view.members[at].name.clone();
        let ejected = owners.skipped.iter().map(name);
        let ejected = ejected.filter(|name| cluster.journal.was_ejected_since(name, began));
        let asked = owners.all.iter().take(if may_write { usize::MAX } else { 1 });
        ejected.chain(asked.map(name)).collect()
    }

    pub(crate) fn hot_keys(&self) -> Vec<HotKey> {
        self.cache.hot_keys.hottest()
    }
}
