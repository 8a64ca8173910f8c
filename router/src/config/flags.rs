//! The router's flags. The doc comments on the fields are the text of `--help`.

use crate::address::{Address, NodeSpec, items};
use crate::cluster::view::{MAX_COPIES, MAX_VNODES};
use crate::ctl::Ctl;
use crate::discovery::{Source, parse_server};
use clap::builder::BoolishValueParser;
use clap::{Parser, value_parser};
use ringcache_common::program::flags::ServerFlags;
use ringcache_common::program::process::Hint;
use ringcache_common::units::{parse_duration, parse_duration_or_zero};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

const EXAMPLES: &str = "\
Examples:
  ringcache-router 127.0.0.1:8001 127.0.0.1:8002 127.0.0.1:8003 --port 8000
  ringcache-router a=10.0.0.1:8001,b=10.0.0.2:8001 --copies 2 --keep-running
  ringcache-router 127.0.0.1:8001 --redis-port 6379 --memcached-port 11211
  ringcache-router --discover srv:_cache._tcp.example.internal
  ringcache-router --config ringcache.toml --check
  ringcache-router --etcd http://127.0.0.1:2379
  ringcache-router drain b --router 127.0.0.1:8000";

/// Flags that people try but the router does not have, each with the advice for its error message.
pub const HINTS: [Hint; 7] = [
    ("--state-file", "give one to each ringcache-node"),
    ("--nodes", LIST_THEM),
    ("--node", LIST_THEM),
    ("--servers", LIST_THEM),
    ("--capacity", "give it to each ringcache-node, or to a group in the config file"),
    ("--weight", "give it to `ringcache-router add`, or under [[nodes]] in the config file"),
    ("--ttl", "give it to a group in the config file, such as [groups.default]"),
];
const LIST_THEM: &str =
    "list the nodes with no flag, as in `ringcache-router 127.0.0.1:8001 127.0.0.1:8002`";

/// The ringcache router: spreads keys over storage nodes, and fails over without serving stale values.
#[derive(Clone, Debug, PartialEq, Parser)]
#[command(name = "ringcache-router", version, after_help = EXAMPLES, args_conflicts_with_subcommands = true)]
pub struct Flags {
    /// Nodes, as [name=][http[s]://]host:port, separated by spaces or commas
    // The full path keeps clap from treating the inner `Vec` as several values of the argument.
    #[arg(env = "RINGCACHE_NODES", value_name = "NODES", value_parser = parse_nodes)]
    pub nodes: Vec<std::vec::Vec<NodeSpec>>,

    /// Also find nodes in DNS: dns:NAME:PORT for A and AAAA records, or srv:NAME
    #[arg(long, env = "RINGCACHE_DISCOVER", value_name = "SOURCE")]
    pub discover: Option<Source>,

    /// Time between the look-ups of --discover; a node joins when 3 have listed it, and leaves when 12 or more have not
    #[arg(long, env = "RINGCACHE_DISCOVER_INTERVAL", value_name = "D", default_value = "5s", value_parser = parse_duration)]
    pub discover_interval: Duration,

    /// The DNS server for --discover, as IP or IP:PORT [default: the system's]
    #[arg(long, env = "RINGCACHE_DNS_SERVER", value_name = "ADDR", value_parser = parse_server)]
    pub dns_server: Option<SocketAddr>,

    /// Port to listen on; 0 picks a free one
    #[arg(long, env = "RINGCACHE_PORT", value_name = "N", default_value = "8000")]
    pub port: u16,

    /// Also serve Redis clients, on this port; 0 picks a free one
    #[arg(long, env = "RINGCACHE_REDIS_PORT", value_name = "N")]
    pub redis_port: Option<u16>,

    /// Also serve memcached clients, on this port; 0 picks a free one
    #[arg(long, env = "RINGCACHE_MEMCACHED_PORT", value_name = "N")]
    pub memcached_port: Option<u16>,

    /// Also serve HTTP on this Unix socket
    #[arg(long, env = "RINGCACHE_SOCKET", value_name = "PATH")]
    pub socket: Option<PathBuf>,

