//! Puts the router together, and runs it until it has to stop.

use crate::cluster::etcd::Etcd;
use crate::cluster::view::check_size;
use crate::cluster::{self, Clock, Settings};
use crate::commands::{Cache, Commands};
use crate::config::Config;
use crate::config::flags::Flags;
use crate::data::{Client, Limits};
use crate::discovery::Discovery;
use crate::doors::Access;
use crate::doors::http::HttpDoor;
use crate::doors::memcached::{self, MemcachedDoor};
use crate::doors::records::{Records, RefusedCommands, SlowLog};
use crate::doors::redis::{self, RedisDoor};
use crate::memory;
use crate::metrics::Counters;
use crate::outbound::client::Credentials;
use crate::outbound::etcd::EtcdClient;
use crate::outbound::origin::{HttpOrigins, Turns};
use crate::reload::Reloader;
use ringcache_common::http;
use ringcache_common::ids::{RouterId, Serial};
use ringcache_common::program::metrics::Protocol;
use ringcache_common::program::process::{self, StopSignals};
use ringcache_common::program::server::{Entrances, Server};
use ringcache_common::program::token::Token;
use ringcache_common::program::unix_socket::UnixSocket;
use ringcache_common::program::{Fatal, Shared};
use ringcache_common::ring::DEFAULT_POINTS;
use std::cell::RefCell;
use std::future::ready;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::spawn_local;

/// How long to put off serving, so that the first requests find every node ready.
const SETTLING: Duration = Duration::from_secs(2);

/// Its flags and subcommands, from which the manual pages are made.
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
        let id = RouterId(ringcache_common::random_id());
        let parts = Parts::new(&config)?;
        let etcd = EtcdClient::new(&config.flags.etcd, &parts.shared.secrets, id)?;
        etcd.iter().for_each(|etcd| {
            etcd.describe(config.groups_checksum, config.flags.discover.is_some())
        });
        let discovery = parts.discovery(&config.flags)?;
        Ports::check_sockets(&config.flags)?;
        config.log_warnings();
        if config.flags.check {
            process::say(format_args!("config ok: {}", config.summary()));
            return Ok(());
        }
        let result = serve(config, id, parts, etcd.clone(), discovery).await;
        if let Some(etcd) = etcd {
            etcd.leave().await;
        }
        result
    })
}

/// What each thread is set up from. Making it reads every file that the flags name.
#[derive(Clone)]
struct Parts {
    shared: Arc<Shared>,
    admin_token: Option<Token>,
    nodes: Credentials,
    origins: Credentials,
    turns: Arc<Turns>,
}

impl Parts {
    fn new(config: &Config) -> Result<Self, Fatal> {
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
            turns: Arc::new(Turns::new(flags.origin_concurrency.into())),
            shared,
        })
    }

    fn discovery(&self, flags: &Flags) -> Result<Option<Discovery>, Fatal> {
        let (network, hosts) = (Rc::new(self.nodes.clone()), self.nodes.hosts.clone());
        let start = |source| Discovery::new(source, flags.dns_server, network, hosts);
        flags.discover.clone().map(start).transpose()
    }

    /// The commands of the current thread, for one of its doors.
    fn commands(&self, cache: &Arc<Cache>, door: Protocol) -> Rc<Commands> {
        thread_local!(static LATEST: RefCell<Weak<Commands>> = const { RefCell::new(Weak::new()) });
        let commands = LATEST.with_borrow(Weak::upgrade).unwrap_or_else(|| {
            spawn_local(memory::keep_releasing());
            let origins = HttpOrigins::new(&self.origins, self.turns.clone(), self.shared.clone());
            Commands::new(cache.clone(), Rc::new(self.nodes.clone()), Rc::new(origins))
        });
        let commands = commands.for_door(door);
        LATEST.set(Rc::downgrade(&commands));
        commands
    }
}

/// About the most connections that the router opens itself.
fn outbound_connections(config: &Config) -> usize {
    /// Each thread's two links, listing and census; and the probes and the mover.
    const TO_A_NODE_BY_EACH_THREAD: usize = 4;
    const TO_A_NODE_BESIDES: usize = 4;
    /// How many nodes to expect where etcd or DNS will say.
    const UNLISTED_NODES: usize = 16;
    const TO_ETCD_AND_DNS: usize = 48;

    let Config { flags, nodes, groups, .. } = config;
    let finds_more = flags.discover.is_some() || flags.etcd.etcd.is_some();
    let nodes = nodes.len().max(if finds_more { UNLISTED_NODES } else { 0 });
    let origins = groups.values().filter(|group| group.origin.is_some()).count();
    nodes * (flags.server.threads() * TO_A_NODE_BY_EACH_THREAD + TO_A_NODE_BESIDES)
        + origins * usize::from(flags.origin_concurrency)
        + if finds_more { TO_ETCD_AND_DNS } else { 0 }
}

