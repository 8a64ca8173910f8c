//! The contenders. Those for HTTP are filled with `key-0` to `key-19999`, and checked.

use actix_web::{App, HttpResponse, HttpServer, web};
use ringcache_tests::{Client, Program, eventually, free_address, own_ip};
use std::ffi::OsStr;
use std::fs::Permissions;
use std::io::{BufRead, Write};
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use tempfile::TempDir;

pub const KEYS: usize = 20_000;
/// Servers run on this core, and the load on the other.
pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

/// The folder of this program, and of the node and the router that were built with it.
pub fn this_build() -> PathBuf {
    std::env::current_exe().unwrap().with_file_name("")
}

/// A command on `cores`.
pub fn pinned(cores: &str, program: impl AsRef<OsStr>, arguments: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", cores]).arg(program).args(arguments.split_whitespace());
    command
}

/// Starts the `node` or the `router` of a build, by default with one thread on a free port.
pub fn start(build: &Path, cores: &str, program: &str, flags: &str) -> Program {
    let mut command = pinned(cores, build.join(format!("ringcache-{program}")), flags);
    Program::serve(
        command
            .env("RINGCACHE_BIND", own_ip().to_string())
            .envs([("RINGCACHE_PORT", "0"), ("RINGCACHE_THREADS", "1")]),
    )
}

/// The same, of this build.
pub fn ours(cores: &str, program: &str, flags: &str) -> Program {
    start(&this_build(), cores, program, flags)
}

/// The CPU time of all its threads so far, in microseconds.
pub fn cpu_time(process: &Program) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let stats = threads
        .filter_map(|thread| std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok());
    stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1000.0).sum()
}

/// Some processes, of which the last takes the requests.
pub struct Stack {
    pub name: &'static str,
    pub processes: Vec<Program>,
    /// Where the load goes.
    pub address: SocketAddr,
    /// Another proxy before the same servers, which takes half of the connections.
    pub second_address: Option<SocketAddr>,
    /// The path before a key, and what follows the key, for a read and for a write.
    pub paths: [(&'static str, &'static str); 2],
    pub _files: Option<TempDir>,
}

impl Stack {
    fn new(name: &'static str, processes: Vec<Program>, files: Option<TempDir>) -> Self {
        let address = processes.last().unwrap().address;
        Self {
            name,
            processes,
            address,
            second_address: None,
            paths: [("/cache/", ""); 2],
            _files: files,
        }
    }

    pub fn named(self, name: &'static str) -> Self {
        Self { name, ..self }
    }

    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + Clone {
        [self.address].into_iter().chain(self.second_address)
    }

    pub fn front(&self) -> &Program {
        self.processes.last().unwrap()
    }

    pub fn cpu_time(&self) -> f64 {
        self.processes.iter().map(cpu_time).sum()
    }

    fn checked(self, size: usize) -> Self {
        let (mut client, (before, after)) = (self.front().client(), self.paths[0]);
        for n in (0..KEYS).step_by(997) {
            assert_eq!(
                client.get(&format!("{before}key-{n}{after}")).brief(),
                (200, &*"x".repeat(size)),
                "{}",
                self.name
            );
        }
        self
    }

    /// An empty cluster.
    pub fn cluster(cores: &str, nodes: usize, node_flags: &str, router_flags: &str) -> Self {
        Self::cluster_of(&this_build(), cores, nodes, node_flags, router_flags)
    }

    pub fn cluster_of(
        build: &Path,
        cores: &str,
        nodes: usize,
        node_flags: &str,
        router_flags: &str,
    ) -> Self {
        let nodes = (0..nodes).map(|_| start(build, cores, "node", node_flags));
        Self::before(nodes.collect(), build, cores, router_flags)
    }

    /// Puts a router before nodes.
    pub fn before(
        mut processes: Vec<Program>,
        build: &Path,
        cores: &str,
        router_flags: &str,
    ) -> Self {
        processes.push(start(build, cores, "router", &(node_list(&processes) + router_flags)));
        Self::new("ringcache", processes, None)
    }

    pub fn filled(self, keys: usize, size: usize) -> Self {
        let mut client = self.front().client();
        (0..keys)
            .step_by(1000)
            .for_each(|start| client.fill(start..keys.min(start + 1000), |_| "x".repeat(size)));
        self.checked(size)
    }

    /// Puts each of `servers` behind a relay, and has `front` put a proxy before those.
    pub fn far_from(
        servers: Vec<Program>,
        round_trip: Duration,
        front: impl FnOnce(Vec<Program>) -> Self,
    ) -> Self {
        let relay = |server: &Program| {
            let (address, micros) = (free_address(), round_trip.as_micros());
            let arguments = format!("relay {address} {} {micros}", server.address);
            let program = this_build().join("ringcache-bench");
            Program::serve_at(&mut pinned(LOAD_CORE, program, &arguments), address)
        };
        let mut stack = front(servers.iter().map(relay).collect());
        stack.processes.splice(..0, servers);
        stack
    }

