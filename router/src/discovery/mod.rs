//! `--discover`: keeps the members in step with DNS, by the joins and drains that an operator has.
//!
//! | module | question |
//! |---|---|
//! | `source` | what did the operator ask to have looked up? |
//! | `dns` | what does DNS say now? |
//! | `changes` | how does that differ from the view, and has it for long enough? |

mod changes;
mod dns;
mod source;

pub use source::{Source, parse_server};

use crate::address::NodeSpec;
use crate::cluster::Cluster;
use crate::config::flags::Flags;
use changes::Steadiness;
use dns::Dns;
use log::Level;
use ringcache_common::program::Fatal;
use ringcache_common::program::process::Rarely;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const RETRY_AT_START: Duration = Duration::from_millis(200);

pub struct Discovery {
    dns: Dns,
    interval: Duration,
}

impl Discovery {
    /// `None` without `--discover`. Nothing is sent yet.
    pub fn new(flags: &Flags) -> Result<Option<Self>, Fatal> {
        let Some(source) = flags.discover.clone() else { return Ok(None) };
        let dns = Dns::new(source, flags.dns_server).map_err(|cause| {
            Fatal::Usage(format!("--discover has no resolver: {cause}; give --dns-server"))
        })?;
        Ok(Some(Self { dns, interval: flags.discover_interval }))
    }

    /// Adds what DNS has at start to the `nodes` that were given by hand.
    pub async fn add_first_nodes(
        &self,
        nodes: &mut Vec<NodeSpec>,
        flags: &Flags,
    ) -> Result<(), Fatal> {
        let (deadline, warning) = (Instant::now() + flags.startup_timeout, Rarely::new());
        let has_other_nodes = !nodes.is_empty() || flags.etcd.etcd.is_some();
        loop {
            let cause = match self.dns.ask().await {
                Ok(answer) => {
                    changes::add_to_list(&answer, nodes);
                    return Ok(());
                }
                Err(cause) => format!("--discover found no nodes: {cause}"),
            };
            if Instant::now() >= deadline {
                if !has_other_nodes && !flags.keep_running {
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

    /// Never returns.
    pub async fn run(self, cluster: Arc<Cluster>) {
        let (mut steadiness, mut is_failing, refusal) =
            (Steadiness::default(), false, Rarely::new());
        loop {
            sleep(self.interval).await;
            let answer = self.dns.ask().await;
            match (&answer, std::mem::replace(&mut is_failing, answer.is_err())) {
                (Err(cause), false) => cluster
                    .journal
                    .note(Level::Warn, format!("--discover changes nothing for now: {cause}")),
                (Ok(_), true) => {
                    cluster.journal.note(Level::Info, "--discover has an answer again".into())
                }
                _ => {}
            }
            // Only one router acts, so routers whose answers differ do not undo each other's work.
            let snapshot = cluster.snapshot();
            let answer = answer.ok().filter(|_| !snapshot.colleagues.an_older_one_discovers);
            if let Some(change) = steadiness.observe(answer.as_ref(), &snapshot.placement.view)
                && let Err(error) = cluster.change(change).await
            {
                refusal.warn(|| format!("--discover cannot change the members: {error}"));
            }
        }
    }
}
