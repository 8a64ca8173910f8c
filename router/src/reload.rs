//! Handles SIGHUP: reads the tokens and certificates again, and applies the nodes and groups of the
//! config file. Other settings need a restart.

use crate::cluster::change::Change;
use crate::commands::Commands;
use crate::config::Config;
use crate::group;
use crate::outbound::etcd::EtcdClient;
use log::Level;
use ringcache_common::program::Shared;
use std::rc::Rc;
use std::sync::Arc;
use tokio::signal::unix::Signal;

/// The task that reloads the configuration.
pub struct Reloader {
    /// The flags that the router started with, and the nodes and groups that are in force.
    pub config: Config,
    pub shared: Arc<Shared>,
    pub commands: Rc<Commands>,
    pub etcd: Option<Rc<EtcdClient>>,
}

impl Reloader {
    /// Warns once about leftover groups, and then reloads at each SIGHUP.
    pub async fn run(mut self, mut hangups: Signal) {
        self.warn_of_leftover_groups().await;
        while hangups.recv().await.is_some() {
            self.shared.secrets.reload();
            if self.config.flags.config.is_some()
                && let Err(cause) = self.reload_config().await
            {
                log::error!("config refused, and the old one stays: {cause}");
            }
        }
    }

    /// Warns about each group that has entries on the nodes but is not in the config. That happens
    /// if the group was removed from the config while this router was stopped. The entries are not
    /// deleted automatically, since another router may still serve the group.
    async fn warn_of_leftover_groups(&self) {
        for (name, stats) in self.commands.poll_nodes().await.groups() {
            if stats.items > 0 && !self.config.groups.contains_key(&name) {
                log::warn!(
                    "the nodes hold entries of group {name}, which is not in the config: DELETE /admin/groups/{name} frees them"
                );
            }
        }
    }

    /// Reads the config again, and applies its nodes and groups. After an error nothing has
    /// changed: the two steps that can refuse the config, parsing it and changing the members, come
    /// first.
    async fn reload_config(&mut self) -> Result<(), String> {
        let new = Config::load().map_err(|fatal| fatal.to_string())?;
        if new.nodes != self.config.nodes {
            self.change_nodes(&new).await?;
        }
        new.log_warnings();
        if new.flags != self.config.flags {
            log::warn!("only nodes and groups change on SIGHUP: other settings need a restart");
        }
        self.commands.cache.cluster.set_rules(group::rules(&new.groups)).await;
        self.commands.cache.set_groups(new.groups.clone());
        if let Some(etcd) = &self.etcd {
            etcd.set_profile(new.groups_checksum, self.config.flags.discover.is_some());
        }
        self.empty_removed_groups(&new).await;
        log::info!("config reloaded: {}", new.summary());
        self.config.nodes = new.nodes;
        self.config.groups = new.groups;
        Ok(())
    }

    /// Frees the entries of the groups that are in force and that `new` does not have.
    async fn empty_removed_groups(&self, new: &Config) {
        for name in self.config.groups.keys().filter(|name| !new.groups.contains_key(*name)) {
            if let Err(cause) =
                self.commands.cache.cluster.change(Change::Empty(vec![name.clone()])).await
            {
                log::warn!("group {name} was removed, but its entries stay: {cause}");
            }
        }
    }

    /// Adds or updates the nodes that `new` lists, and drains those that only the old config
    /// listed. Members that neither config lists, such as those added by `ringcache-router add`,
    /// stay.
    async fn change_nodes(&self, new: &Config) -> Result<(), String> {
        let is_gone = |name: &String| new.nodes.iter().all(|node| node.name != *name);
        let names = self.config.nodes.iter().map(|node| node.name.clone());
        let removed: Vec<_> = names.filter(is_gone).collect();
        // Warn if the remaining nodes lack the capacity for the removed nodes' keys. That cannot be
        // judged if the same reload adds nodes, which bring capacity of their own.
        let adds_no_node = new.nodes.len() + removed.len() == self.config.nodes.len();
        if adds_no_node {
            let poll = self.commands.poll_nodes().await;
            for warning in removed.iter().filter_map(|name| poll.lack_of_room(name)) {
                self.commands.cache.cluster.journal.note(Level::Warn, warning);
            }
        }
        let change = Change::Reload { nodes: new.nodes.clone(), removed };
        let changed = self.commands.cache.cluster.change(change).await;
        changed.map(drop).map_err(|error| error.to_string())
    }
}