    pub fn bare_redis() -> Self {
        Self::new("one bare Redis", vec![redis(&[])], None)
    }

    pub fn constant(size: usize) -> Self {
        let address = free_address();
        let server = Program::serve_at(
            &mut pinned(
                SERVER_CORE,
                this_build().join("ringcache-bench"),
                &format!("constant {address} {size}"),
            ),
            address,
        );
        Self::new("actix-web alone", vec![server], None).checked(size)
    }

    pub fn webdis(size: usize) -> Self {
        let (store, http) = (redis(&[]), free_address());
        let config = serde_json::json!({
            "redis_host": store.address.ip(), "redis_port": store.address.port(), "http_host": http.ip(), "http_port": http.port(),
            "threads": 1, "daemonize": false, "verbosity": 0, "logfile": "/dev/null",
        });
        let (front, files) = configured("webdis", "", &config.to_string(), http);
        let mut client = front.client();
        ringcache_tests::eventually("webdis has reached Redis", || {
            front.client().try_call("GET", "/PING", &[], b"").is_ok_and(|pong| pong.status == 200)
        });
        (0..KEYS).for_each(|n| {
            assert_eq!(
                client.call("PUT", &format!("/SET/key-{n}.txt"), &[], "x".repeat(size)).status,
                200
            )
        });
        let paths = [("/GET/", ".txt"), ("/SET/", ".txt")];
        Self { paths, ..Self::new("webdis", vec![store, front], Some(files)) }.checked(size)
    }

    pub fn nginx(size: usize) -> Self {
        let (mut processes, http) =
            (Vec::from_iter((0..3).map(|_| memcached("-m 1024"))), free_address());
        // Each gets every key, and nginx reads a third of them from it.
        processes.iter().for_each(|server| {
            let keys = (0..KEYS).map(|n| format!("key-{n}"));
            fill_memcached(&mut server.client(), keys, size, 0);
        });
        let servers: String =
            processes.iter().map(|server| format!("server {}; ", server.address)).collect();
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; events {{ worker_connections 4096; }}
             http {{
                 access_log off; keepalive_requests 100000000; client_body_temp_path body;
                 proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
                 upstream caches {{ hash $memcached_key consistent; {servers} keepalive 1024; keepalive_requests 100000000; }}
                 server {{
                     listen {http};
                     location ~ ^/cache/(.*) {{ set $memcached_key $1; memcached_pass caches; memcached_buffer_size 32k; }}
                 }}
             }}"
        );
        let (front, files) = configured("nginx", "-p . -e stderr -c", &config, http);
        processes.push(front);
        Self::new("nginx", processes, Some(files)).checked(size)
    }

    pub fn twemproxy_before_memcached(count: usize) -> Self {
        Self::twemproxy((0..count).map(|_| memcached("-m 1024")).collect(), "")
    }

    pub fn twemproxy_before_redis(count: usize) -> Self {
        Self::twemproxy((0..count).map(|_| redis(&[])).collect(), "  redis: true\n")
    }

    /// `None` unless `predixy` is on the path.
    pub fn predixy(count: usize) -> Option<Self> {
        Command::new("predixy").arg("--version").output().ok()?;
        let (mut processes, address) =
            (Vec::from_iter((0..count).map(|_| redis(&[]))), free_address());
        let group =
            |(n, server): (usize, &Program)| format!("Group s{n} {{\n+ {}\n}}\n", server.address);
        let config = format!(
            "Bind {address}\nWorkerThreads 1\nStandaloneServerPool {{\nRefreshMethod fixed\n\
            Hash crc16\nDistribution modula\nMasterReadPriority 60\n{}}}\n",
            String::from_iter(processes.iter().enumerate().map(group))
        );
        let (front, files) = configured("predixy", "", &config, address);
        processes.push(front);
        Some(Self::new("predixy", processes, Some(files)))
    }

    /// `None` unless the `memcached` on the path was built with its proxy.
    pub fn memcached_proxy(count: usize) -> Option<Self> {
        let help = Command::new("memcached").arg("--help").output().ok()?.stdout;
        if !String::from_utf8_lossy(&help).contains("proxy_config") {
            return None;
        }
        let mut processes = Vec::from_iter((0..count).map(|_| memcached("-m 1024")));
        let backend = |server: &Program| {
            let address = server.address;
            format!("mcp.backend('{address}', '{}', {}), ", address.ip(), address.port())
        };
        // Each worker talks to the servers itself, which is cheaper on one core than a thread for that.
        let config = format!(
            "function mcp_config_pools()
                mcp.backend_use_iothread(false)
                return mcp.pool({{ {} }})
            end
            function mcp_config_routes(pool)
                local route = mcp.funcgen_new()
                local servers = route:new_handle(pool)
                route:ready({{ f = function(context)
                    return function(request) return context:enqueue_and_wait(request, servers) end
                end }})
                mcp.attach(mcp.CMD_ANY_STORAGE, route)
            end",
            String::from_iter(processes.iter().map(backend))
        );
        let files = TempDir::new().unwrap();
        let path = files.path().join("proxy.lua");
        std::fs::write(&path, config).unwrap();
        // memcached gives up root before it reads the file.
        std::fs::set_permissions(&files, Permissions::from_mode(0o755)).unwrap();
        processes.push(memcached(&format!("-o proxy_config={}", path.display())));
        Some(Self::new("memcached's proxy", processes, Some(files)))
    }

    /// `settings` are lines for its pool.
    pub fn twemproxy(mut processes: Vec<Program>, settings: &str) -> Self {
        let (front, files) = twemproxy(processes.iter().map(|server| server.address), settings);
        processes.push(front);
        Self::new("twemproxy", processes, Some(files))
    }
}

