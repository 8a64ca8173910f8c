//! Machines that are suspended, and wall clocks that disagree.

use crate::setup::{Etcd, Files, NODE, ROUTER, named, node, server};
use ringcache_tests::{Program, Relay, Signal, eventually};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::{Duration, Instant};

/// Runs programs with `clocks.c` preloaded.
struct Machine(Files);

impl Machine {
    fn new() -> Self {
        let files = Files::new();
        let source = files.write("clocks.c", include_str!("clocks.c"));
        let arguments = ["-shared", "-fPIC", "-o", &files.path("clocks.so"), &source];
        assert!(Command::new("cc").args(arguments).status().unwrap().success());
        files.write("suspended", [0; 8]);
        Self(files)
    }

    fn serve(&self, program: &str, flags: &str, wall_ahead_seconds: u32) -> Program {
        let mut command = server(program, flags);
        command
            .env("LD_PRELOAD", self.0.path("clocks.so"))
            .env("SUSPENDED", self.0.path("suspended"));
        Program::serve(command.env("WALL_AHEAD", wall_ahead_seconds.to_string()))
    }

    /// Sleeps once, for as long as `meanwhile` takes.
    fn suspend(&self, programs: &[&Program], meanwhile: impl FnOnce()) {
        programs.iter().for_each(|program| program.signal(Signal::SIGSTOP));
        let began = Instant::now();
        meanwhile();
        let file = std::fs::File::options().write(true).open(self.0.path("suspended")).unwrap();
        file.write_all_at(&(began.elapsed().as_nanos() as i64).to_ne_bytes(), 0).unwrap();
        programs.iter().for_each(|program| program.signal(Signal::SIGCONT));
    }
}

#[test]
fn a_ttl_runs_on_in_a_suspend() {
    let machine = Machine::new();
    let node = machine.serve(NODE, "", 0);
    node.client().set("k?ttl=1s", "v");
    let stored = Instant::now();
    machine.suspend(&[&node], || {
        eventually("it is over", || stored.elapsed() > Duration::from_secs(1))
    });
    assert_eq!(node.client().value("k"), None);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_router_that_was_suspended_with_a_node_does_not_serve_its_old_value() {
    let (etcd, machine) = (Etcd::start(), Machine::new());
    let nodes = [machine.serve(NODE, "", 0), node(""), node("")];
    let [a, b, c] = nodes.each_ref().map(|node| node.address);
    let [to_a, to_b, to_c, to_etcd] = [a, b, c, etcd.program.address].map(Relay::to);
    let writer = etcd.router(&named([to_a.address, b, c]));
    let flags = format!("--etcd {} {}", to_etcd.address, named([a, to_b.address, to_c.address]));
    let sleeper = machine.serve(ROUTER, &flags, 0);
    let (mut client, key) = (sleeper.client(), writer.client().key_on(&["a"]));
    client.set(&key, "old");
    // Its network is slow to come back.
    machine.suspend(&[&sleeper, &nodes[0]], || {
        [&to_a, &to_b, &to_c, &to_etcd].into_iter().for_each(Relay::cut);
        writer.client().set(&key, "new");
    });
    client.get(&format!("/cache/{key}")).assert_refused(503, "etcd");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_fast_clock_does_not_give_a_key_one_tag_twice() {
    let (etcd, machine) = (Etcd::start(), Machine::new());
    let mut nodes = [machine.serve(NODE, "", 60), node(""), node("")];
    let first = etcd.router(&named(nodes.iter().map(|node| node.address)));
    let (mut client, key) = (first.client(), first.client().key_on(&["b"]));
    // The first router has seen the fast clock, and so will the second when it probes.
    let on_fast_node = client.key_on(&["a"]);
    client.set(&on_fast_node, "v");
    let second = etcd.router("");
    second.client().until_synced();
    let path = format!("/cache/{key}");
    let old_tag = client.post(&path, "old").header("etag").to_owned();
    nodes[1].kill();
    assert_ne!(second.client().post(&path, "new").header("etag"), old_tag);
}
