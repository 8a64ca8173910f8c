//! Binds the router's ports and Unix sockets, and starts a door on each.

use super::resources::Resources;
use crate::commands::Cache;
use crate::config::flags::Flags;
use crate::doors::Access;
use crate::doors::http::HttpDoor;
use crate::doors::memcached::{self, MemcachedDoor};
use crate::doors::records::{Records, RefusedCommands, SlowLog};
use crate::doors::redis::{self, RedisDoor};
use ringcache_common::http;
use ringcache_common::program::metrics::Protocol;
use ringcache_common::program::server::{DoorListeners, Server};
use ringcache_common::program::unix_socket::UnixSocket;
use ringcache_common::program::{Fatal, Shared};
use std::future::ready;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The bound ports and Unix sockets of each door. The router binds them before it contacts any
/// node, so that a port which is in use stops it before it has changed anything in the cluster.
pub struct Listeners {
    http: DoorListeners,
    redis: DoorListeners,
    memcached: DoorListeners,
}

impl Listeners {
    /// Checks the socket paths without binding them. A path that can never work is reported as a
    /// bad config, whose exit status tells systemd not to restart the router.
    pub fn check_sockets(flags: &Flags) -> Result<(), Fatal> {
        let sockets = [
            ("--socket", &flags.socket),
            ("--redis-socket", &flags.redis_socket),
            ("--memcached-socket", &flags.memcached_socket),
        ];
        for (index, &(flag, given)) in sockets.iter().enumerate() {
            let Some(path) = given else { continue };
            let bad = |cause: String| Fatal::Usage(format!("{flag} {}: {cause}", path.display()));
            if let Some((other, _)) = sockets[..index].iter().find(|(_, earlier)| *earlier == given)
            {
                return Err(bad(format!("{other} has the same path")));
            }
            UnixSocket::check(path).map_err(|error| bad(error.to_string()))?;
        }
        Ok(())
    }

    /// Binds every port and socket that `flags` ask for. Nothing is accepted on them yet.
    pub fn bind(shared: &Shared, flags: &Flags) -> Result<Self, Fatal> {
        // `flag_prefix` is for errors: "--redis-" stands for `--redis-port` and `--redis-socket`.
        let open = |flag_prefix: &str, port: Option<u16>, socket: &Option<PathBuf>| {
            let bind_socket = |path: &Path| {
                UnixSocket::bind(path, flags.socket_mode).map_err(|error| {
                    let path = path.display();
                    Fatal::Runtime(format!(
                        "cannot listen at {path}: {error}; see {flag_prefix}socket"
                    ))
                })
            };
            Ok::<_, Fatal>(DoorListeners {
                port: port
                    .map(|port| shared.bind(&format!("{flag_prefix}port"), port))
                    .transpose()?,
                socket: socket.as_deref().map(bind_socket).transpose()?,
            })
        };
        Ok(Self {
            http: open("--", Some(flags.port), &flags.socket)?,
            redis: open("--redis-", flags.redis_port, &flags.redis_socket)?,
            memcached: open("--memcached-", flags.memcached_port, &flags.memcached_socket)?,
        })
    }

    /// Builds the server with its HTTP, Redis and memcached doors. Each closure here runs on every
    /// worker thread, and makes that thread's instance of the door.
    pub fn open_doors(
        self,
        resources: Resources,
        cache: Arc<Cache>,
        flags: &Flags,
    ) -> Result<Server, Fatal> {
        let shared = resources.shared.clone();
        let admin_token = resources.admin_token.clone();
        let access = Access { token: shared.token.clone(), admin_token: admin_token.clone() };
        let commands_for = move |door| resources.commands(&cache, door);

        let refused = RefusedCommands::new(&shared.metrics.registry)
            .map_err(|error| Fatal::Runtime(error.to_string()))?;
        let records = Arc::new(Records { slow: SlowLog::new(flags.slow_after), refused });

        let commands = commands_for.clone();
        let http_records = records.clone();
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

        let number = self.memcached.port_number();
        let group = flags.memcached_group.clone();
        let port = Arc::new(memcached::Port::new(access, number, group, records));
        server.door("memcached", self.memcached, move |context| {
            ready(MemcachedDoor::new(commands_for(Protocol::Memcached), port.clone(), context))
        })
    }
}
