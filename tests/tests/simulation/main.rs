//! A seeded, deterministic simulation of whole clusters on a virtual clock.
//!
//! It runs the real membership, link and store code. Only the network, etcd and the origin are
//! stand-ins. `SEEDS=0..100000` picks other seeds, and `SEEDS=7 RUST_LOG=debug` tells the story
//! of one.

mod application;
mod bank;
mod collections;
mod etcd;
mod faults;
mod flushes;
mod handover;
mod history;
mod late_copies;
mod logger;
mod neighbour;
mod pages;
mod pinned;
mod pipelines;
mod reboots;
mod router;
mod sabotage;
mod scale;
mod scenario;
mod starts;
mod traffic;
mod world;

use sabotage::Sabotage;
use scenario::{Scenario, run};
use std::ops::Range;

/// The router's allocator, which is faster than the system's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The seeds that `SEEDS` names, or else `default`.
fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return default };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or N..M");
    text.split_once("..")
        .map_or_else(|| number(&text)..number(&text) + 1, |(from, to)| number(from)..number(to))
}

/// Runs the seeds on all cores, and fails with the first few that go wrong.
fn assert_all_pass(seeds: Range<u64>, scenario: Scenario) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let failure = |seed| {
        let result = std::panic::catch_unwind(|| run(seed, scenario))
            .unwrap_or_else(|_| Err("it panicked".into()));
        result.err().map(|cause| format!("seed {seed}: {cause}"))
    };
    let failures: Vec<_> = std::thread::scope(|scope| {
        let share = |core| {
            seeds.clone().skip(core).step_by(cores).filter_map(failure).take(4).collect::<Vec<_>>()
        };
        let threads: Vec<_> = (0..cores).map(|core| scope.spawn(move || share(core))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

/// Some seed of `scenario` must fail, with a cause that starts with `finding`.
fn assert_is_caught(scenario: Scenario, finding: &str) {
    let is_caught =
        |seed: &u64| run(*seed, scenario).is_err_and(|cause| cause.starts_with(finding));
    let seed =
        seeds(0..2000).find(is_caught).unwrap_or_else(|| panic!("{scenario:?} went unnoticed"));
    println!("{scenario:?} was caught at seed {seed}");
}

#[test]
fn no_read_is_stale_under_any_faults_and_hits_return_when_they_stop() {
    assert_all_pass(seeds(0..1000), Scenario::Chaos(Sabotage::None));
}

#[test]
fn a_starting_router_keeps_the_newest_view_when_its_node_restarts_from_an_older_file() {
    assert!(starts::keeps_the_newest_view());
}

#[test]
fn joins_drains_and_single_crashes_fail_no_request_and_lose_no_key() {
    assert_all_pass(seeds(0..300), Scenario::Orderly(Sabotage::None));
}

#[test]
fn after_a_whole_cluster_has_started_in_any_order_nothing_old_is_served() {
    assert_all_pass(seeds(0..300), Scenario::Reboots(Sabotage::None));
}

#[test]
fn a_flush_with_no_reply_comes_before_every_later_command_through_its_router() {
    assert_all_pass(seeds(0..200), Scenario::Flushes(Sabotage::None));
}

#[test]
fn users_see_no_old_page_under_any_faults() {
    assert_all_pass(seeds(0..500), Scenario::Pages(Sabotage::None));
}

#[test]
fn resizes_and_single_crashes_with_copies_empty_no_protected_group() {
    assert_all_pass(seeds(0..200), Scenario::OrderlyPages);
}

#[test]
fn the_checker_of_pages_finds_the_fault_when_any_safeguard_is_taken_out() {
    let sabotages = [
        Sabotage::NoPinning,
        Sabotage::NoEmptying,
        Sabotage::NoQuietTime,
        Sabotage::SilentRefusals,
        Sabotage::NoCountedMisses,
        Sabotage::NoGainedKeys,
        Sabotage::AnyLeaseWillDo,
        Sabotage::SilentRepeats,
    ];
    sabotages.into_iter().for_each(|it| assert_is_caught(Scenario::Pages(it), "old page"));
}

#[test]
fn no_collection_goes_back_or_loses_a_part_under_any_faults() {
    assert_all_pass(seeds(0..300), Scenario::Edits(Sabotage::None));
}

#[test]
fn each_edit_runs_once_and_stays_through_resizes_and_single_crashes() {
    assert_all_pass(seeds(0..200), Scenario::OrderlyEdits(Sabotage::None));
}

#[test]
fn edits_that_come_out_of_order_send_no_table_whole() {
    assert_all_pass(seeds(0..100), Scenario::BusyEdits(Sabotage::None));
}

#[test]
fn the_checker_of_collections_finds_the_fault_when_any_safeguard_is_taken_out() {
    let cases = [
        (Scenario::Edits(Sabotage::EarlyPassesForDone), "lost"),
        (Scenario::Edits(Sabotage::NoCopyWithoutAChange), "lost"),
        (Scenario::Edits(Sabotage::NoReports), "stale"),
        (Scenario::OrderlyEdits(Sabotage::AnyPredictionWillDo), "lost"),
        (Scenario::BusyEdits(Sabotage::NoWaitForEarlierEdits), "whole copies"),
    ];
    cases.into_iter().for_each(|(scenario, finding)| assert_is_caught(scenario, finding));
}

#[test]
fn no_account_goes_back_or_loses_a_transfer_under_any_faults() {
    assert_all_pass(seeds(0..300), Scenario::Transfers(Sabotage::None));
}

#[test]
fn transfers_are_strictly_serializable_through_resizes() {
    assert_all_pass(seeds(0..300), Scenario::OrderlyTransfers(Sabotage::None));
}

#[test]
fn a_router_that_fails_during_a_transfer_leaves_no_key_blocked_and_no_protected_total_wrong() {
    assert_all_pass(seeds(0..200), Scenario::AbandonedTransfers(Sabotage::None));
}

#[test]
fn the_checker_of_transfers_finds_the_fault_when_any_safeguard_is_taken_out() {
    let cases = [
        (Scenario::OrderlyTransfers(Sabotage::ReadsPassLocks), "half"),
        (Scenario::OrderlyTransfers(Sabotage::NoSpareLocks), "half"),
        (Scenario::AbandonedTransfers(Sabotage::LapsedLocksWillDo), "lost"),
        (Scenario::AbandonedTransfers(Sabotage::SilentAbandonment), "blocked"),
        (Scenario::AbandonedTransfers(Sabotage::NoPinning), "half"),
    ];
    cases.into_iter().for_each(|(scenario, finding)| assert_is_caught(scenario, finding));
}

#[test]
fn views_that_move_no_key_leave_no_write_in_doubt() {
    for seed in seeds(0..200) {
        assert_eq!(starts::together_on_etcd(seed), Ok(()), "seed {seed}");
    }
}

#[test]
fn with_strict_the_faults_behind_the_gaps_give_nothing_stale() {
    assert_all_pass(seeds(0..500), Scenario::Gaps { strict: true });
}

#[test]
fn the_checker_finds_the_fault_when_any_safeguard_is_taken_out() {
    let cases = [
        (Scenario::Chaos(Sabotage::NoForgetting), "stale"),
        (Scenario::Chaos(Sabotage::NoReports), "stale"),
        (Scenario::Chaos(Sabotage::NoFence), "stale"),
        (Scenario::Chaos(Sabotage::StoppedClock), "stale"),
        (Scenario::Chaos(Sabotage::UnmarkedTags), "tag twice"),
        (Scenario::Chaos(Sabotage::ShortLists), "stale"),
        (Scenario::Chaos(Sabotage::AnyStateWillDo), "stale"),
        (Scenario::Chaos(Sabotage::NeverInUse), "the neighbour"),
        (Scenario::Chaos(Sabotage::NoOrder), "out of order"),
        (Scenario::Chaos(Sabotage::NoMemoryOfBatches), "applied twice"),
        (Scenario::Orderly(Sabotage::CopiesHaveNoKind), "wrong kind"),
        (Scenario::Orderly(Sabotage::AnyVersionWillDo), "lost"),
        (Scenario::Orderly(Sabotage::NoClaims), "stale"),
        (Scenario::Flushes(Sabotage::NoFlushGate), "stale"),
        (Scenario::Chaos(Sabotage::NoListedGroups), "stale"),
        (Scenario::Chaos(Sabotage::SilentForgetting), "applied twice"),
        (Scenario::Reboots(Sabotage::NoLateViews), "stale"),
        (Scenario::Gaps { strict: false }, "stale"),
    ];
    cases.into_iter().for_each(|(scenario, finding)| assert_is_caught(scenario, finding));
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for seed in 0..30 {
        let chaos = || run(seed, Scenario::Chaos(Sabotage::None));
        let transfers = || run(seed, Scenario::Transfers(Sabotage::None));
        assert_eq!((chaos(), transfers()), (chaos(), transfers()), "seed {seed}");
    }
}

#[test]
fn ten_routers_on_forty_nodes_agree_on_a_crash() {
    scale::survive(40, 10, 64).unwrap();
}

#[test]
#[ignore = "a measurement that needs two minutes and 3 GiB"]
fn fifty_routers_on_two_hundred_nodes_agree_on_a_crash() {
    scale::survive(200, 50, ringcache_common::ring::DEFAULT_POINTS).unwrap();
}
