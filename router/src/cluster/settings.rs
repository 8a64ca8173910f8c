//! How a router was started.

use super::clock::Clock;
use super::rules::RulesByGroup;
use crate::address::NodeSpec;
use ringcache_common::ids::RouterId;
use std::time::Duration;

/// What a router needs to know to take part in a cluster.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Names this router process.
    pub id: RouterId,
    /// The nodes that it was given.
    pub nodes: Vec<NodeSpec>,
    /// It has `--discover`, whose first answer is among `nodes`.
    pub discovers: bool,
    /// `--vnodes`, if given.
    pub vnodes: Option<u32>,
    /// `--copies`, if given.
    pub copies: Option<u32>,
    /// `--strict`, if given.
    pub strict: Option<bool>,
    /// The rules of the groups in its config.
    pub rules: RulesByGroup,
    /// The name of the view in etcd, if it is kept there.
    pub cluster: Option<String>,
    /// `--timeout`.
    pub timeout: Duration,
    /// `--startup-timeout`.
    pub startup_timeout: Duration,
    /// `--probe-interval`.
    pub probe_interval: Duration,
    /// `--require-all`.
    pub require_all: bool,
    /// `--keep-running`.
    pub keep_running: bool,
    /// What its leases are measured by.
    pub clock: Clock,
}
