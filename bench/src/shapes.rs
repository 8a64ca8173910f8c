//! Other loads and cluster shapes, each beside the plain one.

use crate::load::{Load, READS, Rounds, Sample, WRITES, move_to_load_core};
use crate::servers::{KEYS, SERVER_CORE, Stack};
use crate::{heading, median};

pub fn run(rounds: &Rounds) {
    move_to_load_core();
    heading(
        "100-byte values, 64 connections | CPU µs per request | requests a second | median µs | 99th percentile µs",
    );
    let compare = |rows: &[(&str, &Stack, Load)]| {
        let samples =
            rounds.interleave(rows.len(), |at, seconds| rows[at].2.on(rows[at].1, seconds));
        for ((name, ..), samples) in rows.iter().zip(samples) {
            let figures: [fn(&Sample) -> f64; 4] =
                [|s| s.cpu, |s| s.per_second, |s| s.p50, |s| s.p99];
            let [cpu, rate, p50, p99] = figures.map(|figure| median(samples.iter().map(figure)));
            println!("| {name} | {cpu:.1} | {rate:.0} | {p50:.0} | {p99:.0} |");
        }
    };
    let cluster = |nodes, keys, flags| {
        Stack::cluster(SERVER_CORE, nodes, "--capacity 1GiB", flags).filled(keys, 100)
    };
    let (plain, wide, copied) =
        (cluster(3, KEYS, ""), cluster(30, KEYS, ""), cluster(3, KEYS, "--copies 2"));
    (0..20).for_each(|n| plain.front().client().set(&format!("large-{n}"), vec![b'x'; 1 << 20]));
    compare(&[
        ("reads, 3 nodes", &plain, READS),
        ("reads, 30 nodes", &wide, READS),
        ("reads, `--copies 2`", &copied, READS),
        ("writes", &plain, WRITES),
        ("writes, `--copies 2`", &copied, WRITES),
        (
            "90% reads, 10% writes, Zipf 0.99",
            &plain,
            Load { write_share: 0.1, zipf: 0.99, ..READS },
        ),
        ("reads, 1 in 1,000 of 1 MiB", &plain, Load { large_share: 0.001, ..READS }),
    ]);
    let (few, many) = (cluster(3, 100_000, ""), cluster(3, 10_000_000, ""));
    compare(&[
        ("reads of 100,000 keys", &few, Load { keys: 100_000, ..READS }),
        ("reads of 10 million keys", &many, Load { keys: 10_000_000, ..READS }),
    ]);
    let [one, two] = ["--threads 1", "--threads 2"]
        .map(|flags| Stack::cluster("0,1", 3, flags, flags).filled(KEYS, 100));
    compare(&[
        ("reads, 1 thread each, on both cores", &one, READS),
        ("reads, 2 threads each, on both cores", &two, READS),
    ]);
}
