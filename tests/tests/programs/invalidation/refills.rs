//! A value that is stored in a race with a delete goes within the window, and no other is touched.

use super::owner_of;
use crate::doors::DOORS;
use crate::setup::{Cluster, node};
use ringcache_tests::{Redis, eventually};

/// The window is long, so that no test depends on the machine's speed.
fn cluster(more_flags: &str) -> Cluster {
    Cluster::new(3, &format!("{DOORS} --refill-window 100s {more_flags}"))
}

/// Whether `key` is gone, or will be by the end of the window.
fn goes_within_the_window(redis: &mut Redis, key: &str) -> bool {
    let ttl: i64 = redis.call(&format!("TTL {key}"))[1..].parse().unwrap();
    ttl == -2 || (0..=100).contains(&ttl)
}

#[test]
fn a_store_that_answers_the_last_miss_from_before_a_delete_is_not_kept() {
    let cluster = cluster("");
    let (mut redis, mut memcached, mut http) =
        (cluster.router.redis(), cluster.router.memcached(), cluster.client());
    for (key, race) in [
        ("set", "GET K; DEL K; SET K old"),
        ("add", "MGET K; UNLINK K; SET K old NX EX 999"),
        ("timed", "GETEX K EX 999; GETDEL K; SET K old; EXPIRE K 999"),
        ("hash", "HGETALL K; DEL K; HSET K f old; EXPIRE K 999"),
    ] {
        race.split("; ")
            .for_each(|command| drop(redis.call(&command.replace(" K", &format!(" {key}")))));
        assert_eq!(redis.call(&format!("EXISTS {key}")), ":0", "{race}");
    }
    assert_eq!(
        memcached.call("get m·delete m·set m 0 0 3·old·get m·"),
        "END·NOT_FOUND·STORED·END·"
    );
    assert_eq!(http.value("h"), None);
    http.delete("/cache/h");
    http.set("h", "old");
    assert_eq!(http.value("h"), None);
    // That miss has come after the delete, so its value is kept.
    http.set("h", "new");
    assert_eq!(redis.call("GET h; TTL h"), "\"new\"; :-1");
}

#[test]
fn while_other_misses_are_unanswered_the_value_is_served_and_cannot_be_given_longer() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    cluster.client().until_synced();
    // Equal reads in one batch are each counted.
    redis.call("GET k; GET k; GET k");
    assert_eq!(redis.call("DEL k; SET k old; GET k"), ":0; +OK; \"old\"");
    for command in ["PERSIST k", "EXPIRE k 999", "GETEX k EX 999", "APPEND k er"] {
        redis.call(command);
        assert!(goes_within_the_window(&mut redis, "k"), "{command}");
    }
    assert_eq!(redis.call("SET k old NX; EXISTS k; SET k old NX; EXISTS k"), "$-1; :1; $-1; :0");
}

#[test]
fn writes_with_no_race_counters_and_locks_are_untouched() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    let release = "EVAL if(redis.call('get',KEYS[1]))then(redis.call)('del',KEYS[1])end 1 K";
    for (n, story) in [
        "GET K; SET K v EX 999".into(),
        "GET K; SET K v; DEL K; GET K; SET K v EX 999".into(),
        "DEL K; SET K v EX 999".into(),
        "EXISTS K; TTL K; DEL K; SET K v EX 999".into(),
        "GET K; DEL K; INCR K; EXPIRE other 999; INCRBY K 5".into(),
        format!("SET K v NX; SET K w NX; {release}; {release}; DEL K; SET K v NX EX 999"),
    ]
    .into_iter()
    .enumerate()
    {
        let story: String = story;
        story
            .split("; ")
            .for_each(|command| drop(redis.call(&command.replace(" K", &format!(" k{n}")))));
        assert!(!goes_within_the_window(&mut redis, &format!("k{n}")), "{story}");
    }
}

