//! ringcache beside other cache proxies.

use crate::load::{Load, READS, Rounds, Sample, WRITES, move_to_load_core, multi_gets};
use crate::servers::Stack;
use crate::{chart, heading, median};
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    rounds: Rounds,
    /// Only the loads whose names have this text
    #[arg(long, default_value = "")]
    only: String,
    /// Also draw the results, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

/// The turns of each contender under one load. ringcache is the first.
struct Heat {
    load: &'static str,
    contenders: Vec<(&'static str, Vec<Sample>)>,
}

const FLOOR: &str = "actix-web alone";
const COLUMNS: [&str; 5] = ["ringcache", "webdis", "nginx", "twemproxy", FLOOR];

impl Heat {
    /// Each contender's median, then the median over rounds of the best peer's figure over ours.
    fn row(&self, name: &str, figure: fn(&Sample) -> f64, digits: usize) -> String {
        let samples = |name| {
            self.contenders
                .iter()
                .find(|contender| contender.0 == name)
                .map(|contender| &contender.1)
        };
        let cell = |name| {
            samples(name).map_or("".into(), |samples| {
                format!("{:.digits$}", median(samples.iter().map(figure)))
            })
        };
        let peers = self.contenders[1..].iter().filter(|(name, _)| *name != FLOOR);
        let ratios = self.contenders[0].1.iter().enumerate().map(|(round, ours)| {
            peers.clone().map(|(_, samples)| figure(&samples[round])).fold(f64::MAX, f64::min)
                / figure(ours)
        });
        let (low, high) = ratios
            .clone()
            .fold((f64::MAX, 0.0f64), |(low, high), ratio| (low.min(ratio), high.max(ratio)));
        format!(
            "| {name} | {} | **{:.2}** ({low:.2} to {high:.2}) |",
            COLUMNS.map(cell).join(" | "),
            median(ratios)
        )
    }
}

pub fn run(Options { rounds, only, chart }: &Options) {
    move_to_load_core();
    type Contenders = &'static [fn(usize) -> Stack];
    const HTTP: Contenders = &[Stack::ringcache, Stack::webdis, Stack::nginx, Stack::constant];
    let loads: [(&str, usize, Contenders, Option<Load>); 6] = [
        ("100-byte reads, 64 connections", 100, HTTP, Some(READS)),
        ("100-byte reads, 256 connections", 100, HTTP, Some(Load { connections: 256, ..READS })),
        ("100-byte writes, 64 connections", 100, &[Stack::ringcache, Stack::webdis], Some(WRITES)),
        ("16 KiB reads, 64 connections", 16 * 1024, HTTP, Some(READS)),
        ("100-byte reads, 1 connection", 100, HTTP, Some(Load { connections: 1, ..READS })),
        ("batches of 100 reads, per key", 100, &[Stack::ringcache, Stack::twemproxy], None),
    ];
    let columns = format!("{} | best peer ÷ ringcache", COLUMNS.join(" | "));
    heading(&format!("server CPU µs per request | {columns}"));
    let mut heats = Vec::new();
    for (name, size, contenders, load) in loads.into_iter().filter(|(name, ..)| name.contains(only))
    {
        let stacks: Vec<_> = contenders.iter().map(|start| start(size)).collect();
        let samples = rounds.interleave(stacks.len(), |at, seconds| match load {
            Some(load) => load.on(&stacks[at], seconds),
            None => multi_gets(&stacks[at], seconds),
        });
        let heat = Heat {
            load: name,
            contenders: stacks.iter().map(|stack| stack.name).zip(samples).collect(),
        };
        println!("{}", heat.row(name, |sample| sample.cpu, if load.is_some() { 1 } else { 2 }));
        heats.push(heat);
    }
    heading(&format!("latency of 100-byte reads, µs | {columns}"));
    for heat in &heats {
        if heat.load == loads[0].0 {
            println!("{}", heat.row("99th percentile, 64 connections", |sample| sample.p99, 0));
        } else if heat.load == loads[4].0 {
            println!("{}", heat.row("median, 1 connection", |sample| sample.p50, 0));
        }
    }
    if let Some(path) = chart {
        let bars = |heat: &Heat| {
            let rate = |samples: &[Sample]| 1e6 / median(samples.iter().map(|sample| sample.cpu));
            (
                heat.load,
                heat.contenders.iter().map(|(name, samples)| (*name, rate(samples))).collect(),
            )
        };
        std::fs::write(
            path,
            chart::draw(
                "Requests per second of server CPU time",
                &Vec::from_iter(heats.iter().map(bars)),
            ),
        )
        .unwrap();
    }
}
