//! What a comparison with Redis cannot show: random picks, scans in steps, limits and the other doors.

use super::{HASH, KINDS, SET, SORTED_SET, members};
use crate::doors::{DOORS, assert_has, cluster};
use crate::setup::{Cluster, node};
use std::collections::BTreeSet;

#[test]
fn each_kind_is_made_read_and_emptied() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    assert_eq!(
        redis.call("SADD s a b a; SADD t b c; SMISMEMBER s a c; SINTER s t; SDIFF s t; SREM s a b; EXISTS s"),
        r#":2; :2; *[:1, :0]; *["b"]; *["a"]; :2; :0"#
    );
    assert_eq!(
        redis.call("ZADD z 2 b 1 a; ZINCRBY z 1.5 a; ZRANGE z 0 -1 WITHSCORES; ZRANK z a; ZPOPMIN z 9; TYPE z"),
        r#":2; "2.5"; *["b", "2", "a", "2.5"]; :1; *["b", "2", "a", "2.5"]; +none"#
    );
    assert_has(redis.call("ZRANGE z - + BYLEX"), "-UNSUPPORTED ranges by LEX");
    cluster.router.until_logged("lacks protect_indexes");
    assert_eq!(cluster.router.log().matches("lacks protect_indexes").count(), 1);
}

#[test]
fn the_other_doors_and_the_commands_on_keys_know_each_kind() {
    let cluster = cluster("--copies 2");
    let (mut redis, mut http) = (cluster.router.redis(), cluster.client());
    for (kind, size) in KINDS.into_iter().flat_map(|kind| [(kind, 3), (kind, 3000)]) {
        let key = kind.name;
        kind.fill(&mut redis, 0..size);
        http.get(&format!("/cache/{key}")).assert_refused(409, "only Redis clients");
        assert_eq!(cluster.router.memcached().call(&format!("get {key}·")), "END·");
        assert_eq!(
            redis.call(&format!("SCAN 0 COUNT 99 TYPE {key}")),
            format!(r#"*["0", *["{key}"]]"#)
        );
        assert_eq!(
            redis.call(&format!(
                "EXPIRE {key} 99; COPY {key} a; DEL {key}; RENAME a {key}; TYPE {key}; TTL {key}"
            )),
            format!(":1; :1; :1; +OK; +{key}; :99")
        );
        assert_eq!(kind.scan_all(&mut redis, drop).0, members(0..size));
        assert_eq!(http.delete(&format!("/cache/{key}")).status, 200);
    }
}

#[test]
fn pops_give_each_member_once_also_in_scripts() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    SET.fill(&mut redis, 0..3000);
    assert_eq!(redis.command(&["SRANDMEMBER", "set", "-4000"]).items().len(), 4000);
    let mut popped = vec![redis.command(&["SPOP", "set"])];
    for count in ["1", "7", "700"].into_iter().cycle().take(15) {
        popped.extend_from_slice(redis.command(&["SPOP", "set", count]).items());
        let script = "return redis.call('spop', KEYS[1], 5)";
        popped.extend_from_slice(redis.command(&["EVAL", script, "1", "set"]).items());
    }
    let names = BTreeSet::from_iter(popped.iter().map(|member| member.text().to_owned()));
    assert_eq!(
        (popped.len(), names, redis.call("EXISTS set")),
        (3000, members(0..3000), ":0".into())
    );
    assert_eq!(cluster.client().metric("whole_copies_total"), 0.0);
}

