//! Rolls live clusters from each release to this build.

use crate::load::Load;
use crate::release::{Release, VERSION_0_1, VERSION_0_2};
use crate::setup::{Etcd, Files, NAMES, ROUTER, named, node, node_in_place_of, number, server};
use ringcache_tests::{Client, Program, Signal, eventually};
use serde_json::{Value, json};

const KEYS: usize = 2000;
/// The releases are built without optimisation.
const PATIENCE: &str = "--timeout 5s";

#[derive(Clone, Copy, PartialEq)]
enum First {
    Nodes,
    Routers,
}

/// How a cluster is run.
#[derive(Clone, Copy)]
struct Setup {
    release: &'static Release,
    copies: u32,
    has_state_files: bool,
    is_strict: bool,
}

/// Version 0.1 has neither state files nor `--strict`.
const SETUPS: [Setup; 5] = [
    Setup { release: &VERSION_0_1, copies: 1, has_state_files: false, is_strict: false },
    Setup { release: &VERSION_0_1, copies: 2, has_state_files: false, is_strict: false },
    Setup { release: &VERSION_0_2, copies: 1, has_state_files: true, is_strict: false },
    Setup { release: &VERSION_0_2, copies: 1, has_state_files: true, is_strict: true },
    Setup { release: &VERSION_0_2, copies: 2, has_state_files: false, is_strict: true },
];

impl Setup {
    fn node_flags(&self, files: &Files, name: &str) -> String {
        let flag = self.has_state_files.then(|| format!("--state-file {}", files.path(name)));
        flag.unwrap_or_default()
    }
}

struct Fleet {
    setup: Setup,
    nodes: Vec<Program>,
    routers: Vec<Program>,
    flags: String,
    files: Files,
    /// Each key's value, tag and TTL, as last read.
    entries: Vec<Value>,
}

impl Fleet {
    fn released(setup: Setup, etcd: Option<&Etcd>) -> Self {
        let (files, Setup { release, copies, .. }) = (Files::new(), setup);
        let start = |program: &str, flags: &str| Program::serve(&mut server(program, flags));
        let old_node = |name: &&str| start(&release.node(), &setup.node_flags(&files, name));
        let nodes = Vec::from_iter(NAMES[..3].iter().map(old_node));
        let shared =
            etcd.map(|etcd| format!("--etcd {}", etcd.program.address)).unwrap_or_default();
        let flags = format!(
            "{} --copies {copies} {PATIENCE} {shared} {}",
            named(nodes.iter().map(|node| node.address)),
            if setup.is_strict { "--strict" } else { "" }
        );
        let count = if etcd.is_some() { 2 } else { 1 };
        let routers = (0..count).map(|_| start(&release.router(), &flags)).collect();
        let mut fleet = Self { setup, nodes, routers, flags, files, entries: Vec::new() };
        fleet.write(0..KEYS, "first");
        fleet
    }

    fn client(&self) -> Client {
        self.routers[0].client()
    }

    fn read(&self) -> Vec<Value> {
        self.client().batch((0..KEYS).map(|n| json!({"op": "get", "key": number(n)})))
    }

    /// Every other key gets a TTL.
    fn write(&mut self, keys: impl Iterator<Item = usize>, value: &str) {
        let set = |n: usize| json!({"op": "set", "key": number(n), "value": value, "ttl": n.is_multiple_of(2).then_some("1h")});
        self.client().batch(keys.map(set));
        self.entries = self.read();
        assert!(self.entries.iter().all(|entry| entry["status"] == 200));
    }

    /// Checks that nothing was lost, and then overwrites some keys for the next step to keep.
    fn check_and_write(&mut self, step: &str) {
        for (before, now) in self.entries.iter().zip(self.read()) {
            assert_eq!(
                (&now["value"], &now["etag"]),
                (&before["value"], &before["etag"]),
                "{step}"
            );
            let (left, had) = (now["ttl"].as_u64(), before["ttl"].as_u64());
            assert!(
                left <= had.map(|had| had + 1) && left >= had.map(|had| had - 120),
                "{step}: {now}"
            );
        }
        self.write((0..KEYS).step_by(7), step);
    }

    fn until_whole(&self) {
        for router in &self.routers {
            NAMES[..3].iter().for_each(|name| router.client().until_state(name, "up"));
            router.client().until_synced();
        }
    }