/// The ports and sockets. They are taken first, so that one in use stops the router before it
/// touches a node.
struct Ports {
    http: Entrances,
    redis: Entrances,
    memcached: Entrances,
}

impl Ports {
    /// Refuses socket paths that can never work as a bad config, which systemd does not retry.
    fn check_sockets(flags: &Flags) -> Result<(), Fatal> {
        let sockets = [
            ("--socket", &flags.socket),
            ("--redis-socket", &flags.redis_socket),
            ("--memcached-socket", &flags.memcached_socket),
        ];
        for (at, &(flag, given)) in sockets.iter().enumerate() {
            let Some(path) = given else { continue };
            let bad = |cause: String| Fatal::Usage(format!("{flag} {}: {cause}", path.display()));
            if let Some((other, _)) = sockets[..at].iter().find(|(_, earlier)| *earlier == given) {
                return Err(bad(format!("{other} has the same path")));
            }
            UnixSocket::check(path).map_err(|error| bad(error.to_string()))?;
        }
        Ok(())
    }

    fn bind(shared: &Shared, flags: &Flags) -> Result<Self, Fatal> {
        // The flags of a door start alike.
        let open = |start: &str, port: Option<u16>, socket: &Option<PathBuf>| {
            let bind_socket = |path: &Path| {
                UnixSocket::bind(path, flags.socket_mode).map_err(|error| {
                    let path = path.display();
                    Fatal::Runtime(format!("cannot listen at {path}: {error}; see {start}socket"))
                })
            };
            Ok::<_, Fatal>(Entrances {
                port: port.map(|port| shared.bind(&format!("{start}port"), port)).transpose()?,
                socket: socket.as_deref().map(bind_socket).transpose()?,
            })
        };
        Ok(Self {
            http: open("--", Some(flags.port), &flags.socket)?,
            redis: open("--redis-", flags.redis_port, &flags.redis_socket)?,
            memcached: open("--memcached-", flags.memcached_port, &flags.memcached_socket)?,
        })
    }

    fn open_doors(self, parts: Parts, cache: Arc<Cache>, flags: &Flags) -> Result<Server, Fatal> {
        let (shared, admin_token) = (parts.shared.clone(), parts.admin_token.clone());
        let access = Access { token: shared.token.clone(), admin_token: admin_token.clone() };
        let commands_for = move |door| parts.commands(&cache, door);

        let refused = RefusedCommands::new(&shared.metrics.registry)
            .map_err(|error| Fatal::Runtime(error.to_string()))?;
        let records = Arc::new(Records { slow: SlowLog::new(flags.slow_after), refused });

        let (commands, http_records) = (commands_for.clone(), records.clone());
        let server = Server::new(shared).door("listening", self.http, move |context| {
            let door = HttpDoor {
                commands: commands(Protocol::Http),
                shared: context.shared.clone(),
                admin_token: admin_token.clone(),
                records: http_records.clone(),
            };
            http::door(context, door)
        })?;

        let number = self.redis.port_number();
        let port = Arc::new(redis::Port::new(access.clone(), number, records.clone()));
        let commands = commands_for.clone();
        let server = server.door("redis", self.redis, move |context| {
            ready(RedisDoor::new(commands(Protocol::Redis), port.clone(), context))
        })?;

        let (number, group) = (self.memcached.port_number(), flags.memcached_group.clone());
        let port = Arc::new(memcached::Port::new(access, number, group, records));
        server.door("memcached", self.memcached, move |context| {
            ready(MemcachedDoor::new(commands_for(Protocol::Memcached), port.clone(), context))
        })
    }
}

fn settings(config: &Config, id: RouterId) -> Settings {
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
        // DNS may yet bring other nodes.
        keep_running: flags.keep_running || flags.discover.is_some(),
        clock: Clock::system(),
    }
}

async fn serve(
    config: Config,
    id: RouterId,
    parts: Parts,
    etcd: Option<Rc<EtcdClient>>,
    discovery: Option<Discovery>,
) -> Result<(), Fatal> {
    let (mut signals, hangups) = (StopSignals::catch()?, process::hangups()?);
    let (flags, shared) = (&config.flags, parts.shared.clone());
    let ports = Ports::bind(&shared, flags)?;
    let counters = Counters::new(&shared.metrics.registry)
        .map_err(|error| Fatal::Runtime(error.to_string()))?;
    let network = Rc::new(parts.nodes.clone());
    let start = async {
        let mut settings = settings(&config, id);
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
    let _ = tokio::time::timeout(SETTLING, cluster.settled(Serial::default())).await;

    let commands = parts.commands(&cache, Protocol::Http);
    // The counters of hits and misses start from what the nodes say now.
    commands.poll_nodes().await;
    let server = ports.open_doors(parts, cache, flags)?;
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
