//! Builds the router from its config, and runs it until it has to stop.
//!
//! | module | job |
//! |---|---|
//! | `resources` | the tokens, certificates and limits from which each thread sets itself up |
//! | `listeners` | binds the ports and Unix sockets, and starts a door on each |

mod listeners;
mod resources;

use crate::cluster::etcd::Etcd;
use crate::cluster::view::check_size;
use crate::cluster::{self, Clock, Settings};
use crate::commands::Cache;
use crate::config::Config;
use crate::config::flags::Flags;
use crate::data::{Client, Limits};
use crate::discovery::Discovery;
use crate::memory;
use crate::metrics::Counters;
use crate::outbound::etcd::EtcdClient;
use crate::reload::Reloader;
use listeners::Listeners;
use resources::Resources;
use ringcache_common::ids::{RouterId, Serial};
use ringcache_common::program::Fatal;
use ringcache_common::program::metrics::Protocol;
use ringcache_common::program::process::{self, StopSignals};
use ringcache_common::ring::DEFAULT_POINTS;
use std::process::ExitCode;
use std::rc::Rc;
use std::time::Duration;
use tokio::task::spawn_local;

/// At start, the router waits this long at most for its view to settle, so that the first requests
/// find every node ready. After that it serves anyway.
const MAX_SETTLING_WAIT: Duration = Duration::from_secs(2);

/// Returns the router's flags and subcommands, from which the manual pages are generated.
pub fn command_line() -> clap::Command {
    <Flags as clap::CommandFactory>::command()
}

/// Runs a router, or one of its subcommands, with the process's command line.
pub fn main() -> ExitCode {
    process::run(async {
        let config = Config::load()?;
        if let Some(command) = &config.flags.ctl {
            return command.run().await;
        }
        // Everything that can be checked without the network comes first, so `--check` covers it.
        let id = RouterId(ringcache_common::random_id());
        let resources = Resources::new(&config)?;
        let etcd = EtcdClient::new(&config.flags.etcd, &resources.shared.secrets, id)?;
        if let Some(etcd) = &etcd {
            etcd.set_profile(config.groups_checksum, config.flags.discover.is_some());
        }
        let discovery = resources.discovery(&config.flags)?;
        Listeners::check_sockets(&config.flags)?;
        config.log_warnings();
        if config.flags.check {
            process::say(format_args!("config ok: {}", config.summary()));
            return Ok(());
        }
        let result = serve(config, id, resources, etcd.clone(), discovery).await;
        if let Some(etcd) = etcd {
            etcd.leave().await;
        }
        result
    })
}

/// Returns the part of the config that `cluster` needs.
fn cluster_settings(config: &Config, id: RouterId) -> Settings {
    let flags = &config.flags;
    Settings {
        id,
        nodes: config.nodes.clone(),
        discovers: flags.discover.is_some(),
        vnodes: flags.vnodes,
        copies: flags.copies,
        strict: flags.strict,
        rules: crate::group::rules(&config.groups),
        cluster: flags.etcd.etcd.is_some().then(|| flags.etcd.cluster.clone()),
        timeout: flags.timeout,
        startup_timeout: flags.startup_timeout,
        probe_interval: flags.probe_interval,
        require_all: flags.require_all,
        // With `--discover`, losing every node is no reason to exit: DNS may yet list new ones.
        keep_running: flags.keep_running || flags.discover.is_some(),
        clock: Clock::system(),
    }
}

/// Starts the cluster's tasks and the doors, and serves until a stop signal arrives or the
/// coordinator gives up.
async fn serve(
    config: Config,
    id: RouterId,
    resources: Resources,
    etcd: Option<Rc<EtcdClient>>,
    discovery: Option<Discovery>,
) -> Result<(), Fatal> {
    let mut signals = StopSignals::catch()?;
    let hangups = process::hangups()?;
    let flags = &config.flags;
    let shared = resources.shared.clone();
    let listeners = Listeners::bind(&shared, flags)?;
    let counters = Counters::new(&shared.metrics.registry)
        .map_err(|error| Fatal::Runtime(error.to_string()))?;
    let network = Rc::new(resources.nodes.clone());
    // Finding the first view may take long, so a stop signal can interrupt it.
    let start = async {
        let mut settings = cluster_settings(&config, id);
        if let Some(discovery) = &discovery {
            discovery.add_first_nodes(&mut settings, flags.keep_running).await?;
            let weights = settings.nodes.iter().map(|node| node.weight);
            check_size(flags.vnodes.unwrap_or(DEFAULT_POINTS), weights).map_err(Fatal::Runtime)?;
        }
        let etcd = etcd.clone().map(|etcd| {
            spawn_local(etcd.clone().watch());
            etcd as Rc<dyn Etcd>
        });
        cluster::start(settings, counters, network.clone(), etcd).await
    };
    let coordinator = tokio::select! {
        started = start => started?,
        () = signals.received() => return Ok(()),
    };

    let cluster = coordinator.cluster.clone();
    let coordinator = spawn_local(coordinator.run());
    if let Some(discovery) = discovery {
        spawn_local(discovery.run(cluster.clone(), flags.discover_interval));
    }
    let limits = Limits {
        max_queue: flags.max_queue as usize,
        max_value: flags.server.max_value,
        budget: shared.budget.clone(),
    };
    spawn_local(Client::new(cluster.clone(), network, limits.clone()).move_data());
    spawn_local(memory::release_eagerly_when_busy(shared.budget.clone()));
    let cache = Cache::new(cluster.clone(), limits, config.groups.clone());
    let _ = tokio::time::timeout(MAX_SETTLING_WAIT, cluster.settled(Serial::default())).await;

    let commands = resources.commands(&cache, Protocol::Http);
    // The router's totals of hits and misses count from the first poll of each node. Poll now, so
    // that the totals include the first requests.
    commands.poll_nodes().await;
    let server = listeners.open_doors(resources, cache, flags)?;
    let reloader = Reloader { config, shared, commands, etcd };
    spawn_local(reloader.run(hangups));
    let stop = async {
        tokio::select! {
            fatal = coordinator => Err(fatal.unwrap_or_else(|error| Fatal::Runtime(error.to_string()))),
            () = signals.received() => Ok(()),
        }
    };
    server.run(stop).await
}