    /// Also serve Redis clients on this Unix socket
    #[arg(long, env = "RINGCACHE_REDIS_SOCKET", value_name = "PATH")]
    pub redis_socket: Option<PathBuf>,

    /// Also serve memcached clients on this Unix socket
    #[arg(long, env = "RINGCACHE_MEMCACHED_SOCKET", value_name = "PATH")]
    pub memcached_socket: Option<PathBuf>,

    /// Who may use the Unix sockets, in octal as for chmod
    #[arg(long, env = "RINGCACHE_SOCKET_MODE", value_name = "MODE", default_value = "600", value_parser = parse_mode)]
    pub socket_mode: u32,

    /// The group that memcached clients use
    #[arg(long, env = "RINGCACHE_MEMCACHED_GROUP", value_name = "NAME", default_value = "default")]
    pub memcached_group: String,

    /// TOML file with any of these flags, [[nodes]] and [groups.NAME]; read again on SIGHUP
    #[arg(long, env = "RINGCACHE_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// Check the flags and the config, and exit
    #[arg(long, env = "RINGCACHE_CHECK", value_parser = BoolishValueParser::new())]
    pub check: bool,

    /// Nodes that hold each key [default: 1]
    #[arg(long, env = "RINGCACHE_COPIES", value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_COPIES as i64))]
    pub copies: Option<u32>,

    /// Never stale, with no exception: in doubt, answer 503 or forget
    #[arg(long, env = "RINGCACHE_STRICT", value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new())]
    pub strict: Option<bool>,

    /// In every group, let no entry outlive the loss of an index
    #[arg(long, env = "RINGCACHE_PROTECT_INDEXES", value_parser = BoolishValueParser::new())]
    pub protect_indexes: bool,

    /// In every group, the longest that a value stays if it was stored in a race with a delete; 0 is off
    #[arg(long, env = "RINGCACHE_REFILL_WINDOW", value_name = "D", default_value = "0", value_parser = super::rules::parse_window)]
    pub refill_window: Duration,

    /// Ring points for a node of weight 1 [default: 8192]
    #[arg(long, visible_alias = "replicas", env = "RINGCACHE_VNODES", value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_VNODES as i64))]
    pub vnodes: Option<u32>,

    /// How long a node may make no progress
    #[arg(long, env = "RINGCACHE_TIMEOUT", value_name = "D", default_value = "500ms", value_parser = parse_duration)]
    pub timeout: Duration,

    /// How long to wait for nodes at start
    #[arg(long, env = "RINGCACHE_STARTUP_TIMEOUT", value_name = "D", default_value = "3s", value_parser = parse_duration_or_zero)]
    pub startup_timeout: Duration,

    /// Exit at start unless every node answered
    #[arg(long, env = "RINGCACHE_REQUIRE_ALL", value_parser = BoolishValueParser::new())]
    pub require_all: bool,

    /// Time between health probes of a node
    #[arg(long, env = "RINGCACHE_PROBE_INTERVAL", value_name = "D", default_value = "250ms", value_parser = parse_duration)]
    pub probe_interval: Duration,

    /// With no node left, answer 503 and keep probing instead of exiting
    #[arg(long, env = "RINGCACHE_KEEP_RUNNING", value_parser = BoolishValueParser::new())]
    pub keep_running: bool,

    /// Ops that may wait on one link to a node; past it they get 503
    #[arg(long, env = "RINGCACHE_MAX_QUEUE", value_name = "N", default_value = "32768", value_parser = value_parser!(u32).range(1..))]
    pub max_queue: u32,

    /// Keep the latest requests that have taken this long, for SLOWLOG and /admin/slow; 0 keeps any request
    #[arg(long, env = "RINGCACHE_SLOW_AFTER", value_name = "D", default_value = "10ms", value_parser = parse_duration_or_zero)]
    pub slow_after: Duration,

    /// Requests in flight to each origin server
    #[arg(long, env = "RINGCACHE_ORIGIN_CONCURRENCY", value_name = "N", default_value = "64", value_parser = value_parser!(u16).range(1..))]
    pub origin_concurrency: u16,

    /// PEM certificates to trust for https origins [default: the system's]
    #[arg(long, env = "RINGCACHE_ORIGIN_CA", value_name = "FILE")]
    pub origin_ca: Option<PathBuf>,

