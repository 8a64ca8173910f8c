//! What each of the router's threads sets itself up from.

use crate::commands::{Cache, Commands};
use crate::config::Config;
use crate::config::flags::Flags;
use crate::discovery::Discovery;
use crate::memory;
use crate::outbound::client::Credentials;
use crate::outbound::origin::{HttpOrigins, OriginLimiter};
use ringcache_common::program::metrics::Protocol;
use ringcache_common::program::token::Token;
use ringcache_common::program::{Fatal, Shared};
use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use tokio::task::spawn_local;

/// The tokens, certificates and limits that all threads share.
#[derive(Clone)]
pub struct Resources {
    pub shared: Arc<Shared>,
    /// The token for `/admin`: that of `--admin-token-file`, or else that of `--token-file`.
    pub admin_token: Option<Token>,
    /// For connecting to nodes.
    pub nodes: Credentials,
    /// For connecting to origins.
    origins: Credentials,
    origin_limiter: Arc<OriginLimiter>,
}

impl Resources {
    /// Reads the token and certificate files for clients, nodes and origins.
    pub fn new(config: &Config) -> Result<Self, Fatal> {
        let flags = &config.flags;
        let shared = Shared::new(flags.server.clone(), outbound_connections(config))?;
        let secrets = &shared.secrets;
        let admin_token =
            Token::load(secrets, "--admin-token-file", flags.admin_token_file.as_deref())?;
        let node_token =
            Token::load(secrets, "--node-token-file", flags.node_token_file.as_deref())?;
        Ok(Self {
            admin_token: admin_token.or_else(|| shared.token.clone()),
            nodes: Credentials::new(secrets, "--node-ca", flags.node_ca.as_deref())?
                .with_token(node_token),
            origins: Credentials::new(secrets, "--origin-ca", flags.origin_ca.as_deref())?,
            origin_limiter: Arc::new(OriginLimiter::new(flags.origin_concurrency.into())),
            shared,
        })
    }

    /// Sets up DNS discovery, or returns `None` without `--discover`.
    pub fn discovery(&self, flags: &Flags) -> Result<Option<Discovery>, Fatal> {
        let network = Rc::new(self.nodes.clone());
        let hosts = self.nodes.hosts.clone();
        let start = |source| Discovery::new(source, flags.dns_server, network, hosts);
        flags.discover.clone().map(start).transpose()
    }

    /// Returns the [`Commands`] for one door on the current thread.
    ///
    /// The first call on a thread creates the thread's clients for nodes and origins. Later calls
    /// share those, so that the ops from all of a thread's doors fill the same batches.
    pub fn commands(&self, cache: &Arc<Cache>, door: Protocol) -> Rc<Commands> {
        thread_local!(static LATEST: RefCell<Weak<Commands>> = const { RefCell::new(Weak::new()) });
        let commands = LATEST.with_borrow(Weak::upgrade).unwrap_or_else(|| {
            spawn_local(memory::keep_releasing());
            let origins =
                HttpOrigins::new(&self.origins, self.origin_limiter.clone(), self.shared.clone());
            Commands::new(cache.clone(), Rc::new(self.nodes.clone()), Rc::new(origins))
        });
        let commands = commands.for_door(door);
        LATEST.set(Rc::downgrade(&commands));
        commands
    }
}

/// Estimates the most connections that the router opens itself, so that enough file descriptors are
/// kept back from clients.
fn outbound_connections(config: &Config) -> usize {
    /// Each thread has two links to a node, and a connection each for listing keys and for status
    /// polls.
    const PER_NODE_AND_THREAD: usize = 4;
    /// The connections to a node for probes and for the mover.
    const PER_NODE: usize = 4;
    /// The fewest nodes to plan for if etcd or DNS may bring more than the config lists.
    const UNLISTED_NODES: usize = 16;
    const TO_ETCD_AND_DNS: usize = 48;

    let Config { flags, nodes, groups, .. } = config;
    let may_find_more_nodes = flags.discover.is_some() || flags.etcd.etcd.is_some();
    let nodes = nodes.len().max(if may_find_more_nodes { UNLISTED_NODES } else { 0 });
    let origins = groups.values().filter(|group| group.origin.is_some()).count();
    nodes * (flags.server.threads() * PER_NODE_AND_THREAD + PER_NODE)
        + origins * usize::from(flags.origin_concurrency)
        + if may_find_more_nodes { TO_ETCD_AND_DNS } else { 0 }
}
