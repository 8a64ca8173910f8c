//! ringcache beside other cache proxies.

use crate::exchanges::{OnMembers, Verb};
use crate::load::{Load, READS, Rounds, Sample, WRITES, move_to_load_core};
use crate::servers::{KEYS, SERVER_CORE, Stack, this_build};
use crate::wire_load::WireLoad;
use crate::{chart, heading, median};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    rounds: Rounds,
    /// Only the loads whose names have this text
    #[arg(long, default_value = "")]
    only: String,
    /// Leave out the loads whose names have this text
    #[arg(long)]
    without: Option<String>,
    /// Race another build of ringcache, whose two programs are in this folder, and no peer
    #[arg(long, value_name = "FOLDER")]
    beside: Option<PathBuf>,
    /// Give this build's router these flags, such as "--protect-indexes --refill-window 2s"
    #[arg(long, default_value = "", allow_hyphen_values = true)]
    flags: String,
    /// Also draw the results, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy)]
enum Race {
    /// With values of this size.
    Http(Load, usize),
    /// With so many nodes.
    Wire(WireLoad, usize),
}

const fn wire(verb: Verb, connections: usize, depth: usize) -> Race {
    Race::Wire(WireLoad::new(verb, connections, depth), 3)
}

const fn members(verb: OnMembers, size: usize, connections: usize) -> Race {
    Race::Wire(WireLoad::on_members(verb, size, connections), 3)
}

const RACES: [(&str, Race); 17] = [
    ("HTTP reads, 1 connection", Race::Http(Load { connections: 1, ..READS }, 100)),
    ("HTTP reads", Race::Http(READS, 100)),
    ("HTTP writes", Race::Http(WRITES, 100)),
    ("HTTP reads of 16 KiB", Race::Http(READS, 16 * 1024)),
    ("Redis GET, 1 connection", wire(Verb::RedisGet, 1, 1)),
    ("Redis GET", wire(Verb::RedisGet, 64, 1)),
    ("Redis SET", wire(Verb::RedisSet, 64, 1)),
    ("Redis GET, 30 nodes", Race::Wire(WireLoad::new(Verb::RedisGet, 64, 1), 30)),
    ("Redis GET, pipeline 16", wire(Verb::RedisGet, 64, 16)),
    ("Redis SET, pipeline 16", wire(Verb::RedisSet, 64, 16)),
    (
        "Redis script",
        Race::Wire(WireLoad { keys: 10_000, ..WireLoad::new(Verb::RedisScript, 64, 1) }, 3),
    ),
    ("Redis HGETALL", members(OnMembers::HashGetAll, 10, 64)),
    ("Redis HMGET", members(OnMembers::HashGetThree, 10, 64)),
    ("memcached get, 1 connection", wire(Verb::MemcachedGet, 1, 1)),
    ("memcached get", wire(Verb::MemcachedGet, 64, 1)),
    ("memcached set", wire(Verb::MemcachedSet, 64, 1)),
    ("memcached get of 100 keys", wire(Verb::MemcachedGet, 64, 100)),
];

/// The commands on one member, each on small and on large collections.
fn races_on_members() -> impl Iterator<Item = (&'static str, Race)> {
    OnMembers::ON_ONE.into_iter().flat_map(|(command, verb)| {
        let loads = [(10, 64, "10 members"), (100_000, 64, "100,000 members")].into_iter().chain([
            (10, 1, "10 members, 1 connection"),
            (100_000, 1, "100,000 members, 1 connection"),
        ]);
        loads.map(move |(size, connections, shape)| {
            (&*format!("Redis {command}, {shape}").leak(), members(verb, size, connections))
        })
    })
}

/// They are no proxies, and only show what is possible.
const FLOORS: [&str; 2] = ["actix-web alone", "one bare Redis"];

impl Race {
    fn ringcache(self, build: &Path, flags: &str) -> Stack {
        match self {
            Self::Http(_, size) => {
                Stack::cluster_of(build, SERVER_CORE, 3, "--capacity 1GiB", flags)
                    .filled(KEYS, size)
            }
            Self::Wire(load, nodes) => {
                let flags = format!("--{}-port 0 {flags}", load.verb.door());
                let stack = Stack::cluster_of(build, SERVER_CORE, nodes, "--capacity 1GiB", &flags);
                Stack { address: stack.front().door(load.verb.door()), ..stack }
            }
        }
    }

