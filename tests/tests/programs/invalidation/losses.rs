//! No entry of a protected group outlives the loss of an index, and nothing is emptied needlessly.

use super::{
    PAGES, cache_all_pages, cache_pages, cached_pages, losses, old_pages_after_an_invalidation,
    owner_of, protected,
};
use crate::doors::DOORS;
use crate::round_trips::Counted;
use crate::setup::{
    Cluster, Etcd, Files, NAMES, named, node, node_in_place_of, router, subcommand, three_nodes,
};
use ringcache_tests::{Program, Signal, eventually};

/// The log, the metric and the status page's events all give the cause.
#[track_caller]
fn assert_explained(router: &Program, label: &str, cause: &str) {
    router.until_logged(&format!("since an index may be lost: {cause}"));
    assert!(losses(router, label) > 0.0);
    assert!(router.client().get("/admin/status").text().contains(cause));
}

#[test]
fn the_death_of_the_indexs_node_leaves_old_pages_only_without_the_setting() {
    for (flags, is_protected) in [(DOORS.into(), false), (protected(""), true)] {
        let mut cluster = Cluster::new(3, &flags);
        let (mut redis, at) = (cluster.router.redis(), owner_of(&cluster.router, "tag"));
        cache_all_pages(&mut redis);
        cluster.nodes[at].kill();
        assert_eq!(old_pages_after_an_invalidation(&mut redis) == 0, is_protected);
        if is_protected {
            assert_explained(
                &cluster.router,
                "node_lost",
                &format!("node {} was ejected", NAMES[at]),
            );
        }
    }
}

#[test]
fn a_node_that_returns_or_restarts_takes_the_pages_along_and_spares_other_groups() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.db1]\nprotect_indexes = false");
    let mut cluster = Cluster::relayed(3, &protected(&format!("--config {config}")));
    let (mut redis, at) = (cluster.router.redis(), owner_of(&cluster.router, "tag"));
    let mut unprotected = cluster.router.redis();
    unprotected.call("SELECT 1");
    cache_all_pages(&mut unprotected);

    cluster.cut(at);
    cache_all_pages(&mut redis);
    cluster.restore(at);
    assert_eq!(old_pages_after_an_invalidation(&mut redis), 0);
    assert_explained(&cluster.router, "node_returned", &format!("node {} has taken", NAMES[at]));
    assert_eq!(cached_pages(&mut unprotected), PAGES);

    cache_all_pages(&mut redis);
    cluster.restart_node(at);
    assert_eq!(old_pages_after_an_invalidation(&mut redis), 0);
}

#[test]
fn a_router_with_another_node_list_empties_the_group_and_one_with_the_same_does_not() {
    let mut cluster = Cluster::new(3, &protected(""));
    cache_all_pages(&mut cluster.router.redis());
    cluster.restart_router();
    assert_eq!(cached_pages(&mut cluster.router.redis()), PAGES);
    cluster.router.kill();
    let fewer = router(&(named(cluster.nodes[..2].iter().map(|it| it.address)) + &protected("")));
    assert_eq!(cached_pages(&mut fewer.redis()), 0);
    assert_explained(&fewer, "ring_changed", "the router has started with other nodes");
}

#[test]
fn just_after_a_loss_only_what_is_surely_an_index_is_kept() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.default]\nindex_keys = ['gen*']");
    let cluster = Cluster::new(1, &protected(&format!("--config {config}")));
    let mut redis = cluster.router.redis();
    let commands = "SET page v EX 99; SET forever v; HSET tag f v; SET gen v EX 99; \
        EXISTS page; EXISTS forever; EXISTS tag; EXISTS gen";
    assert!(redis.call(commands).ends_with(":1; :1; :1; :1"));
    // A busy machine may take so long that the quiet time is over.
    eventually("the commands run in the quiet time", || {
        redis.call("ZRANGESTORE a b 0 1");
        redis.call(commands).ends_with(":0; :0; :1; :1")
    });
    eventually("all are kept again", || redis.call(commands).ends_with(":1; :1; :1; :1"));
}

