//! The time to move a million keys, and what it costs clients.

use crate::load::{Load, READS, move_to_load_core};
use crate::servers::{SERVER_CORE, Stack};
use crate::{heading, mebibytes, median};
use std::time::{Duration, Instant};

/// A third of these are on the node that is drained.
const KEYS: usize = 3_000_000;

pub fn run() {
    move_to_load_core();
    heading(
        "draining one of three nodes | keys moved | seconds | reads a second, before | during | share kept | router MiB, before | most",
    );
    for is_loaded in [false, true] {
        let stack = Stack::cluster(SERVER_CORE, 3, "--capacity 1GiB", "").filled(KEYS, 100);
        let (router, mut client) = (stack.front(), stack.front().client());
        let rate = || Load { keys: KEYS, ..READS }.on(&stack, 1).per_second;
        let before = median((0..5).map(|_| rate()));
        let (resident, started, mut most, mut rates) =
            (router.resident(), Instant::now(), 0, Vec::new());
        assert_eq!(client.delete("/admin/nodes/n0").status, 202);
        while client.states().contains_key("n0") {
            assert!(started.elapsed() < Duration::from_secs(600), "the drain does not end");
            if is_loaded {
                rates.push(rate())
            } else {
                std::thread::sleep(Duration::from_millis(50))
            }
            most = most.max(router.resident());
        }
        let (seconds, moved) =
            (started.elapsed().as_secs_f64(), client.metric("moved_entries_total"));
        assert_eq!(client.stat("items"), KEYS as u64);
        let (name, traffic) = match is_loaded.then(|| median(rates)) {
            Some(during) => (
                "under full load",
                format!("{before:.0} | {during:.0} | {:.0}%", 100.0 * during / before),
            ),
            None => ("idle", " | | ".into()),
        };
        println!(
            "| {name} | {moved} | {seconds:.1} | {traffic} | {:.0} | {:.0} |",
            mebibytes(resident),
            mebibytes(most)
        );
    }
}