/// The nodes, for a router's command line.
pub fn node_list(nodes: &[Program]) -> String {
    nodes.iter().enumerate().map(|(n, node)| format!("n{n}={} ", node.address)).collect()
}

/// `settings` are lines for its pool.
pub fn twemproxy(servers: impl Iterator<Item = SocketAddr>, settings: &str) -> (Program, TempDir) {
    let (address, stats) = (free_address(), free_address());
    let servers = String::from_iter(servers.map(|server| format!("   - {server}:1\n")));
    let config = format!(
        "pool:\n  listen: {address}\n  hash: murmur\n  distribution: ketama\n{settings}  servers:\n{servers}"
    );
    configured("nutcracker", &format!("-a {} -s {} -c", stats.ip(), stats.port()), &config, address)
}

/// A new etcd on `cores`, and its folder.
pub fn etcd(cores: &str) -> (Program, TempDir) {
    let (files, address, peers) =
        (TempDir::new().unwrap(), free_address(), format!("http://{}", free_address()));
    let flags = format!(
        "--listen-client-urls http://{address} --advertise-client-urls http://{address} \
        --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
    );
    (Program::serve_at(pinned(cores, "etcd", &flags).current_dir(&files), address), files)
}

pub fn redis(more: &[&str]) -> Program {
    redis_at(free_address(), more)
}

pub fn redis_at(address: SocketAddr, more: &[&str]) -> Program {
    let flags = format!("--bind {} --port {} --protected-mode no", address.ip(), address.port());
    Program::serve_at(
        pinned(SERVER_CORE, "redis-server", &flags).args(["--save", ""]).args(more),
        address,
    )
}

/// Starts a program whose last argument is a config file.
fn configured(program: &str, flags: &str, config: &str, address: SocketAddr) -> (Program, TempDir) {
    let files = TempDir::new().unwrap();
    let path = files.path().join("config");
    std::fs::write(&path, config).unwrap();
    (
        Program::serve_at(
            pinned(SERVER_CORE, program, flags).arg(path).current_dir(&files),
            address,
        ),
        files,
    )
}

pub fn memcached(flags: &str) -> Program {
    let address = free_address();
    let flags = format!("-u nobody -t 1 -l {} -p {} {flags}", address.ip(), address.port());
    Program::serve_at(&mut pinned(SERVER_CORE, "memcached", &flags), address)
}

/// Stores every key. A full memcached refuses a few while its LRU thread lags, so those are sent again.
pub fn fill_memcached(
    client: &mut Client,
    keys: impl Iterator<Item = String>,
    size: usize,
    expiry: u32,
) {
    let (value, mut keys) = ("x".repeat(size), keys.peekable());
    while keys.peek().is_some() {
        let mut left = Vec::from_iter(keys.by_ref().take((1 << 22) / (size + 8000)));
        eventually("every value is stored", || {
            let mut requests = Vec::new();
            for key in &left {
                write!(requests, "set {key} 0 {expiry} {size}\r\n{value}\r\n").unwrap();
            }
            client.send_raw(requests).unwrap();
            let mut replies = client.stream().unwrap().lines().map(Result::unwrap);
            left.retain(|_| match replies.next().unwrap().as_str() {
                "STORED" => false,
                "SERVER_ERROR out of memory storing object" => true,
                other => panic!("a set got {other:?}"),
            });
            left.is_empty()
        });
    }
}

pub fn serve_constant(address: SocketAddr, size: usize) {
    let value: &'static str = "x".repeat(size).leak();
    let app = move || {
        App::new().default_service(web::to(move || async move { HttpResponse::Ok().body(value) }))
    };
    actix_web::rt::System::new()
        .block_on(async { HttpServer::new(app).workers(1).bind(address)?.run().await })
        .unwrap();
}