#[test]
fn flushes_of_another_group_do_not_prolong_the_quiet_time() {
    let cluster = Cluster::new(1, &protected(""));
    let mut redis = cluster.router.redis();
    redis.call("ZRANGESTORE a b 0 1");
    eventually("the quiet time is over", || {
        redis.call("SELECT 5; FLUSHDB; SELECT 0; SET page v EX 99; EXISTS page").ends_with(":1")
    });
    assert_eq!(losses(&cluster.router, "write_refused"), 1.0);
}

#[test]
fn a_flush_is_no_loss_so_the_next_page_is_kept() {
    let cluster = Cluster::new(3, &protected(""));
    assert_eq!(cluster.router.redis().call("FLUSHDB; SET k v EX 99; GET k"), "+OK; +OK; \"v\"");
}

#[test]
fn indexes_are_never_evicted_and_the_node_keeps_its_capacity() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.default]\nindex_keys = ['gen:*']");
    let cluster =
        Cluster::of(vec![node("--capacity 1MiB")], &protected(&format!("--config {config}")));
    let (mut redis, value) = (cluster.router.redis(), "x".repeat(1000));
    redis.call("HSET tag f v; SET forever v; SET gen:1 v EX 999; SET page v EX 999");
    redis.call("SADD set m; EXPIRE set 999; ZADD sorted 1 m; EXPIRE sorted 999");
    redis.call("SET persisted v EX 999; PERSIST persisted; SET timed v; EXPIRE timed 999");
    for database in [0, 1] {
        let sets = Vec::from_iter((0..3000).map(|n| format!("SET k{n} {value} EX 999")));
        redis.call(&format!("SELECT {database}; {}", sets.join("; ")));
    }
    redis.call("SELECT 0");
    assert_eq!(redis.call("EXISTS tag set sorted forever gen:1 persisted"), ":6");
    assert_eq!(redis.call("EXISTS page timed"), ":0");
    assert!(cluster.client().stat("used_bytes") <= 1 << 20);
    assert_eq!(losses(&cluster.router, ""), 0.0);
}

#[test]
fn indexes_that_outgrow_half_of_the_memory_empty_the_group() {
    let cluster = Cluster::of(vec![node("--capacity 1MiB")], &protected(""));
    let (mut redis, value) = (cluster.router.redis(), "x".repeat(90_000));
    cache_all_pages(&mut redis);
    (0..5).for_each(|n| assert_eq!(redis.call(&format!("HSET large-{n} f {value}")), ":1"));
    let too_large = redis.call(&format!("SET page {} EX 99", "x".repeat(600_000)));
    assert!(too_large.contains("--capacity") && cached_pages(&mut redis) == PAGES, "{too_large}");
    let refusal = redis.call(&format!("HSET one-more f {value}"));
    assert!(refusal.contains("512KiB") && refusal.contains("indexes"), "{refusal}");
    assert_eq!(cached_pages(&mut redis), 0);
    assert_explained(&cluster.router, "write_refused", "a write was refused");
    assert_eq!(redis.call(&format!("HSET one-more f {value}")), ":1");
}

#[test]
fn a_drain_into_a_node_with_no_room_for_the_index_empties_the_group() {
    let cluster = Cluster::of(vec![node(""), node("--capacity 100KiB")], &protected(""));
    let (mut redis, index) = (cluster.router.redis(), cluster.client().key_on(&["a"]));
    cache_all_pages(&mut redis);
    assert_eq!(redis.call(&format!("HSET {index} f {}", "x".repeat(90_000))), ":1");
    assert_eq!(subcommand(&cluster.router, "drain a").0, 0);
    assert_eq!(cached_pages(&mut redis), 0);
    assert_explained(&cluster.router, "copy_refused", "node b has no room for its copy");
}

