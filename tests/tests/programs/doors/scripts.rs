//! Scripts are atomic, and stay in their sandbox.

use super::{DOORS, assert_has, cluster};
use crate::setup::{Etcd, three_nodes};
use ringcache_tests::{Program, Redis, in_parallel};

const ADD_ONE: &str = "local n = tonumber(redis.call('get', KEYS[1]) or 0) + 1 redis.call('set', KEYS[1], n) return n";

fn eval(redis: &mut Redis, script: &str) -> String {
    redis.command(&["EVAL", script, "1", "k"]).to_string()
}

fn assert_no_update_is_lost(routers: [&Program; 2]) {
    let sums = in_parallel(50, |client| {
        let mut redis = routers[client % 2].redis();
        // Some use the op that needs no update, and must not starve the others.
        Vec::from_iter((0..200).map(|_| {
            if client < 50 - 4 { eval(&mut redis, ADD_ONE) } else { redis.call("INCR k") }
        }))
    });
    let mut sums =
        Vec::from_iter(sums.concat().iter().map(|sum| sum[1..].parse::<u32>().expect(sum)));
    sums.sort_unstable();
    assert!(sums.into_iter().eq(1..=10_000));
}

#[test]
fn fifty_clients_of_two_routers_lose_no_update() {
    let cluster = cluster("--timeout 10s");
    assert_no_update_is_lost([&cluster.router, &cluster.second_router()]);
}

#[test]
#[ignore = "needs etcd"]
fn nor_do_they_with_copies_on_etcd() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let routers =
        [(); 2].map(|()| etcd.router(&format!("{list} {DOORS} --copies 2 --timeout 10s")));
    assert_no_update_is_lost(routers.each_ref());
}

#[test]
fn scripts_are_kept_by_their_hash_until_flushed() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    assert_eq!(redis.command(&["SCRIPT", "LOAD", "return 1"]).text(), sha);
    assert_eq!(
        redis.call(&format!("EVALSHA {} 0; SCRIPT EXISTS {sha} x", sha.to_uppercase())),
        ":1; *[:1, :0]"
    );
    assert_has(redis.call(&format!("SCRIPT FLUSH; EVALSHA {sha} 0")), "+OK; -NOSCRIPT");
    assert_has(
        redis.command(&["SCRIPT", "LOAD", "return ("]),
        "-ERR Error compiling script: user_script:1",
    );
}

#[test]
fn a_script_that_fails_by_itself_keeps_its_writes_as_in_redis() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    assert_has(
        eval(&mut redis, "redis.call('set', KEYS[1], 'x') redis.call('incr', KEYS[1])"),
        "-ERR value is not an integer",
    );
    assert_eq!(redis.call("GET k"), "\"x\"");
    assert_has(redis.call("EVAL return 2 a b"), "atomic");
    assert_has(eval(&mut redis, "return redis.call('flushall')"), "not allowed");
    assert_eq!(eval(&mut redis, "return {ok = 'a\\r\\n+b'}") + &redis.call("PING"), "+a  +b+PONG");
}

#[test]
fn a_script_has_no_files_bytecode_or_globals() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    for name in "io os package debug require dofile loadfile load loadstring coroutine newproxy getfenv setfenv print".split(' ') {
        assert_has(eval(&mut redis, &format!("return {name}")), "nonexistent global");
    }
    assert_has(eval(&mut redis, "\x1bLuaQ"), "binary chunk");
    assert_has(eval(&mut redis, "x = 1"), "readonly");
    assert_eq!(
        eval(&mut redis, "redis.call = nil return string.dump") + &eval(&mut redis, ADD_ONE),
        "$-1:1"
    );
}

#[test]
fn an_endless_or_greedy_script_is_stopped_and_writes_nothing() {
    let cluster = cluster("");
    let cases = [
        ("while true do end", "stopped"),
        ("while true do pcall(function() while true do end end) end", "stopped"),
        ("xpcall(function() while true do end end, function() while true do end end)", "stopped"),
        ("return ('a'):rep(300):find('.-.-.-.-.-.-b')", "stopped"),
        ("while true do (''):rep(2^31 - 1) end", "stopped"),
        (
            "local s, t = ('x'):rep(2^20), {} for n = 1, 99999 do t[n] = s end table.sort(t, function(a, b) return not redis.sha1hex(a) end)",
            "stopped",
        ),
        (
            "local t = {} for n = 1, 9 do t[n] = setmetatable({}, {__lt = rawequal}) end while true do table.sort(t, rawequal) end",
            "stopped",
        ),
        ("local s = 'x' while true do s = s .. s end", "memory"),
        ("pcall(string.rep, 'x', 2^30) return 1", "memory"),
        ("local t = {} for n = 1, 40 do t = {t, t} end return t", "memory"),
        ("local t = {} t[1] = t return t", "nested"),
        ("pcall(redis.call, 'get', 'undeclared')", "atomic"),
    ];
    let mut redis = cluster.router.redis();
    for (script, cause) in cases {
        assert_has(eval(&mut redis, &format!("redis.call('set', KEYS[1], 1); {script}")), cause);
        assert_eq!(redis.call("GET k"), "$-1", "{script}");
    }
    for (script, cause) in [
        ("table.insert({}, -2^31, 1)", "out of range"),
        ("return unpack({}, 0, 2^31 - 1)", "out of range"),
        ("math.abs = function() return 0 end return unpack({}, 0, '2147483647')", "out of range"),
        ("return unpack({}, 0 / 0, 0)", "out of range"),
        ("local function f() return 1 + f() end return f()", "-ERR"),
        ("local function f() return ('x'):gsub('x', f) end return f()", "-ERR"),
        ("local t = {} t[1] = t return cjson.encode(t)", "nested"),
        ("return cjson.decode(('['):rep(100000))", "recursion"),
    ] {
        assert_has(eval(&mut redis, script), cause);
    }
}
