//! `--discover`: adds the nodes that DNS lists, and drains those that DNS stops listing.
//!
//! The router looks one name up every `--discover-interval`, compares the answer with the members
//! of the view, and asks for the same joins and drains that an operator could ask for. A single
//! answer may be incomplete or out of date, so a difference must show in several answers before the
//! router acts on it. For example, with the members `a` and `b`, the default interval of 5 s and a
//! short TTL:
//!
//! | time | DNS lists | what happens |
//! |---|---|---|
//! | 12:00:05 | `a`, `b`, `c` | nothing yet: this is the first answer with `c` |
//! | 12:00:15 | `a`, `b`, `c` | this is the third answer with `c`, so `c` joins |
//! | 12:01:00 | `a`, `c` | nothing yet: this is the first answer without `b` |
//! | 12:01:55 | `a`, `c` | this is the twelfth answer in a row without `b`, so `b` is drained |
//!
//! A failed or empty answer changes nothing, and is not counted. Discovery drains only the members
//! that came from DNS, and leaves alone those that an operator gave by hand.
//!
//! | module | job |
//! |---|---|
//! | `source` | parses `--discover` and `--dns-server` |
//! | `resolver` | runs one DNS query, with the search domains |
//! | `dns` | turns A, AAAA or SRV records into a list of nodes |
//! | `dual_stack` | makes one entry of a node that is listed under both IPv4 and IPv6 |
//! | `diff` | compares one answer with the members of the view |
//! | `changes` | decides from a series of answers when a node joins, moves or is drained |
//! | `missing_records` | decides how long a member may be missing from DNS before it is drained |

mod changes;
mod diff;
mod dns;
mod dual_stack;
mod missing_records;
mod resolver;
mod source;

pub use source::{Source, parse_server};

use crate::cluster::view::View;
use crate::cluster::{Cluster, Settings, Snapshot};
use crate::net::Network;
use changes::ChangeTracker;
use dns::{Answer, Dns};
use log::Level;
use ringcache_common::client::KnownHosts;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::RateLimitedWarning;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// The pause between look-ups while the router is starting and DNS has listed no node yet.
const RETRY_AT_START: Duration = Duration::from_millis(200);

/// Finds nodes in DNS: once when the router starts, and then periodically.
pub struct Discovery {
    dns: Dns,
    /// For asking the listed nodes for their boot ids. See [`dual_stack`].
    network: Rc<dyn Network>,
}

impl Discovery {
    /// Sets up look-ups of `source` at the DNS `server`, or at the system's servers if that is
    /// `None`. No query is sent yet.
    ///
    /// `hosts` must be the table of host names that `network` consults before the system's
    /// resolver. See [`Dns::known_hosts`].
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

    /// Returns the nodes that DNS lists, each once. An answer with no usable node is an error.
    async fn look_up(&self, view: &View, settings: &Settings) -> Result<Answer, String> {
        let mut answer = self.dns.look_up().await?;
        if self.dns.has_a_node_per_address() {
            dual_stack::remove_duplicates(&mut answer, view, &*self.network, settings.timeout)
                .await;
        }
        if answer.nodes.is_empty() {
            return Err("no node answers at any of its IPv4 and IPv6 addresses".into());
        }
        Ok(answer)
    }

    /// Adds the nodes of the first usable DNS answer to `settings.nodes`, when the router starts.
    ///
    /// If there is no such answer within `--startup-timeout`, a router that has nodes from its
    /// config or from etcd starts with those. Any other router goes on trying if `keep_running` is
    /// set, and otherwise gets an error.
    pub async fn add_first_nodes(
        &self,
        settings: &mut Settings,
        keep_running: bool,
    ) -> Result<(), Fatal> {
        let deadline = Instant::now() + settings.startup_timeout;
        let warning = RateLimitedWarning::new();
        let has_other_nodes = !settings.nodes.is_empty() || settings.cluster.is_some();
        loop {
            let cause = match self.look_up(&View::default(), settings).await {
                Ok(answer) => {
                    diff::add_new_nodes(&answer, &mut settings.nodes);
                    return Ok(());
                }
                Err(cause) => format!("--discover found no nodes: {cause}"),
            };
            if Instant::now() >= deadline {
                if !has_other_nodes && !keep_running {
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

    /// Looks the nodes up every `interval`, and changes the members to match. Never returns.
    pub async fn run(self, cluster: Arc<Cluster>, interval: Duration) {
        let mut tracker = ChangeTracker::new(interval);
        let mut was_failing = false;
        let refusal_warning = RateLimitedWarning::new();
        loop {
            sleep(interval).await;
            let answer = self.look_up(&cluster.snapshot().placement.view, &cluster.settings).await;
            match &answer {
                Err(cause) if !was_failing => cluster
                    .journal
                    .note(Level::Warn, format!("--discover changes nothing for now: {cause}")),
                Ok(_) if was_failing => {
                    cluster.journal.note(Level::Info, "--discover has an answer again".into())
                }
                _ => {}
            }
            was_failing = answer.is_err();
            let Ok(answer) = answer else { continue };

            // The view may have changed during the look-up.
            let snapshot = cluster.snapshot();
            let view = &snapshot.placement.view;
            self.forget_unused_hosts(&answer, view);
            // Of the routers that share a view, only the oldest one with `--discover` changes the
            // members. Otherwise two routers that get different answers would undo each other's
            // changes. The rest still do the look-up, which keeps their known hosts up to date.
            if !snapshot.other_routers.an_older_one_discovers
                && let Some(change) = tracker.observe(&answer, view, &down_members(&snapshot))
                && let Err(error) = cluster.change(change).await
            {
                refusal_warning.warn(|| format!("--discover cannot change the members: {error}"));
            }
        }
    }

    /// Removes from [`Dns::known_hosts`] the names that neither `answer` nor a member uses, so that
    /// the table does not grow as nodes come and go.
    fn forget_unused_hosts(&self, answer: &Answer, view: &View) {
        let listed = answer.nodes.iter().flat_map(|node| &node.addresses);
        let in_use = listed.chain(view.members.iter().map(|member| &member.address));
        if let Some(hosts) = &self.dns.known_hosts {
            hosts.retain(|host| in_use.clone().any(|address| address.host() == host));
        }
    }
}

/// Returns the names of the members that have been in the ring and have stopped answering. Such a
/// member may be restarting.
fn down_members(snapshot: &Snapshot) -> Vec<&str> {
    let members = snapshot.placement.view.members.iter().zip(&snapshot.nodes);
    let down =
        members.filter(|(member, node)| member.boot.is_some() && (member.down || node.failed));
    down.map(|(member, _)| member.name.as_str()).collect()
}