#[test]
fn a_full_scan_returns_every_member_that_stays_while_others_come_and_go_and_its_node_dies() {
    for kind in KINDS {
        let mut cluster = cluster("--copies 2 --timeout 5s");
        let (mut redis, mut writer) = (cluster.router.redis(), cluster.router.redis());
        cluster.client().until_synced();
        kind.fill(&mut redis, 0..70_000);
        let owner = usize::from(cluster.client().owners(kind.name)[0].as_bytes()[0] - b'a');
        let (seen, steps) = kind.scan_all(&mut redis, |step| {
            kind.fill(&mut writer, 70_000 + 100 * step..70_100 + 100 * step);
            let gone = String::from_iter((0..10).map(|n| format!(" m{}", 60_000 + 10 * step + n)));
            assert_eq!(writer.call(&format!("{} {}{gone}", kind.remove, kind.name)), ":10");
            if step == 50 {
                cluster.nodes[owner].kill();
            }
        });
        assert!(seen.is_superset(&members(0..60_000)) && steps > 100, "{kind:?}");
    }
}

#[test]
fn a_hash_within_the_limits_of_version_0_3_keeps_its_order_and_is_scanned_in_one_step() {
    let cluster = cluster("--timeout 5s");
    let mut redis = cluster.router.redis();
    HASH.fill(&mut redis, 0..65_536);
    assert_eq!(redis.call("HDEL hash m0; HSET hash m0 last m1 first"), ":1; :1");
    let names = redis.command(&["HKEYS", "hash"]);
    let in_order = (1..65_536).chain([0]).map(|n| format!("m{n}"));
    assert!(names.items().iter().map(|name| name.text()).eq(in_order));
    assert_eq!(HASH.scan_all(&mut redis, drop).1, 1);
}

#[test]
fn a_write_past_a_limit_is_refused_and_changes_nothing() {
    let limits = [("--max-value 30000", ""), ("", "--max-value 30000"), ("--capacity 100000", "")];
    for (node_flags, router_flags) in limits {
        let cluster = Cluster::of(vec![node(node_flags)], &format!("{DOORS} {router_flags}"));
        let mut redis = cluster.router.redis();
        for (kind, size) in KINDS.into_iter().flat_map(|kind| [(kind, 10), (kind, 1500)]) {
            kind.fill(&mut redis, 0..size);
            let too_many = kind.adding(kind.name, 5..20_000);
            assert_has(redis.call(&too_many), "-UNSUPPORTED too large");
            assert_has(
                redis.call(&format!("MULTI; {too_many}; EXPIRE {} 9; EXEC", kind.name)),
                "too large",
            );
            assert_eq!(kind.scan_all(&mut redis, drop).0, members(0..size));
            assert_eq!(redis.call(&format!("DEL {}", kind.name)), ":1");
        }
    }
}

#[test]
fn scripts_that_no_prediction_fits_get_the_right_answer() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    SORTED_SET.fill(&mut redis, 0..3000);
    for (script, reply) in [
        // Each step depends on the one before.
        (
            "local n = 0 while redis.call('zpopmin', KEYS[1])[2] ~= '49' do n = n + 1 end return n",
            ":49",
        ),
        // On a wrong prediction, these would fail or never end.
        ("return redis.call('zscore', KEYS[1], 'm70') + 1", ":71"),
        ("if redis.call('zcard', KEYS[1]) == 0 then redis.call('get', 'other') end return 1", ":1"),
        ("redis.call('zrem', KEYS[1], 'm99') redis.call('llen', 'other')", "-UNSUPPORTED"),
        (
            "for n = 1, 20000 do redis.call('zrem', KEYS[1], n) end return redis.call('zcard', KEYS[1])",
            ":2950",
        ),
        (
            "local now = table.concat(redis.call('time'), '.') redis.call('zadd', KEYS[1], now, 'now') \
            return redis.call('zrevrange', KEYS[1], 0, 0, 'withscores')[1]",
            "\"now\"",
        ),
        (
            "local n = redis.call('zremrangebyrank', KEYS[1], 0, -1) redis.call('set', KEYS[1], n) return n",
            ":2951",
        ),
    ] {
        let got = redis.command(&["EVAL", script, "1", "zset"]).to_string();
        assert!(got.starts_with(reply), "{script} gave {got}");
    }
    assert_eq!(redis.call("GET zset"), "\"2951\"");
}
