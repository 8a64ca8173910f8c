//! The time to save 1 GiB of entries and to load them, beside Redis.

use crate::servers::{SERVER_CORE, Stack, ours, redis};
use crate::{heading, mebibytes};
use ringcache_tests::{Program, Redis, Signal, eventually};
use std::time::Instant;

/// 16-byte keys and 200-byte values.
const ENTRIES: usize = (1 << 30) / 216;
/// Just enough for them, at 248 bytes each.
const CAPACITY: &str = "1200MiB";

/// The values are random, as those of a cache that compresses them are.
fn fill(mut client: Redis) {
    let mut random = fastrand::Rng::with_seed(1);
    for start in (0..ENTRIES).step_by(500) {
        let pair = |n| {
            [
                format!("{n:016}"),
                std::iter::repeat_with(|| random.alphanumeric()).take(200).collect(),
            ]
        };
        let pairs = (start..ENTRIES.min(start + 500)).flat_map(pair);
        assert_eq!(
            client.command(&Vec::from_iter(["MSET".into()].into_iter().chain(pairs))).to_string(),
            "+OK"
        );
    }
}

/// Stops `server`, and has `start` start another and wait until it serves all the entries.
fn measure(name: &str, server: &mut Program, start: impl FnOnce() -> Program) {
    let (before, stopped) = (server.peak_resident(), Instant::now());
    server.signal(Signal::SIGTERM);
    assert_eq!(server.exit().0, 0);
    let (saving, started) = (stopped.elapsed(), Instant::now());
    let next = start();
    let (saving, loading, peak) =
        (saving.as_secs_f64(), started.elapsed().as_secs_f64(), next.peak_resident());
    println!(
        "| {name} | {saving:.1} | {loading:.1} | {:.0} | {:.0} |",
        mebibytes(before),
        mebibytes(peak)
    );
}

pub fn run() {
    let files = tempfile::tempdir().unwrap();
    let folder = files.path().to_str().unwrap();
    heading("seconds | to save and exit | to load | resident MiB before | the most while loading");

    let flags = format!("--capacity {CAPACITY} --state-file {folder}/state");
    let mut stack = Stack::cluster(SERVER_CORE, 1, &flags, "--redis-port 0 --keep-running");
    fill(stack.front().redis());
    measure("ringcache", &mut stack.processes[0], || {
        let node = ours(SERVER_CORE, "node", &flags);
        assert_eq!(node.client().stat("items"), ENTRIES as u64);
        node
    });
    drop(stack);

    for compression in ["yes", "no"] {
        let flags = [
            "--dir",
            folder,
            "--dbfilename",
            compression,
            "--save",
            "86400 1",
            "--rdbcompression",
            compression,
        ];
        let mut server = redis(&flags);
        fill(Redis::new(server.address));
        measure(&format!("Redis, `rdbcompression {compression}`"), &mut server, || {
            let server = redis(&flags);
            let mut client = Redis::new(server.address);
            eventually("it has loaded", || client.call("DBSIZE") == format!(":{ENTRIES}"));
            server
        });
    }
}
