//! With no fault, nobody sees half of an update, and none is lost.

use super::{TRANSFER, eval, tag_pages};
use crate::doors::{assert_has, cluster};
use ringcache_tests::{Redis, eventually, in_parallel};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[test]
fn transfers_of_every_form_keep_the_total_through_two_routers() {
    const ROUNDS: usize = 150;
    let total = "local sum = 0 for n = 0, 4 do sum = sum + (redis.call('get', 'a' .. n) or 0) end return sum";
    for copies in [1, 2] {
        let cluster = cluster(&format!("--timeout 10s --copies {copies}"));
        let second = cluster.second_router();
        second.client().until_synced();
        let doors = [cluster.router.door("redis"), second.door("redis")];
        let sent = in_parallel(8, |client| {
            let (mut redis, mut random) =
                (Redis::new(doors[client % 2]), fastrand::Rng::with_seed(client as u64));
            let mut changes = [0; 5];
            for _ in 0..ROUNDS {
                let from = random.usize(..5);
                let to = (from + random.usize(1..5)) % 5;
                let has_moved = match client / 2 {
                    0 | 1 => {
                        eval(&mut redis, TRANSFER, &format!("2 a{from} a{to} 1")).starts_with(':')
                    }
                    2 => !redis
                        .call(&format!(
                            "WATCH a{from} a{to}; MULTI; DECR a{from}; INCR a{to}; EXEC"
                        ))
                        .ends_with("*-1"),
                    _ => {
                        assert_eq!(eval(&mut redis, total, "0"), ":0");
                        false
                    }
                };
                changes[from] -= i64::from(has_moved);
                changes[to] += i64::from(has_moved);
            }
            changes
        });
        for account in 0..5 {
            let sum: i64 = sent.iter().map(|changes| changes[account]).sum();
            assert_eq!(
                cluster.router.redis().call(&format!("INCRBY a{account} 0")),
                format!(":{sum}")
            );
        }
    }
}

#[test]
fn no_kind_of_client_starves_on_hot_keys_and_plain_readers_see_no_half() {
    let cluster = cluster("--timeout 10s");
    let second = cluster.second_router();
    second.client().until_synced();
    let (busy, other) = (cluster.router.door("redis"), second.door("redis"));
    let [a, b] = ["a", "b"].map(|node| cluster.client().key_on(&[node]));
    let both = "redis.call('incr', KEYS[1]) return redis.call('incr', KEYS[2])";
    let modest = [
        format!("INCRBY {a} 0"),
        format!("EVAL return\tredis.call('incrby',KEYS[1],0) 1 {b}"),
        format!("EVAL {TRANSFER} 2 {b} {a} 0"),
        format!("INCRBY {a} 0; INCRBY {b} 0"),
    ];
    let finished = AtomicUsize::new(0);
    in_parallel(modest.len() + 6, |client| {
        let Some(commands) = modest.get(client) else {
            let mut redis = Redis::new(busy);
            while finished.load(Relaxed) < modest.len() {
                assert!(eval(&mut redis, both, &format!("2 {a} {b}")).starts_with(':'));
            }
            return;
        };
        let mut redis = Redis::new(other);
        let replies =
            (0..100).map(|_| Vec::from_iter(commands.split("; ").map(|it| redis.call(it))));
        let replies = Vec::from_iter(replies.flatten());
        finished.fetch_add(1, Relaxed);
        // The two counters rise together, so each read is at least the one before, of either.
        let counts = replies.iter().map(|reply| reply[1..].parse::<u64>().expect(reply));
        assert!(counts.is_sorted(), "{commands}: {replies:?}");
    });
}

#[test]
fn a_series_of_slow_scripts_starves_neither_a_read_nor_another_update() {
    let cluster = cluster("--timeout 10s");
    let (door, finished) = (cluster.router.door("redis"), AtomicUsize::new(0));
    let slow = "for _ = 1, 1000000 do end return redis.call('incr', KEYS[2])";
    in_parallel(4, |client| {
        let mut redis = Redis::new(door);
        let Some(command) = ["INCRBY hot 0", "COPY hot b REPLACE"].get(client) else {
            while finished.load(Relaxed) < 2 {
                eval(&mut redis, slow, "2 a hot");
            }
            return;
        };
        let replies = Vec::from_iter((0..10).map(|_| redis.call(command)));
        finished.fetch_add(1, Relaxed);
        assert!(replies.iter().all(|reply| reply.starts_with(':')), "{replies:?}");
    });
}

#[test]
fn a_script_may_loop_on_a_value_and_extend_an_entry_that_is_about_to_expire() {
    let cluster = cluster("--timeout 10s");
    let mut redis = cluster.router.redis();
    redis.call("MSET a 1 b 2");
    let looping =
        "local n = 0 while n < 3 do n = n + (redis.call('get', KEYS[1] .. '') or 0) end return n";
    assert_eq!(eval(&mut redis, looping, "2 a b"), ":3");

    let extend = "return\tredis.call('expire',KEYS[1],99)";
    for size in [1, 100_000] {
        // On a busy machine, the entry may have expired before the script has begun.
        eventually("the entry is extended", || {
            let set = format!("SET k {} PX 150", "x".repeat(size));
            let replies = redis.call(&format!("{set}; EVAL {extend} 2 k b; STRLEN k"));
            assert!(
                [format!("+OK; :1; :{size}"), "+OK; :0; :0".into()].contains(&replies),
                "{replies}"
            );
            replies.starts_with("+OK; :1")
        });
    }
}

