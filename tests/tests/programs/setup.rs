//! Starts nodes, routers and whole clusters.

use ringcache_tests::{Client, Program, Relay, free_address, own_ip};
use std::net::SocketAddr;
use std::process::Command;
use tempfile::TempDir;

pub const NODE: &str = env!("CARGO_BIN_EXE_node-under-test");
pub const ROUTER: &str = env!("CARGO_BIN_EXE_router-under-test");
pub const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

/// A command that the environment of the test run has no say in.
pub fn command(program: &str, flags: &str) -> Command {
    let mut command = Command::new(program);
    command.env_clear().args(flags.split_whitespace());
    command
}

/// The same, on a free port of an address of its own unless `flags` say otherwise.
pub fn server(program: &str, flags: &str) -> Command {
    let mut command = command(program, flags);
    command
        .env("RINGCACHE_BIND", own_ip().to_string())
        .envs([("RINGCACHE_PORT", "0"), ("RINGCACHE_THREADS", "2")]);
    command
}

pub fn node(flags: &str) -> Program {
    Program::serve(&mut server(NODE, flags))
}

pub fn node_at(address: SocketAddr) -> Program {
    node(&format!("--bind {} --port {}", address.ip(), address.port()))
}

/// Starts a node where `old` was.
pub fn node_in_place_of(old: &Program, flags: &str) -> Program {
    node(&format!("--bind {} --port {} {flags}", old.address.ip(), old.address.port()))
}

pub fn router(flags: &str) -> Program {
    Program::serve(&mut server(ROUTER, flags))
}

/// `a=… b=…` for a router's command line.
pub fn named(addresses: impl IntoIterator<Item = SocketAddr>) -> String {
    NAMES.iter().zip(addresses).map(|(name, address)| format!("{name}={address} ")).collect()
}

/// A router before nodes called `a`, `b` and so on.
pub struct Cluster {
    pub router: Program,
    pub nodes: Vec<Program>,
    /// One before each node, or none.
    pub relays: Vec<Relay>,
    /// Scripts add to the router's bound.
    pub has_run_scripts: bool,
    flags: String,
}

impl Cluster {
    pub fn new(count: usize, router_flags: &str) -> Self {
        Self::of((0..count).map(|_| node("")).collect(), router_flags)
    }

    pub fn of(nodes: Vec<Program>, router_flags: &str) -> Self {
        let flags = named(nodes.iter().map(|node| node.address)) + router_flags;
        Self { router: router(&flags), nodes, relays: Vec::new(), has_run_scripts: false, flags }
    }

    pub fn relayed(count: usize, router_flags: &str) -> Self {
        let nodes: Vec<_> = (0..count).map(|_| node("")).collect();
        let relays: Vec<_> = nodes.iter().map(|node| Relay::to(node.address)).collect();
        let flags = named(relays.iter().map(|relay| relay.address)) + router_flags;
        Self { router: router(&flags), nodes, relays, has_run_scripts: false, flags }
    }

    pub fn client(&self) -> Client {
        self.router.client()
    }

    /// Another router with the same command line.
    pub fn second_router(&self) -> Program {
        router(&self.flags)
    }

    /// Checks the router's peak memory against what `docs/operations.md` says to allow.
    #[track_caller]
    pub fn assert_router_kept_its_bound(&self, max_in_flight: u64, connections: u64) {
        let (fixed, for_two_threads) = (24 << 20, 2 * (4 << 20));
        let (for_nodes, for_connections) = (self.nodes.len() as u64 * 100, connections * 40);
        let for_scripts = if self.has_run_scripts { (8 << 20) + for_two_threads } else { 0 };
        let for_router = fixed + for_two_threads + for_scripts + max_in_flight * 5 / 4;
        let bound = for_router + (for_nodes + for_connections) * 1024;
        let peak = self.router.peak_resident();
        assert!(peak <= bound, "{} MiB, of {} allowed", peak >> 20, bound >> 20);
    }

    pub fn restart_router(&mut self) {
        self.router.kill();
        self.router = self.second_router();
    }

    pub fn restart_node(&mut self, at: usize) {
        self.nodes[at].kill();
        self.nodes[at] = node_at(self.nodes[at].address);
    }

    /// Cuts the relay of a node, and waits until the node is out of the ring.
    pub fn cut(&self, at: usize) {
        let mut client = self.client();
        let before = client.metric("ejections_total");
        self.relays[at].cut();
        ringcache_tests::eventually("the node is ejected", || {
            client.metric("ejections_total") > before
        });
    }

    pub fn restore(&self, at: usize) {
        self.relays[at].restore();
        self.client().until_state(NAMES[at], "up");
    }

    pub fn ejections(&self) -> f64 {
        self.client().metric("ejections_total")
    }
}

/// Runs `check` against a node alone, and against a router.
pub fn on_node_and_router(flags: &str, check: impl Fn(&Program)) {
    check(&node(flags));
    let cluster = Cluster::new(3, flags);
    check(&cluster.router);
    assert_eq!(cluster.ejections(), 0.0);
}

/// A folder for the files of one test.
pub struct Files(TempDir);

impl Files {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    /// Returns the file's path.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    /// The paths of a new self-signed certificate for `host`, and of its key.
    pub fn certificate(&self, host: &str) -> (String, String) {
        let made = rcgen::generate_simple_self_signed([host.into()]).unwrap();
        (
            self.write(&format!("{host}.crt"), made.cert.pem()),
            self.write(&format!("{host}.key"), made.signing_key.serialize_pem()),
        )
    }
}

pub fn number(n: usize) -> String {
    n.to_string()
}

/// Asserts that `key-0` and so on all have their own number as their value.
#[track_caller]
pub fn assert_all_kept(client: &mut Client, count: usize) {
    let wrong = client
        .values(0..count)
        .into_iter()
        .enumerate()
        .filter(|(n, value)| *value != Some(number(*n)));
    assert_eq!(wrong.take(3).collect::<Vec<_>>(), []);
}

/// A real etcd.
pub struct Etcd {
    pub program: Program,
    command: Command,
    pub files: Files,
}

impl Etcd {
    pub fn start() -> Self {
        Self::with(free_address(), "http", "")
    }

    pub fn with(address: SocketAddr, scheme: &str, flags: &str) -> Self {
        let (files, mut command, peers) =
            (Files::new(), Command::new("etcd"), format!("http://{}", free_address()));
        let clients = format!(
            "--listen-client-urls {scheme}://{address} --advertise-client-urls {scheme}://{address}"
        );
        let peers = format!(
            "--listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
        );
        command.args(
            format!("--data-dir {} {clients} {peers} {flags}", files.path("data"))
                .split_whitespace(),
        );
        let program = Program::serve_at(&mut command, address);
        program.until_logged("ready to serve client requests");
        Self { program, command, files }
    }

    pub fn restart(&mut self) {
        self.program.kill();
        self.program = Program::serve_at(&mut self.command, self.program.address);
    }

    pub fn router(&self, flags: &str) -> Program {
        router(&format!("--etcd {} {flags}", self.program.address))
    }
}

pub fn three_nodes() -> ([Program; 3], String) {
    let nodes = [(); 3].map(|()| node(""));
    let list = named(nodes.iter().map(|node| node.address));
    (nodes, list)
}

/// Runs a subcommand against `router`, to its end.
pub fn subcommand(router: &Program, arguments: &str) -> (i32, Program) {
    let mut program =
        Program::spawn(&mut command(ROUTER, &format!("{arguments} --router {}", router.address)));
    (program.exit().0, program)
}
