//! The contenders, each filled with `key-0` to `key-19999` and checked.

use actix_web::{App, HttpResponse, HttpServer, web};
use ringcache_tests::{Client, Program, free_address, own_ip};
use std::io::{BufRead, Write};
use std::net::SocketAddr;
use std::process::Command;
use tempfile::TempDir;

pub const KEYS: usize = 20_000;
/// Servers run on this core, and the load on the other.
pub const SERVER_CORE: &str = "0";
pub const LOAD_CORE: &str = "1";

/// A command on `cores`. Ours are found beside this program.
pub fn pinned(cores: &str, program: &str, arguments: &str) -> Command {
    let mut command = Command::new("taskset");
    command.args(["-c", cores]);
    match program.starts_with("ringcache") {
        true => command.arg(std::env::current_exe().unwrap().with_file_name(program)),
        false => command.arg(program),
    };
    command.args(arguments.split_whitespace());
    command
}

/// Starts `ringcache-node` or `ringcache-router`, by default with one thread on a free port.
pub fn ours(cores: &str, program: &str, flags: &str) -> Program {
    let mut command = pinned(cores, &format!("ringcache-{program}"), flags);
    Program::serve(
        command
            .env("RINGCACHE_BIND", own_ip().to_string())
            .envs([("RINGCACHE_PORT", "0"), ("RINGCACHE_THREADS", "1")]),
    )
}

/// Some processes, of which the last takes the requests.
pub struct Stack {
    pub name: &'static str,
    pub processes: Vec<Program>,
    /// The path before a key, and what follows the key, for a read and for a write.
    pub paths: [(&'static str, &'static str); 2],
    _files: Option<TempDir>,
}

impl Stack {
    fn new(name: &'static str, processes: Vec<Program>, files: Option<TempDir>) -> Self {
        Self { name, processes, paths: [("/cache/", ""); 2], _files: files }
    }

    pub fn front(&self) -> &Program {
        self.processes.last().unwrap()
    }

    /// The CPU time of all its threads so far, in microseconds.
    pub fn cpu_time(&self) -> f64 {
        let threads = self
            .processes
            .iter()
            .flat_map(|process| std::fs::read_dir(format!("/proc/{}/task", process.id())).unwrap());
        let stats = threads.filter_map(|thread| {
            std::fs::read_to_string(thread.ok()?.path().join("schedstat")).ok()
        });
        stats.map(|stat| stat.split(' ').next().unwrap().parse::<f64>().unwrap() / 1000.0).sum()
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
        let mut processes: Vec<_> = (0..nodes).map(|_| ours(cores, "node", node_flags)).collect();
        let list: String = processes
            .iter()
            .enumerate()
            .map(|(n, node)| format!("n{n}={} ", node.address))
            .collect();
        processes.push(ours(cores, "router", &(list + router_flags)));
        Self::new("ringcache", processes, None)
    }

    pub fn filled(self, keys: usize, size: usize) -> Self {
        let mut client = self.front().client();
        (0..keys)
            .step_by(1000)
            .for_each(|start| client.fill(start..keys.min(start + 1000), |_| "x".repeat(size)));
        self.checked(size)
    }

    pub fn ringcache(size: usize) -> Self {
        Self::cluster(SERVER_CORE, 3, "--capacity 1GiB", "").filled(KEYS, size)
    }

    pub fn constant(size: usize) -> Self {
        let address = free_address();
        let server = Program::serve_at(
            &mut pinned(SERVER_CORE, "ringcache-bench", &format!("constant {address} {size}")),
            address,
        );
        Self::new("actix-web alone", vec![server], None).checked(size)
    }

    pub fn webdis(size: usize) -> Self {
        let (redis, http) = (free_address(), free_address());
        let flags = format!("--bind {} --port {} --protected-mode no", redis.ip(), redis.port());
        let store = Program::serve_at(
            pinned(SERVER_CORE, "redis-server", &flags).args(["--save", ""]),
            redis,
        );
        let config = serde_json::json!({
            "redis_host": redis.ip(), "redis_port": redis.port(), "http_host": http.ip(), "http_port": http.port(),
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
            fill_memcached(&mut server.client(), (0..KEYS).map(|n| format!("key-{n}")), size)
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

    /// It speaks memcached's protocol, not HTTP.
    pub fn twemproxy(size: usize) -> Self {
        let (mut processes, address, stats) =
            (Vec::from_iter((0..3).map(|_| memcached("-m 1024"))), free_address(), free_address());
        let servers: String =
            processes.iter().map(|server| format!("   - {}:1\n", server.address)).collect();
        let config = format!(
            "pool:\n  listen: {address}\n  hash: murmur\n  distribution: ketama\n  servers:\n{servers}"
        );
        let (front, files) = configured(
            "nutcracker",
            &format!("-a {} -s {} -c", stats.ip(), stats.port()),
            &config,
            address,
        );
        fill_memcached(&mut front.client(), (0..KEYS).map(|n| format!("key-{n}")), size);
        processes.push(front);
        Self::new("twemproxy", processes, Some(files))
    }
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

pub fn fill_memcached(client: &mut Client, keys: impl Iterator<Item = String>, size: usize) {
    let (value, mut keys) = ("x".repeat(size), keys.peekable());
    while keys.peek().is_some() {
        let mut requests = Vec::new();
        let count = keys
            .by_ref()
            .take(500)
            .map(|key| write!(requests, "set {key} 0 0 {size}\r\n{value}\r\n").unwrap())
            .count();
        client.send_raw(requests).unwrap();
        client
            .stream()
            .unwrap()
            .lines()
            .take(count)
            .for_each(|line| assert_eq!(line.unwrap(), "STORED"));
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
