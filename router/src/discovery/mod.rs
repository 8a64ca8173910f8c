//! `--discover`: keeps the members in step with DNS, by the joins and drains that an operator has.
//!
//! | module | question |
//! |---|---|
//! | `source` | what did the operator ask to have looked up? |
//! | `dns`, `resolver` | what does DNS say now? |
//! | `twins` | which of its addresses lead to the same node? |
//! | `changes`, `absences` | how does that differ from the view, and has it for long enough? |

mod absences;
mod changes;
mod dns;
mod resolver;
mod source;
mod twins;

pub use source::{Source, parse_server};

use crate::cluster::view::View;
use crate::cluster::{Cluster, Settings, Snapshot};
use crate::net::Network;
use changes::Evidence;
use dns::{Answer, Dns};
use log::Level;
use ringcache_common::client::KnownHosts;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::Rarely;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const RETRY_AT_START: Duration = Duration::from_millis(200);

pub struct Discovery {
    dns: Dns,
    network: Rc<dyn Network>,
}

impl Discovery {
    /// Nothing is sent yet. `hosts` are those that `network` finds without the system's resolver.
    pub fn new(
        source: Source,
        server: Option<SocketAddr>,
        network: Rc<dyn Network>,
        hosts: KnownHosts,
    ) -> Result<Self, Fatal> {
        let dns = Dns::new(source, server, hosts).map_err(|cause| {
            Fatal::Usage(format!("--discover has no resolver: {cause}; give --dns-server"))
        })?;
        Ok(Self { dns, network })
    }

    async fn ask(&self, view: &View, settings: &Settings) -> Result<Answer, String> {
        let mut answer = self.dns.ask().await?;
        if self.dns.lists_addresses() {
            twins::drop_twins(&mut answer, view, &*self.network, settings.timeout).await;
        }
        match answer.nodes.is_empty() {
            true => Err("no node answers at any of its IPv4 and IPv6 addresses".into()),
            false => Ok(answer),
        }
    }

    /// Adds what DNS has at start to the nodes that were given by hand.
    pub async fn add_first_nodes(
        &self,
        settings: &mut Settings,
        may_wait: bool,
    ) -> Result<(), Fatal> {
        let (deadline, warning) = (Instant::now() + settings.startup_timeout, Rarely::new());
        let has_other_nodes = !settings.nodes.is_empty() || settings.cluster.is_some();
        loop {
            let cause = match self.ask(&View::default(), settings).await {
                Ok(answer) => {
                    changes::add_to_list(&answer, &mut settings.nodes);
                    return Ok(());
                }
                Err(cause) => format!("--discover found no nodes: {cause}"),
            };
            if Instant::now() >= deadline {
                if !has_other_nodes && !may_wait {
                    return Err(Fatal::Runtime(cause));
                }
                warning.warn(|| cause);
                if has_other_nodes {
                    return Ok(());
                }
            }
            sleep(RETRY_AT_START).await;
        }
    }

    /// Asks every `interval`, and never returns.
    pub async fn run(self, cluster: Arc<Cluster>, interval: Duration) {
        let (mut evidence, mut is_failing) = (Evidence::new(interval), false);
        let refusal = Rarely::new();
        loop {
            sleep(interval).await;
            let answer = self.ask(&cluster.snapshot().placement.view, &cluster.settings).await;
            match (&answer, std::mem::replace(&mut is_failing, answer.is_err())) {
                (Err(cause), false) => cluster
                    .journal
                    .note(Level::Warn, format!("--discover changes nothing for now: {cause}")),
                (Ok(_), true) => {
                    cluster.journal.note(Level::Info, "--discover has an answer again".into())
                }
                _ => {}
            }
            let (snapshot, Ok(answer)) = (cluster.snapshot(), answer) else { continue };
            let view = &snapshot.placement.view;
            self.forget_unused_hosts(&answer, view);
            // Only one router acts, so routers whose answers differ do not undo each other's work.
            if !snapshot.other_routers.an_older_one_discovers
                && let Some(change) = evidence.observe(&answer, view, &down_members(&snapshot))
                && let Err(error) = cluster.change(change).await
            {
                refusal.warn(|| format!("--discover cannot change the members: {error}"));
            }
        }
    }

    fn forget_unused_hosts(&self, answer: &Answer, view: &View) {
        let listed = answer.nodes.iter().flat_map(|node| &node.addresses);
        let in_use = listed.chain(view.members.iter().map(|member| &member.address));
        if let Some(hosts) = &self.dns.hosts {
            hosts.retain(|host| in_use.clone().any(|address| address.host() == host));
        }
    }
}

/// The names of the members that have been in the ring, and do not answer now.
fn down_members(snapshot: &Snapshot) -> Vec<&str> {
    let members = snapshot.placement.view.members.iter().zip(&snapshot.nodes);
    let down =
        members.filter(|(member, node)| member.boot.is_some() && (member.down || node.failed));
    down.map(|(member, _)| member.name.as_str()).collect()
}
