//! The settings with which a router was started, as far as membership needs them.

use super::clock::Clock;
use super::rules::RulesByGroup;
use crate::address::NodeSpec;
use ringcache_common::ids::RouterId;
use std::time::Duration;

/// What a router needs to know to take part in a cluster.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Identifies this router process to the nodes and to the other routers.
    pub id: RouterId,
    /// The nodes that the router was started with.
    pub nodes: Vec<NodeSpec>,
    /// Whether the router has `--discover`. If so, `nodes` includes the nodes of the first DNS
    /// answer.
    pub discovers: bool,
    /// `--vnodes`, if given.
    pub vnodes: Option<u32>,
    /// `--copies`, if given.
    pub copies: Option<u32>,
    /// `--strict`, if given.
    pub strict: Option<bool>,
    /// The rules of the groups in the router's config at start.
    pub rules: RulesByGroup,
    /// The `--cluster` name under which the view is kept in etcd, or `None` without etcd.
    pub cluster: Option<String>,
    /// `--timeout`: how long a node may make no progress before a call to it fails.
    pub timeout: Duration,
    /// `--startup-timeout`: how long the router waits at start for the nodes, and for etcd.
    pub startup_timeout: Duration,
    /// `--probe-interval`: the pause between two probes of a node.
    pub probe_interval: Duration,
    /// `--require-all`: whether the router refuses to start unless every node answers.
    pub require_all: bool,
    /// Whether the router waits, instead of exiting, when no node answers. Both `--keep-running`
    /// and `--discover` set this.
    pub keep_running: bool,
    /// The clock by which leases are measured.
    pub clock: Clock,
}
