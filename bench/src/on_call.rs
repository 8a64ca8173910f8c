//! The time that the subcommands `import` and `usage` take.

use crate::exchanges::Verb;
use crate::heading;
use crate::servers::{LOAD_CORE, SERVER_CORE, Stack, pinned, this_build};
use crate::wire_load::WireLoad;
use ringcache_tests::Redis;
use std::time::Instant;

const IMPORTED_KEYS: usize = 1_000_000;
const SAMPLED_KEYS: usize = 10_000_000;

pub fn run() {
    heading("subcommand | keys | seconds | its first line");
    let source = Stack::bare_redis();
    WireLoad { keys: IMPORTED_KEYS, ..WireLoad::new(Verb::RedisGet, 1, 1) }.fill(&source);
    assert_eq!(Redis::new(source.address).call("DBSIZE"), format!(":{IMPORTED_KEYS}"));
    let empty = Stack::cluster(SERVER_CORE, 3, "--capacity 1GiB", "");
    time(&format!("import redis://{}", source.address), IMPORTED_KEYS, &empty);
    assert_eq!(empty.front().client().stat("items"), IMPORTED_KEYS as u64);
    drop((source, empty));

    let full = Stack::cluster(SERVER_CORE, 3, "--capacity 1GiB", "").filled(SAMPLED_KEYS, 32);
    time("usage", SAMPLED_KEYS, &full);
}

fn time(subcommand: &str, keys: usize, stack: &Stack) {
    let arguments = format!("{subcommand} --router {}", stack.address);
    let started = Instant::now();
    let output =
        pinned(LOAD_CORE, this_build().join("ringcache-router"), &arguments).output().unwrap();
    let (seconds, printed) =
        (started.elapsed().as_secs_f64(), String::from_utf8_lossy(&output.stdout));
    assert!(output.status.success(), "{output:?}");
    let name = subcommand.split(' ').next().unwrap();
    println!("| {name} | {keys} | {seconds:.1} | {} |", printed.lines().next().unwrap());
}
