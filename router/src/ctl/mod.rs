//! The subcommands of `ringcache-router`. Each is an HTTP client of a router that is already
//! running.
//!
//! The doc comments on the clap types here are the text of `--help`.
//!
//! | module | job |
//! |---|---|
//! | `nodes` | the subcommands `nodes`, `add`, `drain` and `wait` |
//! | `usage`, `import`, `health` | the subcommands of those names |
//! | `admin` | calls a router's `/admin` routes |
//! | `progress`, `table` | show a progress bar, and print text in columns |

mod admin;
mod health;
mod import;
mod nodes;
mod progress;
mod table;
mod usage;

use crate::address::NodeSpec;
use clap::builder::BoolishValueParser;
use nodes::{NodesClient, NodesFlags};
use ringcache_common::program::Fatal;

#[derive(Clone, Debug, PartialEq, clap::Subcommand)]
pub enum Ctl {
    /// List the nodes of a running router
    #[command(visible_alias = "list")]
    Nodes(NodesFlags),
    /// Add a node, and wait until it has its keys
    Add {
        /// [name=][http[s]://]host:port
        node: NodeSpec,
        /// Its share of the ring, relative to the others [default: what it had when drained, or 1]
        #[arg(long, value_name = "N")]
        weight: Option<u32>,
        #[command(flatten)]
        flags: NodesFlags,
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
        flags: NodesFlags,
    },
    /// Hand a node's keys over, and wait until it has left
    Drain {
        /// The node's name
        name: String,
        /// Eject it at once. With --etcd, only for a node that is known to be stopped
        #[arg(long, env = "RINGCACHE_FORCE", value_parser = BoolishValueParser::new())]
        force: bool,
        #[command(flatten)]
        flags: NodesFlags,
    },
    /// Show what takes a group's memory, from a sample of its keys
    Usage(usage::UsageArgs),
    /// Copy the keys of a running Redis, except those that have a value here
    Import(import::ImportArgs),
    /// Exit with 0 if a router or a node is healthy, and else with 1
    Health(health::HealthArgs),
}

impl Ctl {
    /// Runs the subcommand. Those that concern nodes end by printing the list of nodes.
    pub async fn run(&self) -> Result<(), Fatal> {
        let listing = match self {
            Self::Nodes(flags) => NodesClient::new(flags)?.list().await?,
            Self::Wait { synced: true, flags, .. } => {
                NodesClient::new(flags)?.wait_until_synced().await?
            }
            Self::Wait { node, flags, .. } => {
                NodesClient::new(flags)?.wait_until_up(node.as_deref()).await?
            }
            Self::Add { node, weight, flags } => {
                NodesClient::new(flags)?.add(node, *weight).await?
            }
            Self::Drain { name, force, flags } => {
                NodesClient::new(flags)?.drain(name, *force).await?
            }
            Self::Usage(args) => return args.run().await,
            Self::Import(args) => return args.run().await,
            Self::Health(args) => return args.run().await,
        };
        listing.print();
        Ok(())
    }
}
