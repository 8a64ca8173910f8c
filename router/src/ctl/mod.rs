//! The subcommands, which are clients of a running router.
//!
//! | module | job |
//! |---|---|
//! | `nodes` | `nodes`, `add`, `drain` and `wait` |
//! | `usage`, `import`, `health` | the subcommands of those names |
//! | `admin` | calls a router's `/admin` routes |
//! | `table` | prints columns |

mod admin;
mod health;
mod import;
mod nodes;
mod table;
mod usage;

use crate::address::NodeSpec;
use clap::builder::BoolishValueParser;
use nodes::{Remote, Session};
use ringcache_common::program::Fatal;

#[derive(Clone, Debug, PartialEq, clap::Subcommand)]
pub enum Ctl {
    /// List the nodes of a running router
    #[command(visible_alias = "list")]
    Nodes(Remote),
    /// Add a node, and wait until it has its keys
    Add {
        /// [name=][http[s]://]host:port
        node: NodeSpec,
        /// Its share of the ring, relative to the others [default: what it had when drained, or 1]
        #[arg(long, value_name = "N")]
        weight: Option<u32>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Wait until every node is up and has its keys
    Wait {
        /// Wait only for this node to be up, and for every key to have its copies. The first part of a DNS name will do
        #[arg(long, env = "RINGCACHE_NODE", value_name = "NAME")]
        node: Option<String>,
        /// Wait only for every key to have its copies, whichever nodes are down
        #[arg(long, env = "RINGCACHE_SYNCED", value_parser = BoolishValueParser::new())]
        synced: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Hand a node's keys over, and wait until it has left
    Drain {
        /// The node's name
        name: String,
        /// Eject it at once. With --etcd, only for a node that is known to be stopped
        #[arg(long, env = "RINGCACHE_FORCE", value_parser = BoolishValueParser::new())]
        force: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show what takes a group's memory, from a sample of its keys
    Usage(usage::Question),
    /// Copy the keys of a running Redis, except those that have a value here
    Import(import::Job),
    /// Exit with 0 if a router or a node is healthy, and else with 1
    Health(health::Check),
}

impl Ctl {
    pub async fn run(&self) -> Result<(), Fatal> {
        let listing = match self {
            Self::Nodes(remote) => Session::new(remote)?.list().await?,
            Self::Wait { synced: true, remote, .. } => {
                Session::new(remote)?.wait_until_synced().await?
            }
            Self::Wait { node, remote, .. } => {
                Session::new(remote)?.wait_for(node.as_deref()).await?
            }
            Self::Add { node, weight, remote } => Session::new(remote)?.add(node, *weight).await?,
            Self::Drain { name, force, remote } => {
                Session::new(remote)?.drain(name, *force).await?
            }
            Self::Usage(question) => return question.run().await,
            Self::Import(job) => return job.run().await,
            Self::Health(check) => return check.run().await,
        };
        listing.print();
        Ok(())
    }
}