    /// The token that /admin needs [default: that of --token-file]
    #[arg(long, env = "RINGCACHE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,

    /// The token to send to nodes
    #[arg(long, env = "RINGCACHE_NODE_TOKEN_FILE", value_name = "FILE")]
    pub node_token_file: Option<PathBuf>,

    /// PEM certificates to trust for https nodes [default: the system's]
    #[arg(long, env = "RINGCACHE_NODE_CA", value_name = "FILE")]
    pub node_ca: Option<PathBuf>,

    #[command(flatten)]
    pub(crate) server: ServerFlags,

    #[command(flatten, next_help_heading = "Several routers")]
    pub(crate) etcd: EtcdFlags,

    #[command(subcommand)]
    pub(crate) ctl: Option<Ctl>,
}

impl Flags {
    pub fn serves_redis(&self) -> bool {
        self.redis_port.is_some() || self.redis_socket.is_some()
    }

    pub fn serves_memcached(&self) -> bool {
        self.memcached_port.is_some() || self.memcached_socket.is_some()
    }
}

#[derive(Clone, Debug, PartialEq, clap::Args)]
pub(crate) struct EtcdFlags {
    /// Share the view (which nodes are members, and which are up) with other routers through these etcd endpoints
    #[arg(long, env = "RINGCACHE_ETCD", value_name = "URL[,URL]", value_parser = parse_endpoints)]
    pub etcd: Option<std::vec::Vec<Address>>,

    /// The name of this cluster in etcd
    #[arg(long, env = "RINGCACHE_CLUSTER", value_name = "NAME", default_value = "default", value_parser = parse_cluster)]
    pub cluster: String,

    /// The etcd user to sign in as
    #[arg(long, env = "RINGCACHE_ETCD_USER", value_name = "NAME")]
    pub etcd_user: Option<String>,

    /// The password of --etcd-user
    #[arg(long, env = "RINGCACHE_ETCD_PASSWORD_FILE", value_name = "FILE")]
    pub etcd_password_file: Option<PathBuf>,

    /// PEM certificates to trust for https endpoints [default: the system's]
    #[arg(long, env = "RINGCACHE_ETCD_CA", value_name = "FILE")]
    pub etcd_ca: Option<PathBuf>,

    /// A PEM client certificate to show to etcd
    #[arg(long, env = "RINGCACHE_ETCD_CERT", value_name = "FILE")]
    pub etcd_cert: Option<PathBuf>,

    /// The PEM private key for --etcd-cert
    #[arg(long, env = "RINGCACHE_ETCD_KEY", value_name = "FILE")]
    pub etcd_key: Option<PathBuf>,
}

/// Parses a positional argument as a list of nodes. A misspelt or misplaced subcommand ends up here
/// too, and so does a config file without `--config`. So the error for a word with no colon says
/// what else may have been meant.
fn parse_nodes(text: &str) -> Result<Vec<NodeSpec>, String> {
    let hint = "; the subcommands nodes, add, drain, wait, usage, import and health come before any flag, and a file needs --config";
    NodeSpec::parse_list(text)
        .map_err(|cause| if text.contains(':') { cause } else { cause + hint })
}

fn parse_endpoints(text: &str) -> Result<Vec<Address>, String> {
    let endpoints = items(text).map(str::parse).collect::<Result<Vec<_>, _>>()?;
    if endpoints.is_empty() { Err("no endpoint given".into()) } else { Ok(endpoints) }
}

/// Parses file permissions in octal, such as `660`, `0660` or `0o660`.
fn parse_mode(text: &str) -> Result<u32, String> {
    let digits = text.trim().trim_start_matches("0o");
    let mode =
        u32::from_str_radix(digits, 8).ok().filter(|&mode| mode <= 0o777 && digits.len() > 2);
    mode.ok_or("expected three octal digits, such as 660".into())
}

fn parse_cluster(text: &str) -> Result<String, String> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    let is_name = (1..=64).contains(&text.len()) && text.bytes().all(is_plain);
    if is_name {
        Ok(text.into())
    } else {
        Err("use 1 to 64 letters, digits, '-', '_' or '.'".into())
    }
}