    fn peers(self) -> Vec<Stack> {
        match self {
            // nginx only reads.
            Self::Http(load, size) if load.write_share > 0.0 => vec![Stack::webdis(size)],
            Self::Http(_, size) => {
                vec![Stack::webdis(size), Stack::nginx(size), Stack::constant(size)]
            }
            Self::Wire(load, nodes) if load.verb.door() == "redis" => {
                let twemproxy = Some(Stack::twemproxy_before_redis(nodes));
                [twemproxy, Stack::predixy(nodes), Some(Stack::bare_redis())]
                    .into_iter()
                    .flatten()
                    .collect()
            }
            Self::Wire(_, nodes) => {
                let twemproxy = Some(Stack::twemproxy_before_memcached(nodes));
                [twemproxy, Stack::memcached_proxy(nodes)].into_iter().flatten().collect()
            }
        }
    }

    fn on(self, stack: &Stack, seconds: u32) -> Sample {
        match self {
            Self::Http(load, _) => load.on(stack, seconds),
            Self::Wire(load, _) => load.on(stack, seconds),
        }
    }
}

/// The turns of each contender under one load. ringcache is the first.
struct Heat {
    load: &'static str,
    contenders: Vec<(&'static str, Vec<Sample>)>,
}

impl Heat {
    /// Each contender's median, then the median over rounds of the best peer's figure over ours.
    fn print(&self, name: &str, figure: fn(&Sample) -> f64) {
        let show = |samples: &[Sample]| match median(samples.iter().map(figure)) {
            small @ ..10.0 => format!("{small:.2}"),
            medium @ ..100.0 => format!("{medium:.1}"),
            large => format!("{large:.0}"),
        };
        let (ours, others) = (&self.contenders[0].1, &self.contenders[1..]);
        let peers = others.iter().filter(|(name, _)| !FLOORS.contains(name));
        let best = |round: usize| {
            peers.clone().map(|(_, samples)| figure(&samples[round])).fold(f64::MAX, f64::min)
        };
        let ratios = (0..ours.len()).map(|round| best(round) / figure(&ours[round]));
        let (low, high) =
            (ratios.clone().fold(f64::MAX, f64::min), ratios.clone().fold(0.0, f64::max));
        let others = Vec::from_iter(
            others.iter().map(|(name, samples)| format!("{name} {}", show(samples))),
        );
        println!(
            "| {name} | {} | {} | **{:.2}** ({low:.2} to {high:.2}) |",
            show(ours),
            others.join(", "),
            median(ratios)
        );
    }
}

pub fn run(Options { rounds, only, without, beside, flags, chart }: &Options) {
    move_to_load_core();
    const COLUMNS: &str = "ringcache | others | best peer ÷ ringcache";
    heading(&format!("server CPU µs per key | {COLUMNS}"));
    let mut heats = Vec::new();
    let is_left_out = |name: &str| without.as_ref().is_some_and(|text| name.contains(text));
    let is_wanted = |name: &str| name.contains(only) && !is_left_out(name);
    for (load, race) in
        RACES.into_iter().chain(races_on_members()).filter(|(name, _)| is_wanted(name))
    {
        let mut stacks = vec![race.ringcache(&this_build(), flags)];
        match beside {
            Some(build) => stacks.push(race.ringcache(build, "").named("the other build")),
            None => stacks.extend(race.peers()),
        }
        if let Race::Wire(load, _) = race {
            stacks.iter().for_each(|stack| load.fill(stack));
        }
        let samples = rounds.interleave(stacks.len(), |at, seconds| race.on(&stacks[at], seconds));
        let heat =
            Heat { load, contenders: stacks.iter().map(|stack| stack.name).zip(samples).collect() };
        heat.print(load, |sample| sample.cpu);
        heats.push(heat);
    }
    heading(&format!(
        "latency in µs: the median with 1 connection, else the 99th percentile | {COLUMNS}"
    ));
    for heat in &heats {
        heat.print(
            heat.load,
            if heat.load.ends_with("1 connection") {
                |sample| sample.p50
            } else {
                |sample| sample.p99
            },
        );
    }
    if let Some(path) = chart {
        let rate = |samples: &[Sample]| 1e6 / median(samples.iter().map(|sample| sample.cpu));
        let bars = |heat: &Heat| {
            (
                heat.load,
                heat.contenders.iter().map(|(name, samples)| (*name, rate(samples))).collect(),
            )
        };
        let panels =
            Vec::from_iter(heats.iter().filter(|heat| !heat.load.contains("members")).map(bars));
        std::fs::write(path, chart::draw("Keys per second of server CPU time", &panels)).unwrap();
    }
}
