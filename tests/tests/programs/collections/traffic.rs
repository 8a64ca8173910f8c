//! A command on a few members moves no more than those between the router and the nodes.

use super::{KINDS, SET, SORTED_SET};
use crate::doors::DOORS;
use crate::setup::Cluster;

const LIMITER: &str = "redis.call('zremrangebyscore',KEYS[1],0,5)\
    if(redis.call('zcard',KEYS[1])<1e6)then\tredis.call('zadd',KEYS[1],1e6,'last')end\t\
    return\tredis.call('pexpire',KEYS[1],1e6)";

fn carried(cluster: &Cluster) -> usize {
    cluster.relays.iter().map(|relay| relay.bytes_carried()).sum()
}

#[test]
fn no_command_on_a_few_members_moves_the_collection() {
    // Probes are rare, so that they add little to the count.
    let cluster =
        Cluster::relayed(2, &format!("{DOORS} --copies 2 --timeout 5s --probe-interval 5s"));
    let mut redis = cluster.router.redis();
    cluster.client().until_synced();
    KINDS.iter().for_each(|kind| kind.fill(&mut redis, 0..70_000));
    for commands in [
        "HSET hash m1 5; HSETNX hash new 1; HGET hash m2; HMGET hash m1 m3; HDEL hash m4; HLEN hash",
        "HINCRBY hash m5 1; HINCRBYFLOAT hash m6 0.5; HRANDFIELD hash 3 WITHVALUES; HSCAN hash 0",
        "SADD set new; SISMEMBER set m1; SREM set m2; SPOP set 3; SRANDMEMBER set; SSCAN set 0; SCARD set",
        "ZADD zset 5 new; ZINCRBY zset 1 m9; ZRANK zset m50000; ZRANGE zset 60000 60005; ZCOUNT zset 0 +inf",
        "ZPOPMAX zset; ZREMRANGEBYSCORE zset 100 105; ZRANGEBYSCORE zset 0 +inf LIMIT 50000 3; ZSCAN zset 0",
        "EXPIRE set 999; EXPIRE set 9999 GT; PERSIST set; TTL set; TYPE set; MEMORY USAGE set",
        "GET set; MGET set hash; GETRANGE set 0 1; APPEND set x; SETNX set x; GETDEL set; HGET set f",
        "MULTI; SADD set more; PEXPIRE set 999000; SCARD set; EXEC",
        "WATCH hash; HGET hash m7; MULTI; HSET hash m7 x; HINCRBY hash m8 1; EXEC",
        &format!("EVAL {LIMITER} 1 zset"),
        "EVAL for\tn=10,29\tdo\tredis.call('hset',KEYS[1],'m'..n,redis.call('hget',KEYS[1],'m'..n)+1)end 1 hash",
        "MULTI; HGET hash m29; DEL hash; EXEC",
    ] {
        let before = carried(&cluster);
        let replies = redis.call(commands);
        assert!(!replies.contains("-UN") && !replies.contains("-ERR"), "{commands} gave {replies}");
        let moved = carried(&cluster) - before;
        assert!(moved < 20_000, "{commands} moved {moved} bytes");
    }
    assert_eq!(cluster.client().metric("whole_copies_total"), 0.0);
}

#[test]
fn a_pipeline_that_builds_a_collection_moves_each_member_once() {
    let cluster = Cluster::relayed(1, &format!("{DOORS} --timeout 5s"));
    let (mut redis, before) = (cluster.router.redis(), carried(&cluster));
    for first in (0..20_000).step_by(2000) {
        let adds = (first..first + 2000).map(|n| SET.adding("set", n..n + 1));
        assert_eq!(redis.call(&Vec::from_iter(adds).join("; ")), [":1"; 2000].join("; "));
    }
    assert!(carried(&cluster) - before < 20_000 * 150);
}

#[test]
fn a_loop_that_only_a_wrong_prediction_keeps_going_does_not_move_the_collection() {
    let cluster = Cluster::relayed(1, &format!("{DOORS} --timeout 5s --probe-interval 5s"));
    let mut redis = cluster.router.redis();
    SORTED_SET.fill(&mut redis, 0..70_000);
    let before = carried(&cluster);
    let script = "while\tredis.call('zcard',KEYS[1])<10\tdo\tend\treturn(1)";
    assert_eq!(redis.call(&format!("EVAL {script} 1 zset")), ":1");
    let moved = carried(&cluster) - before;
    assert!(moved < 400_000, "{moved} bytes");
}
