//! The commands of frameworks that CI cannot install, as read from their source.

use super::{assert_has, cluster, real_redis};
use ringcache_tests::Redis;

/// Spring Session's `RedisSessionRepository`: a session is made, used, given a new id at sign-in,
/// and ended. Its expiry is in 2040.
const SPRING_SESSION: &str = "\
    HMSET spring:session:sessions:1 creationTime 1 maxInactiveInterval 1800 lastAccessedTime 1; \
    PEXPIREAT spring:session:sessions:1 2208988800000; HGETALL spring:session:sessions:1; \
    EXISTS spring:session:sessions:1; RENAME spring:session:sessions:1 spring:session:sessions:2; \
    HMSET spring:session:sessions:2 lastAccessedTime 2 sessionAttr:user Tom; \
    PEXPIREAT spring:session:sessions:2 2208988900000; HGETALL spring:session:sessions:1; \
    HGETALL spring:session:sessions:2; DEL spring:session:sessions:2; EXISTS spring:session:sessions:2";

/// ASP.NET's `RedisCache`: set, get with a sliding expiry, refresh and remove. Its older versions
/// set by a script.
const ASP_NET: &str = "\
    HMSET k absexp -1 sldexp 12000000000 data one; EXPIRE k 1200; HMGET k absexp sldexp data; \
    EXPIRE k 1200; HMGET k absexp sldexp; UNLINK k; HMGET k absexp sldexp data; \
    EVAL redis.call('HSET',KEYS[1],'absexp',-1,'sldexp',-1,'data',ARGV[1])redis.call('EXPIRE',KEYS[1],60)return(1) 1 k two; \
    HMGET k absexp sldexp data; TTL k";

#[test]
#[ignore = "needs redis-server"]
fn spring_session_and_asp_net_get_the_replies_of_redis() {
    let (cluster, redis) = (cluster(""), real_redis());
    for commands in [SPRING_SESSION, ASP_NET] {
        assert_eq!(cluster.router.redis().call(commands), Redis::new(redis.address).call(commands));
    }
}

#[test]
fn the_handshake_of_stackexchange_redis_finds_one_writable_server() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    assert_eq!(redis.call("CLIENT SETNAME app; CLIENT SETINFO lib-name SE.Redis"), "+OK; +OK");
    assert_eq!(redis.call("CONFIG GET databases"), r#"*["databases", "16"]"#);
    for probe in ["SENTINEL MASTERS", "CLUSTER NODES"] {
        assert_has(redis.call(probe), "-ERR");
    }
    assert_has(redis.call("INFO replication"), "role:master");
    assert_has(redis.call("INFO server"), "redis_mode:standalone");
    assert_eq!(redis.call("GET __Booksleeve_TieBreak; ECHO id"), r#"$-1; "id""#);
}

#[test]
fn rueidis_connects_only_with_its_client_side_cache_disabled() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    assert_has(redis.call("HELLO 3"), r#""proto", :3"#);
    // rueidis gives up on this error, and leaves the command out with `DisableCache`.
    assert_has(redis.call("CLIENT TRACKING ON OPTIN"), "-ERR");
    let names = "CLIENT SETINFO LIB-NAME rueidis; CLIENT SETINFO LIB-VER 1.0.76";
    assert_eq!(redis.call(names), "+OK; +OK");
    // It takes an error that has this word for a sign of a standalone server.
    let slots = redis.call("CLUSTER SLOTS");
    assert!(slots.starts_with('-') && slots.to_uppercase().contains("CLUSTER"), "{slots}");
}

/// The scripts are not Redisson's own, but declare the same keys and make the same kinds of calls.
#[test]
fn a_lock_in_the_manner_of_redisson_is_released_only_by_a_script_that_does_not_publish() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    let take = "redis.call('hincrby', KEYS[1], ARGV[1], 1) redis.call('pexpire', KEYS[1], 30000)";
    assert_eq!(redis.command(&["EVAL", take, "1", "lock", "thread"]).to_string(), "$-1");
    // `RLock` also publishes, and the spin lock does not.
    let release = "redis.call('del', KEYS[1]) redis.call('set', KEYS[#KEYS], 1, 'px', 9000) \
        if #KEYS == 3 then redis.call('publish', KEYS[2], 0) end";
    let publishing = ["EVAL", release, "3", "lock", "channel:{lock}", "latch:{lock}"];
    assert_has(redis.command(&publishing), "-UNSUPPORTED");
    assert_eq!(redis.call("HGET lock thread"), r#""1""#);
    redis.command(&["EVAL", release, "2", "lock", "latch:{lock}"]);
    assert_eq!(redis.call("EXISTS lock; EXISTS latch:{lock}"), ":0; :1");
}
