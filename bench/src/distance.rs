//! ringcache beside twemproxy, with their servers a round trip away.

use crate::exchanges::{OnMembers, Verb};
use crate::load::{Rounds, Sample, move_to_load_core};
use crate::servers::{SERVER_CORE, Stack, etcd, memcached, node_list, redis, start, this_build};
use crate::wire_load::WireLoad;
use crate::{heading, median};
use ringcache_common::units::parse_duration_or_zero;
use ringcache_tests::Program;
use std::path::{Path, PathBuf};
use std::time::Duration;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    rounds: Rounds,
    /// The time of a round trip between the proxy and each of its three servers
    #[arg(long, value_name = "D", default_value = "1ms", value_parser = parse_duration_or_zero)]
    round_trip: Duration,
    /// Only the loads whose names have this text
    #[arg(long, default_value = "")]
    only: String,
    /// Measure another build of ringcache, whose two programs are in this folder
    #[arg(long, value_name = "FOLDER")]
    build: Option<PathBuf>,
}

const fn load(verb: Verb, connections: usize) -> WireLoad {
    WireLoad::new(verb, connections, 1)
}

const fn large(verb: Verb) -> WireLoad {
    WireLoad { size: 100_000, keys: 200, ..load(verb, 4) }
}

const fn medium(verb: Verb) -> WireLoad {
    WireLoad { size: 10_000, keys: 2000, ..WireLoad::new(verb, 1, 50) }
}

const fn on_one_key(verb: Verb, connections: usize, depth: usize) -> WireLoad {
    WireLoad { keys: 1, ..WireLoad::new(verb, connections, depth) }
}

const ON_TWO_ROUTERS: &str =
    "SADD and SREM on one set of 100,000 members, two copies, two routers, 32 connections";

/// Each has the number of copies that ringcache keeps.
const LOADS: [(&str, WireLoad, u32); 26] = [
    ("GET, 16 connections", load(Verb::RedisGet, 16), 1),
    ("SET, 16 connections", load(Verb::RedisSet, 16), 1),
    ("GET, 64 connections", load(Verb::RedisGet, 64), 1),
    ("GET, one pipeline of 1,000", WireLoad::new(Verb::RedisGet, 1, 1000), 1),
    ("INCR of one key, one pipeline of 16", on_one_key(Verb::RedisIncr, 1, 16), 1),
    ("SET of one key, 50 pipelines of 16", on_one_key(Verb::RedisSet, 50, 16), 1),
    ("GET of 100 kB, 4 connections", large(Verb::RedisGet), 1),
    ("SET of 100 kB, 4 connections", large(Verb::RedisSet), 1),
    ("GET of 10 kB, one pipeline of 50", medium(Verb::RedisGet), 1),
    ("SET of 10 kB, one pipeline of 50", medium(Verb::RedisSet), 1),
    ("GETEX, 16 connections", load(Verb::RedisGetEx, 16), 1),
    ("SET and then GETDEL, 16 connections", load(Verb::RedisGetDel, 16), 1),
    ("APPEND to one key, 32 connections", on_one_key(Verb::RedisAppend, 32, 1), 1),
    ("script on one key, 32 connections", on_one_key(Verb::RedisScript, 32, 1), 1),
    (
        "script over 1,000 keys, 16 connections",
        WireLoad { keys: 1000, ..load(Verb::RedisScript, 16) },
        1,
    ),
    (
        "script on two keys, over 10,000 pairs, 16 connections",
        WireLoad { keys: 10_000, ..load(Verb::RedisTransfer, 16) },
        1,
    ),
    ("script on two keys, one pair, 32 connections", on_one_key(Verb::RedisTransfer, 32, 1), 1),
    ("HGETALL, 16 connections", WireLoad::on_members(OnMembers::HashGetAll, 10, 16), 1),
    ("HMGET, 16 connections", WireLoad::on_members(OnMembers::HashGetThree, 10, 16), 1),
    (
        "sliding-window script on 1,000 sorted sets of 100 members, 16 connections",
        WireLoad::on_members(OnMembers::SlidingWindow, 100, 16),
        1,
    ),
    (ON_TWO_ROUTERS, WireLoad::on_members(OnMembers::SetAdd, 100_000, 32), 2),
    ("SET with two copies, 16 connections", load(Verb::RedisSet, 16), 2),
    ("memcached get, 16 connections", load(Verb::MemcachedGet, 16), 1),
    ("memcached set, 16 connections", load(Verb::MemcachedSet, 16), 1),
    ("HTTP read, 16 connections", load(Verb::HttpGet, 16), 1),
    ("HTTP write, 16 connections", load(Verb::HttpPut, 16), 1),
];

