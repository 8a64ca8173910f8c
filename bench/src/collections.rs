//! The memory of collections beside Redis's, the time to build one, and the pauses that the largest cause.

use crate::exchanges::OnMembers;
use crate::load::move_to_load_core;
use crate::servers::{SERVER_CORE, Stack, ours, redis};
use crate::{heading, median};
use ringcache_tests::{Program, Redis, Signal};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

const KINDS: [(&str, OnMembers); 3] = [
    ("hash", OnMembers::HashSet),
    ("set", OnMembers::SetAdd),
    ("sorted set", OnMembers::SortedSetAdd),
];
/// The value of each field of a hash.
const VALUE: &str = "1700000000";
const NODE_FLAGS: &str = "--capacity 1GiB";
const ROUTER_FLAGS: &str = "--redis-port 0 --timeout 10s --keep-running";

pub fn run() {
    move_to_load_core();
    memory();
    building();
    pauses();
}

/// Sends `requests` in pipelines of 1,000. Returns how many have succeeded before the first error.
fn send(client: &mut Redis, requests: impl Iterator<Item = String>) -> usize {
    let (mut requests, mut succeeded) = (requests.peekable(), 0);
    while requests.peek().is_some() {
        let pipeline = Vec::from_iter(requests.by_ref().take(1000));
        client.0.send_raw(pipeline.concat()).unwrap();
        let replies =
            Vec::from_iter(pipeline.iter().map(|_| client.receive().unwrap().to_string()));
        succeeded += replies.iter().take_while(|reply| reply.starts_with(':')).count();
        if replies.iter().any(|reply| reply.starts_with('-')) {
            break;
        }
    }
    succeeded
}

/// Two million members, in collections that grow side by side.
fn memory() {
    const MEMBERS: usize = 2_000_000;
    heading("resident bytes for each member | ringcache | Redis | ratio");
    for ((name, kind), size) in KINDS.into_iter().flat_map(|kind| [(kind, 10), (kind, 100_000)]) {
        let measure = |server: &Program, mut client: Redis| {
            let (before, keys) = (server.resident(), MEMBERS / size);
            let add = |n: usize| {
                let first = n / keys * 10;
                kind.adding(&format!("{:016}", n % keys), first..first + 10, VALUE)
            };
            assert_eq!(send(&mut client, (0..MEMBERS / 10).map(add)), MEMBERS / 10);
            // Both give memory back in the background.
            std::thread::sleep(Duration::from_millis(500));
            (server.resident() - before) as f64 / MEMBERS as f64
        };
        let (stack, peer) = (Stack::cluster(SERVER_CORE, 1, NODE_FLAGS, ROUTER_FLAGS), redis(&[]));
        let ours = measure(&stack.processes[0], stack.front().redis());
        let theirs = measure(&peer, Redis::new(peer.address));
        println!("| {name} of {size} | {ours:.1} | {theirs:.1} | {:.2} |", ours / theirs);
    }
}

/// One member a command, from one pipelining client.
fn building() {
    const SIZES: [usize; 3] = [5000, 50_000, 500_000];
    heading("server CPU µs for each member, to build one of | 5,000 | 50,000 | 500,000");
    let stack = Stack::cluster(SERVER_CORE, 1, NODE_FLAGS, ROUTER_FLAGS);
    let mut client = stack.front().redis();
    for (name, kind) in KINDS {
        let mut build = |size: usize| {
            let before = stack.cpu_time();
            assert_eq!(
                send(&mut client, (0..size).map(|n| kind.adding("k", n..n + 1, VALUE))),
                size
            );
            let time = stack.cpu_time() - before;
            assert_eq!(client.call("DEL k"), ":1");
            time / size as f64
        };
        let rounds = [(); 3].map(|()| SIZES.map(&mut build));
        let [a, b, c] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
        println!("| {name} | {a:.2} | {b:.2} | {c:.2} |");
    }
}

/// The longest that a reader of each of `nodes` waits during `action`, in milliseconds.
fn longest_wait(nodes: &[&Program], action: impl FnOnce()) -> f64 {
    let is_over = AtomicBool::new(false);
    let watch = |address| {
        let (mut client, mut longest) = (ringcache_tests::Client::new(address), Duration::ZERO);
        while !is_over.load(Relaxed) {
            let began = Instant::now();
            client.get("/cache/other");
            longest = longest.max(began.elapsed());
            std::thread::sleep(Duration::from_micros(200));
        }
        longest.as_secs_f64() * 1000.0
    };
    std::thread::scope(|scope| {
        let addresses = nodes.iter().map(|node| node.address);
        let watchers = Vec::from_iter(addresses.map(|address| scope.spawn(move || watch(address))));
        action();
        is_over.store(true, Relaxed);
        watchers.into_iter().map(|watcher| watcher.join().unwrap()).fold(0.0, f64::max)
    })
}

/// With a collection that has reached the default `--max-value`.
fn pauses() {
    heading(
        "longest wait of another client, ms | members | building it | moving it | \
        reading all of it | deleting it | saving it, and exiting",
    );
    for (name, kind) in KINDS {
        let files = tempfile::tempdir().unwrap();
        let flags = format!("{NODE_FLAGS} --state-file {}/state", files.path().display());
        let (stack, mut second) = (
            Stack::cluster(SERVER_CORE, 1, NODE_FLAGS, ROUTER_FLAGS),
            ours(SERVER_CORE, "node", &flags),
        );
        let (first, mut client, mut http) =
            (&stack.processes[0], stack.front().redis(), stack.front().client());
        let mut members = 0;
        let building = longest_wait(&[first], || {
            // One at a time, since a pipeline would itself keep the node busy.
            let adds = (0..).step_by(100).map(|n| kind.adding("k", n..n + 100, VALUE));
            members = 100
                * adds.take_while(|add| send(&mut client, [add.clone()].into_iter()) == 1).count();
        });
        let moving = longest_wait(&[first, &second], || {
            http.post(
                "/admin/nodes",
                serde_json::json!({"name": "b", "address": second.address}).to_string(),
            );
            http.until_state("b", "up");
            http.delete("/admin/nodes/n0");
            ringcache_tests::eventually("it has moved", || http.states().len() == 1);
        });
        let mut wait_during = |request: String, succeeds: fn(&ringcache_tests::Reply) -> bool| {
            longest_wait(&[&second], || {
                client.0.send_raw(request).unwrap();
                assert!(succeeds(&client.receive().unwrap()));
            })
        };
        let read_all = match kind {
            OnMembers::HashSet => "HGETALL k\r\n",
            OnMembers::SetAdd => "SMEMBERS k\r\n",
            _ => "ZRANGE k 0 -1\r\n",
        };
        let reading = wait_during(read_all.into(), |reply| !reply.items().is_empty());
        wait_during("COPY k kept\r\n".into(), |reply| reply.to_string() == ":1");
        let deleting = wait_during("DEL k\r\n".into(), |reply| reply.to_string() == ":1");
        let stopped = Instant::now();
        second.signal(Signal::SIGTERM);
        assert_eq!(second.exit().0, 0);
        let saving = stopped.elapsed().as_secs_f64() * 1000.0;
        println!(
            "| {name} | {members} | {building:.1} | {moving:.0} | {reading:.0} | {deleting:.1} | {saving:.0} |"
        );
    }
}