#[test]
fn a_race_across_a_failover_is_caught_and_the_other_nodes_keys_are_untouched() {
    for copies in [1, 2] {
        let mut cluster = cluster(&format!("--copies {copies}"));
        let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
        http.until_synced();
        let keys = Vec::from_iter((0..40).map(|n| format!("k{n}")));
        let (moving, staying): (Vec<_>, Vec<_>) =
            keys.iter().partition(|key| owner_of(&cluster.router, key) == 0);
        let [early, late, lasting, ..] = moving[..] else { panic!("too few keys are on node a") };
        redis.call(&format!("SET {lasting} v EX 999; GET {early}; DEL {early}; GET {late}"));
        cluster.nodes[0].kill();
        redis.call(&format!("DEL {late}; SET {early} old; SET {late} old; EXPIRE {lasting} 999"));
        assert!(
            goes_within_the_window(&mut redis, early) && goes_within_the_window(&mut redis, late)
        );
        assert_eq!(goes_within_the_window(&mut redis, lasting), copies == 1);
        for key in staying {
            assert_eq!(redis.call(&format!("SET {key} v; TTL {key}")), "+OK; :-1");
        }
    }
}

#[test]
fn a_miss_in_a_transaction_counts_unless_the_transaction_stores_the_key() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    for (transaction, counts) in [
        ("MULTI; GET k; TTL k; EXEC", true),
        ("MULTI; HGETALL k; EXPIRE k 999; EXEC", true),
        ("WATCH k; MULTI; GET k; EXEC", true),
        ("MULTI; EXISTS k; TTL k; EXEC", false),
        ("MULTI; GET k; SET k v; EXEC", false),
    ] {
        for commands in ["DEL k", transaction, "DEL k", "SET k old EX 999"] {
            redis.call(commands);
        }
        assert_eq!(goes_within_the_window(&mut redis, "k"), counts, "{transaction}");
    }
}

#[test]
fn a_page_is_caught_although_it_is_an_index_until_it_gets_its_expiry() {
    let cluster = cluster("--protect-indexes");
    let mut redis = cluster.router.redis();
    for (key, store) in [("hash", "HSET hash f old"), ("string", "SET string old")] {
        assert!(redis.call(&format!("GET {key}; DEL {key}; {store}; TTL {key}")).ends_with(":-1"));
        redis.call(&format!("EXPIRE {key} 999"));
        assert!(goes_within_the_window(&mut redis, key), "{key}");
    }
    assert_eq!(redis.call("GET calm; SET calm v; EXPIRE calm 999"), "$-1; +OK; :1");
    assert!(!goes_within_the_window(&mut redis, "calm"));
}

#[test]
fn an_index_is_never_shortened() {
    let cluster = cluster("--protect-indexes");
    let mut redis = cluster.router.redis();
    assert_eq!(redis.call("HGETALL tag; DEL tag; HSET tag f v"), "*[]; :0; :1");
    assert_eq!(redis.call("GET page; DEL page; SET page old EX 999"), "$-1; :0; +OK");
    assert_eq!(redis.call("TTL tag; TTL page"), ":-1; :-2");
}

#[test]
#[cfg(target_os = "linux")]
fn a_flood_of_misses_keeps_the_nodes_bound_and_hides_no_race() {
    let cluster = Cluster::of(
        vec![node("--capacity 1MiB")],
        &format!("{DOORS} --refill-window 100s --timeout 10s"),
    );
    let mut redis = cluster.router.redis();
    for first in (0..600_000).step_by(1000) {
        let keys = String::from_iter((first..first + 1000).map(|n| format!(" k{n}")));
        redis.call(&format!("{}{keys}", if first < 500_000 { "MGET" } else { "DEL" }));
    }
    redis.call("GET k; DEL k; SET k old");
    assert!(goes_within_the_window(&mut redis, "k"));
    eventually("the node is within its bound", || {
        cluster.nodes[0].resident() <= (1 << 20) * 115 / 100 + (16 << 20)
    });
}
