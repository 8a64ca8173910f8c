//! The subcommands that list, add, drain and wait for the nodes of a running router.

use super::admin::{Admin, RouterFlags};
use super::progress::progress_bar;
use super::table::{Align, print_table};
use crate::address::NodeSpec;
use actix_web::http::Method;
use ringcache_common::key::escape;
use ringcache_common::program::Fatal;
use ringcache_common::text::printable;
use ringcache_common::units::parse_duration;
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The pause between two requests for the list of nodes, while waiting.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How long `add` waits for a node that does not answer, and may still be starting. After that the
/// node is removed again.
const NODE_START_TIMEOUT: Duration = Duration::from_secs(3);
/// How long `wait --synced` keeps trying while the router does not answer, before it fails.
const ROUTER_RESTART_TIMEOUT: Duration = Duration::from_secs(120);

// The flags that `nodes`, `add`, `drain` and `wait` have in common.
#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct NodesFlags {
    #[command(flatten)]
    router: RouterFlags,
    /// How long to wait for data to move; the move goes on regardless
    #[arg(long, env = "RINGCACHE_WAIT", value_name = "D", default_value = "1h", value_parser = parse_duration)]
    wait: Duration,
}

/// The router's reply on the `/admin/nodes` routes.
#[derive(Deserialize)]
pub struct Listing {
    nodes: Vec<ListedNode>,
    /// Whether every key is on all its owners, so that no data remains to be moved.
    synced: bool,
    /// The mover's progress, if this router is moving data.
    moving: Option<Moving>,
    /// In the reply to a drain: a warning that the other nodes lack the capacity for the keys.
    warning: Option<String>,
}

#[derive(Deserialize)]
struct ListedNode {
    name: String,
    address: String,
    weight: u32,
    /// The node's state, such as "up", "joining" or "leaving".
    state: String,
    /// Why the node cannot be used, if the router knows of a cause.
    error: Option<String>,
    /// How many entries the node has evicted since it started. `None` if it has not answered.
    evictions: Option<u64>,
}

#[derive(Deserialize)]
struct Moving {
    /// How many entries have been copied so far.
    entries: u64,
    /// The share of the move that is done, from 0 to 1.
    done: f64,
}

/// Runs the subcommands for nodes against one router.
pub struct NodesClient<'a> {
    flags: &'a NodesFlags,
    admin: Admin,
}

