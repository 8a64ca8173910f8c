//! A flush that asks for no reply comes before every command that arrives after it.

use super::cluster;
use crate::setup::Cluster;
use ringcache_tests::Redis;

const TRIES: usize = 10;

/// Stores a string `k` and a hash `h`, starts a flush, and at once runs `commands`.
fn just_after_a_flush(cluster: &Cluster, redis: &mut Redis, commands: &str) -> String {
    assert_eq!(redis.call("SET k old EX 100; HSET h f old"), "+OK; :1");
    let mut memcached = cluster.router.memcached();
    memcached.call("");
    // The router has one thread, and reads its open connections in the order in which they send.
    memcached.0.send_raw("flush_all noreply\r\n").unwrap();
    assert_eq!(redis.call("PING"), "+PONG");
    redis.call(commands)
}

#[test]
fn it_wipes_no_later_write() {
    let cluster = cluster("--threads 1");
    let mut redis = cluster.router.redis();
    for (first, reply) in [
        ("EXISTS k", ":0"),
        ("TTL k", ":-2"),
        ("STRLEN k", ":0"),
        ("HGET k f", "$-1"),
        ("GET k", "$-1"),
        ("GETDEL k", "$-1"),
        ("APPEND k x", ":1"),
    ] {
        for _ in 0..TRIES {
            let replies = just_after_a_flush(&cluster, &mut redis, &format!("{first}; SET k new"));
            assert_eq!(replies, format!("{reply}; +OK"), "{first}");
            // This waits for the flush in any version, so the flush is over after it.
            assert_eq!(
                cluster.router.memcached().call("get k·"),
                "VALUE k 0 3·new·END·",
                "{first}"
            );
        }
    }
}

#[test]
fn no_later_command_sees_what_it_removes() {
    let cluster = cluster("--threads 1");
    let mut redis = cluster.router.redis();
    for (command, reply) in [
        ("HGET h f", "$-1"),
        ("HGETALL h", "*[]"),
        ("TTL k", ":-2"),
        ("TYPE h", "+none"),
        ("MEMORY USAGE k", "$-1"),
        ("PERSIST k", ":0"),
        ("MGET k", "*[$-1]"),
        ("RENAME k other", "-ERR no such key"),
        ("COPY k other", ":0"),
        ("EVAL return(redis.call('get',KEYS[1])) 1 k", "$-1"),
        ("MULTI; TTL k; HLEN h; EXEC", "+OK; +QUEUED; +QUEUED; *[:-2, :0]"),
        ("DBSIZE", ":0"),
        ("KEYS *", "*[]"),
    ] {
        for _ in 0..TRIES {
            assert_eq!(just_after_a_flush(&cluster, &mut redis, command), reply, "{command}");
            assert_eq!(redis.call("GET k"), "$-1");
        }
    }
}
