//! How long failures and recoveries take, with the default timeouts.

use crate::servers::{Stack, etcd, ours};
use crate::{heading, median};
use ringcache_tests::{Program, Relay, Signal};
use std::time::{Duration, Instant};

const BOTH: &str = "0,1";
const TRIALS: usize = 10;

fn timed(action: impl FnOnce()) -> f64 {
    let started = Instant::now();
    action();
    started.elapsed().as_secs_f64() * 1e3
}

/// Each trial has a new cluster, so that no node counts as flapping, and its own phase of the probes.
fn report<const N: usize>(names: [&str; N], trial: impl Fn(usize, &dyn Fn()) -> [f64; N]) {
    let dither = || std::thread::sleep(Duration::from_millis(fastrand::u64(..250)));
    let trials: Vec<_> = (0..TRIALS).map(|number| trial(number, &dither)).collect();
    for (at, name) in names.iter().enumerate() {
        let times = trials.iter().map(|trial| trial[at]);
        println!("| {name} | {:.0} | {:.0} |", median(times.clone()), times.fold(0.0, f64::max));
    }
}

/// Freezes `n0` and writes one of its keys, then thaws it. Returns how long each took.
fn freeze(node: &Program, router: &Program, dither: &dyn Fn()) -> [f64; 2] {
    let mut client = router.client();
    let key = client.key_on(&["n0"]);
    dither();
    node.signal(Signal::SIGSTOP);
    let write = timed(|| client.set(&key, "v"));
    dither();
    node.signal(Signal::SIGCONT);
    [write, timed(|| client.until_state("n0", "up"))]
}

pub fn run() {
    heading("milliseconds | median | longest");
    let names =
        ["a write whose node froze", "the thawed node is back", "a write whose node was killed"];
    report(names, |_, dither| {
        let mut stack = Stack::cluster(BOTH, 3, "", "");
        let [write, back] = freeze(&stack.processes[0], stack.front(), dither);
        let mut client = stack.front().client();
        let key = client.key_on(&["n1"]);
        stack.processes[1].kill();
        [write, back, timed(|| client.set(&key, "v"))]
    });
    report(["`--copies 2`: the copies of 20,000 keys are restored"], |_, _| {
        let mut stack = Stack::cluster(BOTH, 4, "", "--copies 2").filled(20_000, 100);
        let mut client = stack.front().client();
        stack.processes[0].kill();
        [timed(|| {
            stack.front().until_logged("was ejected");
            client.until_state("n0", "down");
            client.until_synced();
        })]
    });

    let (etcd, _files) = etcd(BOTH);
    let address = etcd.address;
    let names = [
        "etcd: a write whose node froze",
        "etcd: the thawed node is back",
        "etcd: a node is back after its ejecting router died",
    ];
    report(names, |trial, dither| {
        let shared = format!("--etcd {address} --cluster trial-{trial}");
        let stack = Stack::cluster(BOTH, 3, "", &shared);
        let relay = Relay::to(stack.processes[1].address);
        let mut other = ours(BOTH, "router", &format!("{shared} n1={}", relay.address));
        let [write, back] = freeze(&stack.processes[0], stack.front(), dither);
        relay.cut();
        stack.front().client().until_state("n1", "down");
        other.kill();
        [write, back, timed(|| stack.front().client().until_state("n1", "up"))]
    });
}