impl ListedNode {
    /// Returns whether `name` is this node's name, or the part of that name before a dot. So
    /// `cache-0` matches `cache-0.cache.example.internal`.
    fn matches_name(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl Listing {
    pub fn print(&self) {
        let row = |node: &ListedNode| {
            [&node.name, &node.address, &node.weight.to_string(), &node.state].map(String::clone)
        };
        let columns = ["NAME", "ADDRESS", "WEIGHT", "STATE"].map(|name| (name, Align::Left));
        print_table(columns, self.nodes.iter().map(row));
    }

    fn find(&self, name: &str) -> Option<&ListedNode> {
        self.nodes.iter().find(|node| node.name == name)
    }

    fn state(&self, name: &str) -> Option<&str> {
        self.find(name).map(|node| &*node.state)
    }

    /// Returns how many entries the nodes have evicted since the listing `before`. A node is left
    /// out if either listing lacks its count, or if the count has fallen because of a restart.
    fn evictions_since(&self, before: &Self) -> u64 {
        let rise =
            |node: &ListedNode| node.evictions?.checked_sub(before.find(&node.name)?.evictions?);
        self.nodes.iter().filter_map(rise).fold(0, u64::saturating_add)
    }
}

impl<'a> NodesClient<'a> {
    pub fn new(flags: &'a NodesFlags) -> Result<Self, Fatal> {
        Ok(Self { flags, admin: Admin::new(&flags.router)? })
    }

    pub async fn list(&self) -> Result<Listing, Fatal> {
        self.call(Method::GET, "", None).await
    }

    /// Adds `node`, and waits until it is up. A node that cannot join is removed again, so that a
    /// mistyped address leaves no dead member behind.
    pub async fn add(&self, node: &NodeSpec, weight: Option<u32>) -> Result<Listing, Fatal> {
        let NodeSpec { name, address, .. } = node;
        let body = json!({"address": address, "name": name, "weight": weight});
        self.call(Method::POST, "", Some(body)).await?;
        let deadline = Instant::now() + NODE_START_TIMEOUT;
        loop {
            let listing = self.wait_while(name, "joining").await?;
            if listing.state(name) == Some("up") {
                return Ok(listing);
            } else if Instant::now() >= deadline {
                let cause = listing.find(name).and_then(|node| node.error.as_ref());
                let cause = cause.map_or("it is not up".into(), printable);
                if listing.state(name).is_some() {
                    self.drain(name, false).await?;
                }
                return Err(Fatal::Runtime(format!(
                    "{name} was not added, since it cannot join: {cause}"
                )));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Drains the node `name`, and waits until it has left. Warns if the other nodes have evicted
    /// entries meanwhile, which suggests that they lacked the capacity for its keys.
    pub async fn drain(&self, name: &str, force: bool) -> Result<Listing, Fatal> {
        let before = self.list().await?;
        let query = if force { "?force=true" } else { "" };
        let path = format!("/{}{query}", escape(name.as_bytes()));
        let warning = self.call(Method::DELETE, &path, None).await?.warning;
        warning.inspect(|warning| log::warn!("{}", printable(warning)));
        let after = self.wait_while(name, "leaving").await?;
        if let evicted @ 1.. = after.evictions_since(&before) {
            log::warn!("{evicted} entries were evicted from the other nodes during the drain");
        }
        Ok(after)
    }

    /// Calls `/admin/nodes` with `path` appended.
    async fn call(
        &self,
        method: Method,
        path: &str,
        body: Option<Value>,
    ) -> Result<Listing, Fatal> {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        self.admin
            .call(method, &format!("/admin/nodes{path}"), body.into())
            .await
            .map_err(Fatal::from)
    }

    /// Waits until the cluster is synced and the node `name` is up. With no `name`, all nodes must
    /// be up.
    pub async fn wait_until_up(&self, name: Option<&str>) -> Result<Listing, Fatal> {
        let is_up = |node: &ListedNode| node.state == "up";
        let is_done = |Listing { nodes, synced, .. }: &Listing| match name {
            Some(name) => {
                *synced && nodes.iter().any(|node| node.matches_name(name) && is_up(node))
            }
            None => *synced && nodes.iter().all(is_up),
        };
        let subject = name.map_or("the cluster".into(), |name| format!("{name}, or its cluster,"));
        self.wait_until(&subject, "recovering", is_done).await
    }

    /// Waits until the cluster is synced, whichever nodes are down.
    ///
    /// This is the `preStop` hook of a node on Kubernetes, which stops the node when the command
    /// ends, even with an error. The node may have the last copy of some keys. So unlike the other
    /// waits, this one keeps trying while the router does not answer, to outlast a restart of the
    /// router.
    pub async fn wait_until_synced(&self) -> Result<Listing, Fatal> {
        let began = Instant::now();
        let mut last_answer = began;
        loop {
            match self.list().await {
                Ok(listing) if listing.synced => return Ok(listing),
                Ok(_) => last_answer = Instant::now(),
                Err(error)
                    if last_answer.elapsed() >= ROUTER_RESTART_TIMEOUT.min(self.flags.wait) =>
                {
                    return Err(error);
                }
                Err(_) => {}
            }
            // If the router has never answered, its error is the one to report, in the next pass.
            if began.elapsed() >= self.flags.wait && last_answer > began {
                let wait = self.flags.wait;
                return Err(Fatal::Runtime(format!(
                    "the cluster is not synced after {wait:?} (--wait)"
                )));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits until the node `name` is in another state than `state`, or has left the cluster.
    async fn wait_while(&self, name: &str, state: &str) -> Result<Listing, Fatal> {
        self.wait_until(name, state, |listing| listing.state(name) != Some(state)).await
    }

    /// Polls the router until `is_done` accepts a listing, and returns that listing. Meanwhile a
    /// progress bar says "`name` is `state`". Fails when `--wait` is over, or as soon as a call
    /// fails.
    async fn wait_until(
        &self,
        name: &str,
        state: &str,
        is_done: impl Fn(&Listing) -> bool,
    ) -> Result<Listing, Fatal> {
        let bar = progress_bar(format!("{} is {state}", printable(name)), 1000)?;
        let deadline = Instant::now() + self.flags.wait;
        while Instant::now() < deadline {
            let listing = self.list().await?;
            if is_done(&listing) {
                bar.finish();
                return Ok(listing);
            } else if let Some(Moving { entries, done }) = listing.moving {
                bar.set_position((done * 1000.0) as u64);
                bar.set_message(format!("{entries} entries"));
            }
            bar.tick();
            sleep(POLL_INTERVAL).await;
        }
        bar.abandon();
        Err(Fatal::Runtime(format!("{name} is still {state} after {:?} (--wait)", self.flags.wait)))
    }
}