/// The commands on one member, each on small and on large collections.
fn loads_on_members() -> impl Iterator<Item = (&'static str, WireLoad, u32)> {
    OnMembers::ON_ONE.into_iter().flat_map(|(command, verb)| {
        [(10, "10"), (100_000, "100,000")].map(|(size, shown)| {
            let name = format!("{command}, {shown} members, 16 connections");
            (&*name.leak(), WireLoad::on_members(verb, size, 16), 1)
        })
    })
}

fn ringcache(
    build: &Path,
    load: WireLoad,
    copies: u32,
    round_trip: Duration,
    has_two_routers: bool,
) -> Stack {
    let nodes = (0..3).map(|_| start(build, SERVER_CORE, "node", "--capacity 1GiB"));
    let mut flags = format!("--redis-port 0 --memcached-port 0 --copies {copies}");
    let stack = Stack::far_from(nodes.collect(), round_trip, |mut relays| {
        if !has_two_routers {
            return Stack::before(relays, build, SERVER_CORE, &flags);
        }
        let (etcd, files) = etcd(SERVER_CORE);
        flags += &format!(" --etcd {}", etcd.address);
        let second = start(build, SERVER_CORE, "router", &(node_list(&relays) + &flags));
        let (second_address, list) = (Some(second.door("redis")), node_list(&relays));
        relays.extend([etcd, second]);
        let mut stack = Stack::before(Vec::new(), build, SERVER_CORE, &(list + &flags));
        stack.processes.splice(..0, relays);
        Stack { second_address, _files: Some(files), ..stack }
    });
    stack.front().client().until_synced();
    Stack { address: stack.front().door(load.verb.door()), ..stack }
}

fn twemproxy(load: WireLoad, round_trip: Duration) -> Stack {
    let (server, settings): (fn() -> Program, _) = match load.verb.door() {
        "memcached" => (|| memcached("-m 1024"), ""),
        _ => (|| redis(&[]), "  redis: true\n"),
    };
    Stack::far_from([(); 3].map(|()| server()).into(), round_trip, |relays| {
        Stack::twemproxy(relays, settings)
    })
}

pub fn run(Options { rounds, round_trip, only, build }: &Options) {
    move_to_load_core();
    let build = build.clone().unwrap_or_else(this_build);
    heading(&format!(
        "{round_trip:?} away | ringcache, requests a second | twemproxy | ratio | \
        ringcache, median and 99th percentile in ms | twemproxy"
    ));
    let loads = LOADS.into_iter().chain(loads_on_members());
    for (name, ours, copies) in loads.filter(|(name, ..)| name.contains(only)) {
        // twemproxy has no HTTP.
        let theirs = WireLoad { verb: ours.verb.without_http(), ..ours };
        let stacks = [
            ringcache(&build, ours, copies, *round_trip, name == ON_TWO_ROUTERS),
            twemproxy(theirs, *round_trip),
        ];
        // Strings are filled afresh for each turn, since appends make a value grow.
        let is_on_members = matches!(ours.verb, Verb::RedisMembers(..));
        if is_on_members {
            stacks.iter().for_each(|stack| ours.fill(stack));
        }
        let turn = |at: usize, seconds| {
            let load = [ours, theirs][at];
            if !is_on_members {
                load.fill(&stacks[at]);
            }
            load.on(&stacks[at], seconds)
        };
        print_row(name, &rounds.interleave(stacks.len(), turn));
        if name == ON_TWO_ROUTERS {
            let routers = stacks[0].processes.iter().rev().take(2);
            let whole_copies = routers.map(|router| router.client().metric("whole_copies_total"));
            assert_eq!(whole_copies.sum::<f64>(), 0.0, "the set was copied whole");
        }
    }
}

fn print_row(name: &str, samples: &[Vec<Sample>]) {
    let [ours, theirs] = samples else { panic!("there are two contenders") };
    let ratios =
        || ours.iter().zip(theirs).map(|(ours, theirs)| ours.per_second / theirs.per_second);
    let rate = |samples: &[Sample]| median(samples.iter().map(|sample| sample.per_second));
    let latency = |samples: &[Sample]| {
        let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure)) / 1000.0;
        format!("{:.2}, {:.2}", of(|sample| sample.p50), of(|sample| sample.p99))
    };
    println!(
        "| {name} | {:.0} | {:.0} | **{:.2}** ({:.2} to {:.2}) | {} | {} |",
        rate(ours),
        rate(theirs),
        median(ratios()),
        ratios().fold(f64::MAX, f64::min),
        ratios().fold(0.0, f64::max),
        latency(ours),
        latency(theirs),
    );
}
