//! Rolls live clusters from each release to this build.

use crate::load::Load;
use crate::release::{Release, VERSION_0_1, VERSION_0_2, VERSION_0_3};
use crate::setup::{Etcd, Files, NAMES, ROUTER, named, node, node_in_place_of, number, server};
use ringcache_tests::{Client, Program, Redis, Signal, eventually};
use serde_json::{Value, json};
use std::collections::BTreeMap;

const KEYS: usize = 2000;
const HASHES: usize = 60;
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
    has_hashes: bool,
}

/// Version 0.1 has neither state files nor `--strict`, and hashes came with version 0.3.
const FROM_0_1: Setup = Setup {
    release: &VERSION_0_1,
    copies: 1,
    has_state_files: false,
    is_strict: false,
    has_hashes: false,
};
const FROM_0_2: Setup = Setup { release: &VERSION_0_2, ..FROM_0_1 };
const FROM_0_3: Setup = Setup { release: &VERSION_0_3, has_hashes: true, ..FROM_0_1 };

/// A node's keys outlast its upgrade in a state file, or in their second copy, or else by a drain.
const SETUPS: [Setup; 8] = [
    FROM_0_1,
    Setup { copies: 2, ..FROM_0_1 },
    Setup { has_state_files: true, ..FROM_0_2 },
    Setup { has_state_files: true, is_strict: true, ..FROM_0_2 },
    Setup { copies: 2, is_strict: true, ..FROM_0_2 },
    FROM_0_3,
    Setup { has_state_files: true, is_strict: true, ..FROM_0_3 },
    Setup { copies: 2, is_strict: true, ..FROM_0_3 },
];

/// The fields that each hash must have. The hash at position `n` has the key `hash-n`, and expires
/// if `n` is even.
#[derive(Default)]
struct Hashes(Vec<BTreeMap<String, String>>);

impl Hashes {
    /// Adds hashes of 3 to 12 fields, and one of 2,000.
    fn add(&mut self, redis: &mut Redis, count: usize) {
        for nth in 0..count {
            let (n, size) = (self.0.len(), if nth == 0 { 2000 } else { 3 + nth % 10 });
            let fields = BTreeMap::from_iter((0..size).map(|f| (format!("f{f}"), number(n + f))));
            let pairs = String::from_iter(fields.iter().map(|(f, value)| format!(" {f} {value}")));
            assert_eq!(redis.call(&format!("HSET hash-{n}{pairs}")), format!(":{size}"));
            if n.is_multiple_of(2) {
                assert_eq!(redis.call(&format!("EXPIRE hash-{n} 3600")), ":1");
            }
            self.0.push(fields);
        }
    }

    /// In every third hash, raises a counter, adds a field named after `step`, and deletes one of
    /// the original fields while any are left.
    fn edit(&mut self, redis: &mut Redis, step: &str) {
        let added = format!("after-{}", step.replace(' ', "-"));
        for (n, fields) in self.0.iter_mut().enumerate().step_by(3) {
            let count = fields.get("count").map_or(1, |count| count.parse::<u32>().unwrap() + 1);
            let edits = format!("HINCRBY hash-{n} count 1; HSET hash-{n} {added} v");
            assert_eq!(redis.call(&edits), format!(":{count}; :1"), "{step}");
            fields.extend([("count".into(), count.to_string()), (added.clone(), "v".into())]);
            if let Some(last) = fields.last_entry().filter(|last| last.key().starts_with('f')) {
                let (field, _) = last.remove_entry();
                assert_eq!(redis.call(&format!("HDEL hash-{n} {field}")), ":1", "{step}");
            }
        }
    }

    fn assert_whole(&self, redis: &mut Redis, step: &str) {
        for (n, fields) in self.0.iter().enumerate() {
            let reply = redis.command(&["HGETALL", &format!("hash-{n}")]);
            let pairs =
                reply.items().chunks(2).map(|it| (it[0].text().into(), it[1].text().into()));
            assert_eq!(&BTreeMap::from_iter(pairs), fields, "{step}: hash-{n}");
            let ttl: i64 = redis.call(&format!("TTL hash-{n}"))[1..].parse().unwrap();
            let expected = if n.is_multiple_of(2) { 3000..=3601 } else { -1..=-1 };
            assert!(expected.contains(&ttl), "{step}: hash-{n} has a TTL of {ttl}");
        }
    }
}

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
    hashes: Hashes,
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
            "{} --copies {copies} {PATIENCE} {shared} {} {}",
            named(nodes.iter().map(|node| node.address)),
            if setup.is_strict { "--strict" } else { "" },
            if setup.has_hashes { "--redis-port 0" } else { "" }
        );
        let count = if etcd.is_some() { 2 } else { 1 };
        let routers = (0..count).map(|_| start(&release.router(), &flags)).collect();
        let (entries, hashes) = Default::default();
        let mut fleet = Self { setup, nodes, routers, flags, files, entries, hashes };
        fleet.write(0..KEYS, "first");
        if setup.has_hashes {
            fleet.hashes.add(&mut fleet.routers[0].redis(), HASHES);
        }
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
        if self.setup.has_hashes {
            // With two routers of different versions, each reads what the other has written.
            let mut clients = Vec::from_iter(self.routers.iter().map(Program::redis));
            clients.iter_mut().for_each(|redis| self.hashes.assert_whole(redis, step));
            for (at, redis) in clients.iter_mut().enumerate() {
                self.hashes.edit(redis, &format!("{step} through {at}"));
                self.hashes.add(redis, 3);
            }
            clients.iter_mut().for_each(|redis| self.hashes.assert_whole(redis, step));
        }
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
    for (release, path) in [
        (&VERSION_0_1, "docs/deploy/ringcache.toml"),
        (&VERSION_0_2, "docs/deploy/ringcache.toml"),
        (&VERSION_0_3, "deploy/ringcache.toml"),
    ] {
        let (files, nodes) = (Files::new(), [(); 3].map(|()| node("")));
        let config = files.write("ringcache.toml", release.file(path));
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
    for release in [&VERSION_0_1, &VERSION_0_2, &VERSION_0_3] {
        assert_eq!(release.file("embedded/examples/scores.rs"), current);
    }
}
