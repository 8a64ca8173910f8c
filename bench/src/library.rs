//! The library's hit path, beside moka and quick_cache.

use crate::{heading, median};
use futures_util::FutureExt;
use ringcache::{Bytes, Group};
use ringcache_tests::in_parallel;
use std::hint::black_box;
use std::time::Instant;

const KEYS: usize = 20_000;
const READS: usize = 500_000;

/// Nanoseconds for each read on each thread.
fn time(threads: usize, keys: &[String], read: impl Fn(&str) -> Option<Bytes> + Sync) -> f64 {
    let started = Instant::now();
    in_parallel(threads, |_| {
        (0..READS).for_each(|_| assert!(black_box(read(&keys[fastrand::usize(..KEYS)])).is_some()))
    });
    started.elapsed().as_nanos() as f64 / READS as f64
}

pub fn run() {
    let keys: Vec<_> = (0..KEYS).map(|n| format!("key-{n}")).collect();
    let value = || Bytes::from(vec![b'x'; 100]);
    let group =
        Group::builder("bench", move |_| async move { Ok(value()) }).capacity(64 << 20).build();
    let (moka, quick) =
        (moka::sync::Cache::new(2 * KEYS as u64), quick_cache::sync::Cache::new(2 * KEYS));
    actix_web::rt::System::new().block_on(async {
        for key in &keys {
            group.get(key).await.unwrap();
            moka.insert(key.clone(), value());
            quick.insert(key.clone(), value());
        }
    });
    heading("ns per hit | ringcache | moka | quick_cache");
    for threads in [1, 2] {
        let round = |_| {
            [
                time(threads, &keys, |key| group.get(key).now_or_never()?.ok()),
                time(threads, &keys, |key| moka.get(key)),
                time(threads, &keys, |key| quick.get(key)),
            ]
        };
        let rounds: Vec<_> = (0..5).map(round).collect();
        let [ours, moka, quick] = [0, 1, 2].map(|at| median(rounds.iter().map(|round| round[at])));
        println!("| threads: {threads} | {ours:.0} | {moka:.0} | {quick:.0} |");
    }
}
