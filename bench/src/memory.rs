//! Resident memory, beside memcached's.

use crate::servers::{SERVER_CORE, Stack, fill_memcached, memcached};
use crate::{heading, mebibytes};
use std::io::BufRead;
use std::time::Duration;

const CAPACITY: usize = 64 << 20;

/// 16-byte keys, enough to write five times the capacity.
fn keys(size: usize, round: usize) -> impl Iterator<Item = String> {
    (0..5 * CAPACITY / (16 + size)).map(move |n| format!("{round:02}{n:014}"))
}

/// Returns the node's resident bytes and items, after a moment in which to give memory back.
fn overfill(stack: &Stack, size: usize, round: usize, expiry: u32) -> (u64, u64) {
    let mut client = stack.front().memcached().0;
    fill_memcached(&mut client, keys(size, round), size, expiry);
    std::thread::sleep(Duration::from_millis(300));
    (stack.processes[0].resident(), stack.processes[0].client().stat("items"))
}

pub fn run() {
    let node = |flags: &str| {
        Stack::cluster(
            SERVER_CORE,
            1,
            &format!("--capacity {CAPACITY} {flags}"),
            "--memcached-port 0",
        )
    };
    heading(
        "value size | ringcache, resident bytes per item | memcached | items per byte, ringcache ÷ memcached",
    );
    for (expiry, size) in
        [0, 3600].into_iter().flat_map(|expiry| [32, 200, 1000].map(|size| (expiry, size)))
    {
        let (resident, items) = overfill(&node(""), size, 0, expiry);
        let peer = memcached("-m 64");
        let mut client = peer.client();
        fill_memcached(&mut client, keys(size, 0), size, expiry);
        client.send_raw("stats\r\n").unwrap();
        let mut stats = client.stream().unwrap().lines();
        let theirs: f64 = stats
            .find_map(|line| line.unwrap().strip_prefix("STAT curr_items ")?.parse().ok())
            .unwrap();
        let (ours, theirs) = (resident as f64 / items as f64, peer.resident() as f64 / theirs);
        let with = if expiry > 0 { ", with a TTL" } else { "" };
        println!("| {size}{with} | {ours:.1} | {theirs:.1} | {:.2} |", theirs / ours);
    }
    heading("one node of 64 MiB with 4 threads, after 320 MiB more of | resident MiB");
    let stack = node("--threads 4");
    for (round, size) in [32, 1 << 20, 10_000, 200].into_iter().enumerate() {
        println!("| {size}-byte values | {:.1} |", mebibytes(overfill(&stack, size, round, 0).0));
    }
}
