//! The time to move a million keys, and what it costs clients.

use crate::load::{Load, READS, move_to_load_core};
use crate::servers::{SERVER_CORE, Stack, ours};
use crate::{heading, mebibytes, median};
use std::time::{Duration, Instant};

/// A third of these are on the node that is drained.
const KEYS: usize = 3_000_000;

/// What else happens during the drain.
#[derive(Clone, Copy, PartialEq)]
enum Meanwhile {
    Nothing,
    AFewReads,
    AnIdleRouter,
    FullLoad,
}

pub fn run() {
    move_to_load_core();
    heading(
        "draining one of three nodes | keys moved | seconds | reads a second, before | during | share kept | router MiB, before | most",
    );
    drain("idle", Meanwhile::Nothing);
    drain("under 100 reads a second", Meanwhile::AFewReads);
    drain("beside a second, idle router", Meanwhile::AnIdleRouter);
    drain("under full load", Meanwhile::FullLoad);
}

fn drain(name: &str, meanwhile: Meanwhile) {
    let stack = Stack::cluster(SERVER_CORE, 3, "--capacity 1GiB", "").filled(KEYS, 100);
    let (router, mut client) = (stack.front(), stack.front().client());
    let _second_router = (meanwhile == Meanwhile::AnIdleRouter).then(|| {
        let nodes = stack.processes[..3].iter().enumerate();
        let list = String::from_iter(nodes.map(|(n, node)| format!("n{n}={} ", node.address)));
        ours(SERVER_CORE, "router", &list)
    });
    let rate = || Load { keys: KEYS, ..READS }.on(&stack, 1).per_second;
    let before = median((0..5).map(|_| rate()));
    let (resident, started, mut most, mut rates) =
        (router.resident(), Instant::now(), 0, Vec::new());
    assert_eq!(client.delete("/admin/nodes/n0").status, 202);
    while client.states().contains_key("n0") {
        assert!(started.elapsed() < Duration::from_secs(600), "the drain does not end");
        match meanwhile {
            Meanwhile::FullLoad => rates.push(rate()),
            Meanwhile::AFewReads => (0..5).for_each(|_| {
                assert!(client.value(&format!("key-{}", fastrand::usize(..KEYS))).is_some());
                std::thread::sleep(Duration::from_millis(10));
            }),
            _ => std::thread::sleep(Duration::from_millis(50)),
        }
        most = most.max(router.resident());
    }
    let (seconds, moved) = (started.elapsed().as_secs_f64(), client.metric("moved_entries_total"));
    assert_eq!(client.stat("items"), KEYS as u64);
    let traffic = match (meanwhile == Meanwhile::FullLoad).then(|| median(rates)) {
        Some(during) => format!("{before:.0} | {during:.0} | {:.0}%", 100.0 * during / before),
        None => " | | ".into(),
    };
    println!(
        "| {name} | {moved} | {seconds:.1} | {traffic} | {:.0} | {:.0} |",
        mebibytes(resident),
        mebibytes(most)
    );
}