    fn upgrade_node(&mut self, at: usize) {
        let (name, address, mut client) = (NAMES[at], self.nodes[at].address, self.client());
        let load = Load::on(&Vec::from_iter(self.routers.iter().map(|router| router.address)));
        let is_drained = self.setup.copies == 1 && !self.setup.has_state_files;
        if is_drained {
            assert_eq!(client.delete(&format!("/admin/nodes/{name}")).status, 202);
            self.routers.iter().for_each(|router| router.client().until_state(name, ""));
        }
        let restarts =
            |router: &Program| router.log().matches(&format!("node {name} restarted")).count();
        let before = Vec::from_iter(self.routers.iter().map(restarts));
        self.nodes[at].signal(Signal::SIGTERM);
        self.nodes[at].exit();
        self.nodes[at] =
            node_in_place_of(&self.nodes[at], &self.setup.node_flags(&self.files, name));
        if is_drained {
            let body = json!({"name": name, "address": address}).to_string();
            assert_eq!(client.post("/admin/nodes", body).status, 202);
        } else {
            // A router of version 0.1 says `synced` before it has noticed.
            eventually("all have seen it", || {
                self.routers.iter().zip(&before).all(|(router, &count)| restarts(router) > count)
            });
        }
        self.until_whole();
        let mut findings = load.finish();
        if self.setup.copies == 1 && !is_drained {
            // The load's own keys miss while their only node is away.
            findings.lost.clear();
        }
        assert_eq!(findings, Default::default());
        self.check_and_write(&format!("node {name}"));
    }

    fn upgrade_router(&mut self, at: usize) {
        let other = self.routers.iter().enumerate().find(|&(other, _)| other != at);
        let load = other.map(|(_, router)| Load::on(&[router.address]));
        self.routers[at].signal(Signal::SIGTERM);
        self.routers[at].exit();
        self.routers[at] = Program::serve(&mut server(ROUTER, &self.flags));
        self.until_whole();
        assert_eq!(load.map(Load::finish).unwrap_or_default(), Default::default());
        self.check_and_write(&format!("router {at}"));
    }
}

fn roll(first: First, has_etcd: bool) {
    for setup in SETUPS {
        let etcd = has_etcd.then(Etcd::start);
        let mut fleet = Fleet::released(setup, etcd.as_ref());
        if first == First::Nodes {
            (0..3).for_each(|at| fleet.upgrade_node(at));
        }
        (0..fleet.routers.len()).for_each(|at| fleet.upgrade_router(at));
        if first == First::Routers {
            (0..3).for_each(|at| fleet.upgrade_node(at));
        }
    }
}

#[test]
#[ignore = "builds the releases from the repository's history"]
fn alone_with_the_nodes_first() {
    roll(First::Nodes, false);
}

#[test]
#[ignore = "builds the releases from the repository's history"]
fn alone_with_the_router_first() {
    roll(First::Routers, false);
}

#[test]
#[ignore = "builds the releases from the repository's history, and needs etcd"]
fn on_etcd_with_the_nodes_first() {
    roll(First::Nodes, true);
}

#[test]
#[ignore = "builds the releases from the repository's history, and needs etcd"]
fn on_etcd_with_the_routers_first() {
    roll(First::Routers, true);
}

#[test]
#[ignore = "needs the repository's history"]
fn the_releases_example_configs_still_serve() {
    for release in [&VERSION_0_1, &VERSION_0_2] {
        let (files, nodes) = (Files::new(), [(); 3].map(|()| node("")));
        let config = files.write("ringcache.toml", release.file("docs/deploy/ringcache.toml"));
        let list = named(nodes.iter().map(|node| node.address));
        let router = Program::serve(&mut server(ROUTER, &format!("{list} --config {config}")));
        let stored = router.client().post("/groups/sessions/k", "v");
        assert!((1620..=1800).contains(&stored.header("x-cache-ttl").parse().unwrap()));
        assert_eq!((router.client().stat("items"), router.log().contains("WARN")), (2, false));
    }
}

/// The library's own tests compile and run its example. If that has to change, they must keep a
/// copy of this one.
#[test]
#[ignore = "needs the repository's history"]
fn the_library_is_tested_with_the_releases_example() {
    let current = include_str!("../../../embedded/examples/scores.rs");
    for release in [&VERSION_0_1, &VERSION_0_2] {
        assert_eq!(release.file("embedded/examples/scores.rs"), current);
    }
}
