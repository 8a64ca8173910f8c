//! Compares the estimates with exact results, which come from running the same requests on stores
//! of the other capacities.

use super::super::{Caller, Forget, Store, Via};
use crate::clock::Now;
use crate::settings::Settings;
use ringcache_common::command::{Ttl, Write};
use ringcache_common::ids::BootId;
use ringcache_common::key::Key;
use ringcache_common::link::{Action, Condition, GroupName, Level, Op, Outcome, Terms};
use std::time::Duration;

/// A client that stores each key that it misses.
struct Client {
    store: Store,
    now: Now,
}

impl Client {
    fn new(capacity: u64) -> Self {
        let settings = Settings { capacity, max_value: 1 << 20, boot: BootId(1), hash_seed: 1 };
        Self { store: Store::new(settings), now: Now { ms: 1, ..crate::clock::now() } }
    }

    fn run(&mut self, key: u64, action: Action) -> Outcome {
        let op = Op::new(GroupName::default(), Key::new(format!("key-{key}")).unwrap(), action);
        let caller = Caller { via: Via::Router, level: Level::LATEST, reply_limit: 1 << 20 };
        self.store.run(&op, caller, self.now)
    }

    fn write(&mut self, key: u64, write: Write) {
        self.run(
            key,
            write.into_action(Condition::Always, |ttl| Terms { ttl, ..Terms::default() }),
        );
    }

    fn read(&mut self, key: u64, size: usize, ttl: Ttl) {
        let get = Action::Get { reply_limit: None, counts_miss: false, wants_whole: false };
        if !matches!(self.run(key, get), Outcome::Found(_)) {
            self.write(key, Write::set(vec![0; size].into(), ttl));
        }
    }
}

/// Picks one of a million keys, so that the key of rank `n` comes up `1/n` times as often as the
/// first.
fn zipf(random: &mut fastrand::Rng) -> u64 {
    1e6_f64.powf(random.f64()) as u64
}

/// Runs `step` `steps` times on stores of half, once, twice and four times `capacity`. Asserts that
/// the hit rates which the second store estimates for the others are within 1.5 percentage points
/// of their real hit rates.
#[track_caller]
fn assert_estimates_hold(
    capacity: u64,
    steps: u64,
    step: impl Fn(&mut Client, &mut fastrand::Rng),
) {
    let [half, own, twice, four_times] = [1, 2, 4, 8].map(|halves| {
        let mut client = Client::new(capacity / 2 * halves);
        let mut random = fastrand::Rng::with_seed(1);
        (0..steps).for_each(|_| step(&mut client, &mut random));
        client.store.sizing()
    });
    let estimates = [
        own.hits - own.lost_at_half,
        own.hits + own.gained_at_twice,
        own.hits + own.gained_at_four_times,
    ];
    let exact = [half.hits, twice.hits, four_times.hits];
    let is_close = |index: usize| estimates[index].abs_diff(exact[index]) <= own.reads * 15 / 1000;
    assert!((0..3).all(is_close), "{estimates:?} for {exact:?}, of {}", own.reads);
}

#[test]
fn a_zipf_load_is_estimated_within_a_point_and_a_half() {
    assert_estimates_hold(1 << 20, 250_000, |client, random| {
        client.read(zipf(random), 100, Ttl::Unlimited)
    });
}

#[test]
fn a_few_large_values_among_small_ones_do_not_mislead() {
    assert_estimates_hold(2 << 20, 150_000, |client, random| {
        let key = zipf(random);
        client.read(key, if key % 500 == 499 { 50_000 } else { 50 }, Ttl::Unlimited)
    });
}

#[test]
fn more_memory_is_no_help_against_deletes_expiry_and_flushes() {
    let ttl = Ttl::For(Duration::from_secs(2));
    assert_estimates_hold(1 << 20, 60_000, |client, random| {
        client.now.ms += 1;
        client.read(random.u64(..10_000), 100, ttl)
    });
    assert_estimates_hold(256 << 10, 60_000, |client, random| {
        client.read(random.u64(..6000), 100, Ttl::Unlimited);
        client.write(random.u64(..6000), Write::Delete);
    });
    assert_estimates_hold(1 << 20, 60_000, |client, random| {
        client.read(random.u64(..3000), 100, Ttl::Unlimited);
        if random.u32(..2000) == 0 {
            client.store.begin_generation(&Default::default());
            client.store.forget(Forget::groups(&[GroupName::default()]), client.now);
        }
    });
}

#[test]
fn old_reads_drop_out_of_the_estimate() {
    let mut client = Client::new(64 << 10);
    (0..5000).for_each(|key| client.read(key % 1000, 100, Ttl::Unlimited));
    let reads_after = [(0, 5000), (5, 5000), (30, 5000), (30, 0)].map(|(minutes, expected)| {
        client.now.ms += minutes * 60_000;
        while client.store.sweep(client.now) {}
        (client.store.sizing().reads, expected)
    });
    assert!(reads_after.iter().all(|(reads, expected)| reads == expected), "{reads_after:?}");
}

#[test]
fn reads_in_a_group_with_its_own_capacity_are_not_sampled() {
    let mut client = Client::new(64 << 10);
    let terms = |ttl| Terms { ttl, budget: Some(50_000), ..Terms::default() };
    client.run(1, Write::set("v".into(), Ttl::Unlimited).into_action(Condition::Always, terms));
    (0..5000).for_each(|_| client.read(1, 1, Ttl::Unlimited));
    assert_eq!((client.store.sizing().reads, client.store.sizing().sampled_reads), (5000, 0));
}
