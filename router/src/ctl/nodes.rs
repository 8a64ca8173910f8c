//! The subcommands that list, add, drain and wait for the nodes of a running router.

use super::admin::{Admin, RouterFlags, progress_bar};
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

const POLL: Duration = Duration::from_millis(100);
/// How long `add` gives a node that is still starting.
const START_UP: Duration = Duration::from_secs(3);
/// How long `wait --synced` goes on while the router does not answer.
const ROUTER_RESTART: Duration = Duration::from_secs(120);

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub struct Remote {
    #[command(flatten)]
    router: RouterFlags,
    /// How long to wait for data to move; the move goes on regardless
    #[arg(long, env = "RINGCACHE_WAIT", value_name = "D", default_value = "1h", value_parser = parse_duration)]
    wait: Duration,
}

#[derive(Deserialize)]
pub struct Listing {
    nodes: Vec<Listed>,
    synced: bool,
    moving: Option<Moving>,
    warning: Option<String>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    address: String,
    weight: u32,
    state: String,
    error: Option<String>,
    evictions: Option<u64>,
}

#[derive(Deserialize)]
struct Moving {
    entries: u64,
    done: f64,
}

pub struct Session<'a> {
    remote: &'a Remote,
    admin: Admin,
}

impl Listed {
    fn is_called(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl Listing {
    pub fn print(&self) {
        let row = |node: &Listed| {
            [&node.name, &node.address, &node.weight.to_string(), &node.state].map(String::clone)
        };
        let columns = ["NAME", "ADDRESS", "WEIGHT", "STATE"].map(|name| (name, Align::Left));
        print_table(columns, self.nodes.iter().map(row));
    }

    fn find(&self, name: &str) -> Option<&Listed> {
        self.nodes.iter().find(|node| node.name == name)
    }

    fn state(&self, name: &str) -> Option<&str> {
        self.find(name).map(|node| &*node.state)
    }

    fn evictions_since(&self, before: &Self) -> u64 {
        let rise = |node: &Listed| node.evictions?.checked_sub(before.find(&node.name)?.evictions?);
        self.nodes.iter().filter_map(rise).fold(0, u64::saturating_add)
    }
}

impl<'a> Session<'a> {
    pub fn new(remote: &'a Remote) -> Result<Self, Fatal> {
        Ok(Self { remote, admin: Admin::new(&remote.router)? })
    }

    pub async fn list(&self) -> Result<Listing, Fatal> {
        self.call(Method::GET, "", None).await
    }

    /// A node that cannot join is taken out again, so that a typing error leaves nothing behind.
    pub async fn add(&self, node: &NodeSpec, weight: Option<u32>) -> Result<Listing, Fatal> {
        let NodeSpec { name, address, .. } = node;
        let body = json!({"address": address, "name": name, "weight": weight});
        self.call(Method::POST, "", Some(body)).await?;
        let deadline = Instant::now() + START_UP;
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
            sleep(POLL).await;
        }
    }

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

    /// Until the cluster is synced, with the node called `name` up, or else with all of them up.
    pub async fn wait_for(&self, name: Option<&str>) -> Result<Listing, Fatal> {
        let is_up = |node: &Listed| node.state == "up";
        let is_done = |Listing { nodes, synced, .. }: &Listing| match name {
            Some(name) => *synced && nodes.iter().any(|node| node.is_called(name) && is_up(node)),
            None => *synced && nodes.iter().all(is_up),
        };
        let subject = name.map_or("the cluster".into(), |name| format!("{name}, or its cluster,"));
        self.wait_until(&subject, "recovering", is_done).await
    }

    /// A node is stopped once this ends, however it ends. So it outlasts a restart of the router.
    pub async fn wait_until_synced(&self) -> Result<Listing, Fatal> {
        let began = Instant::now();
        let mut last_answer = began;
        loop {
            match self.list().await {
                Ok(listing) if listing.synced => return Ok(listing),
                Ok(_) => last_answer = Instant::now(),
                Err(error) if last_answer.elapsed() >= ROUTER_RESTART.min(self.remote.wait) => {
                    return Err(error);
                }
                Err(_) => {}
            }
            if began.elapsed() >= self.remote.wait && last_answer > began {
                let wait = self.remote.wait;
                return Err(Fatal::Runtime(format!(
                    "the cluster is not synced after {wait:?} (--wait)"
                )));
            }
            sleep(POLL).await;
        }
    }

    async fn wait_while(&self, name: &str, state: &str) -> Result<Listing, Fatal> {
        self.wait_until(name, state, |listing| listing.state(name) != Some(state)).await
    }

    /// Until `is_done`, shows on a terminal that `name` is in `state`, and the progress.
    async fn wait_until(
        &self,
        name: &str,
        state: &str,
        is_done: impl Fn(&Listing) -> bool,
    ) -> Result<Listing, Fatal> {
        let bar = progress_bar(format!("{} is {state}", printable(name)), 1000)?;
        let deadline = Instant::now() + self.remote.wait;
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
            sleep(POLL).await;
        }
        bar.abandon();
        Err(Fatal::Runtime(format!(
            "{name} is still {state} after {:?} (--wait)",
            self.remote.wait
        )))
    }
}