#[test]
fn a_state_file_keeps_indexes_pinned_and_is_not_used_if_they_do_not_fit() {
    let files = Files::new();
    let flags = |capacity| format!("--state-file {} --capacity {capacity}", files.path("state"));
    let mut cluster = Cluster::of(vec![node(&flags("1MiB"))], &protected("--keep-running"));
    let mut redis = cluster.router.redis();
    redis.call(&format!("HSET large f {}", "x".repeat(200_000)));
    cache_all_pages(&mut redis);
    let restart = |cluster: &mut Cluster, capacity| {
        cluster.router.stop();
        cluster.nodes[0].stop();
        cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &flags(capacity));
        cluster.restart_router();
        cluster.router.redis()
    };
    let mut redis = restart(&mut cluster, "1MiB");
    assert_eq!(cached_pages(&mut redis), PAGES);
    // No page has gone, so no index may be dropped, even one that is only a string with no expiry.
    assert_eq!(redis.call("SET list a; APPEND list b; GET list"), "+OK; :2; \"ab\"");
    cache_all_pages(&mut redis);
    (0..20).for_each(|n| drop(redis.call(&format!("SET k{n} {} EX 99", "x".repeat(100_000)))));
    assert_eq!(redis.call("EXISTS large tag"), ":2");
    cache_all_pages(&mut redis);

    assert_eq!(cached_pages(&mut restart(&mut cluster, "220KiB")), 0);
    cluster.nodes[0].until_logged("its indexes do not fit");
}

#[test]
fn with_two_copies_a_failure_a_rolling_restart_and_a_drain_empty_nothing_and_two_failures_do() {
    let mut cluster = Cluster::new(4, &protected("--copies 2"));
    let (mut redis, mut client) = (cluster.router.redis(), cluster.client());
    cache_all_pages(&mut redis);
    for (at, name) in NAMES[..4].iter().enumerate() {
        client.until_synced();
        cluster.nodes[at].kill();
        cache_pages(&mut redis);
        client.until_state(name, "down");
        cluster.restart_node(at);
        client.until_state(name, "up");
    }
    assert_eq!(subcommand(&cluster.router, "drain d").0, 0);
    assert_eq!((cached_pages(&mut redis), losses(&cluster.router, "")), (PAGES, 0.0));
    assert_eq!(old_pages_after_an_invalidation(&mut redis), 0);

    cache_all_pages(&mut redis);
    client.until_synced();
    let owners = client.owners("tag");
    let index_nodes =
        cluster.nodes.iter().zip(NAMES).filter(|(_, name)| owners.contains(&(*name).into()));
    index_nodes.for_each(|(node, _)| node.signal(Signal::SIGSTOP));
    assert_eq!(old_pages_after_an_invalidation(&mut redis), 0);
}

#[test]
fn a_pipeline_of_edits_that_is_on_its_way_to_a_dying_node_is_repeated_in_order() {
    let mut cluster = Counted::new(3, "", "--protect-indexes --copies 2");
    let (mut redis, at) = (cluster.router.redis(), owner_of(&cluster.router, "set"));
    cache_all_pages(&mut redis);
    cluster.turnstile.close();
    std::thread::scope(|scope| {
        let client =
            scope.spawn(|| redis.call("SADD set a b; SREM set a; SADD set c; EXPIRE set 99"));
        cluster.turnstile.until_holding(4);
        cluster.nodes[at].kill();
        cluster.turnstile.lose_waiting_batches();
        assert_eq!(client.join().unwrap(), ":2; :1; :1; :1");
    });
    assert_eq!(redis.call("SCARD set; SISMEMBER set a"), ":2; :0");
    assert_eq!((cached_pages(&mut redis), losses(&cluster.router, "")), (PAGES, 0.0));
}

#[test]
#[ignore = "needs etcd"]
fn a_router_without_the_setting_also_empties_a_group_that_another_protects() {
    let (etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
    let plain = etcd.router(&format!("{list} {DOORS}"));
    let protecting = etcd.router(&protected(""));
    cache_all_pages(&mut protecting.redis());
    let at = owner_of(&plain, "tag");
    protecting.signal(Signal::SIGSTOP);
    nodes[at].kill();
    assert_eq!(old_pages_after_an_invalidation(&mut plain.redis()), 0);
    protecting.signal(Signal::SIGCONT);
    assert_eq!(cached_pages(&mut protecting.redis()), 0);
    assert_explained(&protecting, "node_lost", &format!("node {} was ejected", NAMES[at]));
}
