//! SIGHUP: reads tokens, certificates, nodes and groups again.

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

pub struct Reloader {
    /// The flags that the router started with, and the nodes and groups that are in force.
    pub config: Config,
    pub shared: Arc<Shared>,
    pub commands: Rc<Commands>,
    pub etcd: Option<Rc<EtcdClient>>,
}

impl Reloader {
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

    /// Nobody can read the entries of a group that left the config while this router was stopped.
    /// Another router may still have that group, so they are not removed unasked.
    async fn warn_of_leftover_groups(&self) {
        for (name, stats) in self.commands.poll_nodes().await.groups() {
            if stats.items > 0 && !self.config.groups.contains_key(&name) {
                log::warn!(
                    "the nodes hold entries of group {name}, which is not in the config: DELETE /admin/groups/{name} frees them"
                );
            }
        }
    }

    /// Takes all of the file's changes, or none.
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
            etcd.describe(new.groups_checksum, self.config.flags.discover.is_some());
        }
        for name in self.config.groups.keys().filter(|name| !new.groups.contains_key(*name)) {
            if let Err(cause) =
                self.commands.cache.cluster.change(Change::Empty(vec![name.clone()])).await
            {
                log::warn!("group {name} was removed, but its entries stay: {cause}");
            }
        }
        log::info!("config reloaded: {}", new.summary());
        (self.config.nodes, self.config.groups) = (new.nodes, new.groups);
        Ok(())
    }

    async fn change_nodes(&self, new: &Config) -> Result<(), String> {
        let is_gone = |name: &String| new.nodes.iter().all(|node| node.name != *name);
        let names = self.config.nodes.iter().map(|node| node.name.clone());
        let removed: Vec<_> = names.filter(is_gone).collect();
        // Nodes that are added along with it would bring room of their own.
        if new.nodes.len() + removed.len() == self.config.nodes.len() {
            let poll = self.commands.poll_nodes().await;
            for warning in removed.iter().filter_map(|name| poll.lack_of_room(name)) {
                self.commands.cache.cluster.journal.note(Level::Warn, warning);
            }
        }
        let change = Change::Reload { nodes: new.nodes.clone(), removed };
        self.commands
            .cache
            .cluster
            .change(change)
            .await
            .map(drop)
            .map_err(|error| error.to_string())
    }
}