#[test]
fn of_two_renames_through_two_routers_one_succeeds_and_a_racing_delete_spares_the_new_key() {
    let cluster = cluster("--timeout 10s");
    let second = cluster.second_router();
    second.client().until_synced();
    let mut clients = [cluster.router.redis(), second.redis()];
    let mut race = |commands: [&str; 2]| {
        clients[0].call("SET a v; SET b old");
        clients
            .iter_mut()
            .zip(commands)
            .for_each(|(client, it)| client.0.send_raw(format!("{it}\r\n")).unwrap());
        let replies = clients.each_mut().map(|client| client.receive().unwrap().to_string());
        format!("{}; {}", replies.join("; "), clients[0].call("MGET a b"))
    };
    for _ in 0..200 {
        let ending = race(["RENAME a b"; 2]);
        let allowed =
            [r#"+OK; -ERR no such key; *[$-1, "v"]"#, r#"-ERR no such key; +OK; *[$-1, "v"]"#];
        assert!(allowed.contains(&&*ending), "{ending}");
        let ending = race(["RENAME a b", "DEL a"]);
        let allowed = [r#"+OK; :0; *[$-1, "v"]"#, r#"-ERR no such key; :1; *[$-1, "old"]"#];
        assert!(allowed.contains(&&*ending), "{ending}");
    }
}

#[test]
fn a_transaction_may_mix_any_commands_on_any_keys() {
    let cluster = cluster("--copies 2");
    let mut redis = cluster.router.redis();
    let mut exec = |commands: &str| {
        redis.call(&format!("MULTI; {commands}; EXEC")).rsplit("; ").next().unwrap().to_owned()
    };
    assert_eq!(
        exec("SETEX a 99 1; RENAMENX a b; INCR b; TTL b; EXISTS a"),
        "*[+OK, :1, :2, :99, :0]"
    );
    assert_eq!(
        exec("SET c 1; DBSIZE; DEL b c; KEYS *; SET c 2; SCAN 0"),
        r#"*[+OK, :2, :2, *[], +OK, *["0", *["c"]]]"#
    );
    assert_eq!(
        exec("INCR c; FLUSHDB; INCR c; COPY c c DB 1; SELECT 1; RENAME c d; GET d"),
        r#"*[:3, +OK, :1, :1, +OK, +OK, "1"]"#
    );

    let mut other = cluster.router.redis();
    for (meanwhile, result) in
        [("SET x 1", "*-1"), ("DEL y", "*[:1]"), ("SELECT 1; SET d 2", "*-1")]
    {
        redis.call("SELECT 1; WATCH d; SELECT 0; WATCH x y");
        other.call(meanwhile);
        assert_eq!(
            redis.call("MULTI; INCR z; EXEC"),
            format!("+OK; +QUEUED; {result}"),
            "{meanwhile}"
        );
    }
}

#[test]
fn a_pipeline_stays_in_order_around_a_script_that_computes_its_keys() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    // Each text is new to the router.
    for n in 0..20 {
        let script = format!("return\tredis.call('incrby',KEYS[1]..':count',{n})");
        assert_eq!(
            redis.call(&format!("SET k:count 100; EVAL {script} 1 k; GET k:count; DEL k:count")),
            format!(r#"+OK; :{0}; "{0}"; :1"#, 100 + n)
        );
    }
    let hidden = "local\tt;KEYS[1],t='other',1;return\tredis.call('incr',KEYS[1])";
    assert_eq!(redis.call(&format!("EVAL {hidden} 1 k")), ":1");
    assert_eq!(redis.call("MGET k other"), r#"*[$-1, "1"]"#);
}

#[test]
fn a_script_may_list_keys_follow_a_chain_and_pick_at_random() {
    let cluster = cluster("--timeout 10s");
    let mut redis = cluster.router.redis();
    tag_pages(&mut redis, 100);
    let popped =
        "local key = redis.call('spop', KEYS[1]) return key == 'page-' .. redis.call('get', key)";
    assert_eq!(eval(&mut redis, popped, "1 tag"), ":1");
    let chain = "local n = 0 for _ = 1, 30 do n = redis.call('get', 'page-' .. n + 1) end return n";
    assert_eq!(eval(&mut redis, chain, "0"), "\"30\"");
    let flush = "local cursor, n = 0, 0 repeat local step = redis.call('scan', cursor, 'match', ARGV[1]) \
        for _, key in ipairs(step[2]) do n = n + redis.call('del', key) end cursor = tonumber(step[1]) \
        until cursor == 0 redis.call('set', 'page-1x', 1) return {n, redis.call('keys', ARGV[1])}";
    assert_eq!(eval(&mut redis, flush, "0 page-1*"), r#"*[:11, *["page-1x"]]"#);
    assert_eq!(eval(&mut redis, "return redis.call('get', KEYS[2])", "2  page-7"), "\"7\"");
    assert_has(redis.call("EVAL_RO return\tredis.call('rename','tag','b') 0"), "read-only");
}

#[test]
fn large_values_of_every_kind_move_whole() {
    let cluster = cluster("--timeout 10s --copies 2");
    let mut redis = cluster.router.redis();
    tag_pages(&mut redis, 5000);
    redis.call(&format!("SET text {}", "x".repeat(1 << 20)));
    let script = "redis.call('srem', 'tag', 'page-0') redis.call('rename', 'tag', 'set') \
        redis.call('sadd', 'set', 'new', 'newer') redis.call('copy', 'text', 'copy') \
        return {redis.call('scard', 'set'), redis.call('append', 'copy', 'y'), #redis.call('get', 'text')}";
    assert_eq!(eval(&mut redis, script, "0"), "*[:5001, :1048577, :1048576]");
    assert_eq!(redis.call("EXISTS tag; SCARD set; STRLEN copy"), ":0; :5001; :1048577");
}
