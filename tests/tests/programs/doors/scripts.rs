//! Scripts are atomic, and stay in their sandbox.

use super::{DOORS, assert_has, cluster};
use crate::setup::{Etcd, three_nodes};
use ringcache_tests::{Program, Redis, in_parallel};
use std::collections::BTreeSet;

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
    assert_has(eval(&mut redis, "return redis.call('flushall')"), "not allowed");
    assert_eq!(eval(&mut redis, "return {ok = 'a\\r\\n+b'}") + &redis.call("PING"), "+a  +b+PONG");
}

#[test]
fn a_script_has_no_files_bytecode_or_globals() {
    let cluster = cluster("");
    let mut redis = cluster.router.redis();
    for name in
        "io os package debug require dofile loadfile newproxy getfenv setfenv print".split(' ')
    {
        assert_has(eval(&mut redis, &format!("return {name}")), "nonexistent global");
    }
    assert_has(eval(&mut redis, "\x1bLuaQ"), "binary chunk");
    assert_has(eval(&mut redis, "x = 1"), "readonly");
    assert_eq!(eval(&mut redis, "return string.dump"), "$-1");
}

#[test]
fn nothing_that_a_script_does_is_seen_by_the_next() {
    let cluster = cluster("--threads 1");
    let mut redis = cluster.router.redis();
    // It tries every way of writing to every table that it can reach.
    let vandal = "
        local seen = {}
        local function spoil(t)
          if type(t) ~= 'table' or seen[t] then return end
          seen[t] = true
          for _, inner in pairs(t) do spoil(inner) end
          spoil(getmetatable(t)) spoil(select(2, pairs(t)))
          pcall(rawset, t, 'mark', 1) pcall(function() t.mark = 1 end) pcall(table.insert, t, 1)
          pcall(setmetatable, t, {__index = {mark = 1}})
        end
        spoil(_G) spoil(getmetatable('')) spoil(rawget(_G, 'string'))
        redis.setresp(3) math.randomseed(1)";
    let witness = "
        local found = 0
        for _, t in pairs({_G, KEYS, ARGV, string, table, math, redis, cjson, cmsgpack, struct, bit, getmetatable('')}) do
          if select(2, pcall(function() return t.mark end)) == 1 or rawget(t, 1) == 1 then found = found + 1 end
        end
        return {found, type(('').mark), type(redis.call('get', KEYS[1])), math.random(2 ^ 30)}";
    let after_the_vandal = |_| {
        assert_eq!(eval(&mut redis, vandal), "$-1");
        let seen = eval(&mut redis, witness);
        assert!(seen.starts_with("*[:0, \"nil\", \"boolean\", :"), "{seen}");
        seen
    };
    assert!(BTreeSet::from_iter((0..20).map(after_the_vandal)).len() > 17);
    let in_use = "return collectgarbage('count')";
    let before = eval(&mut redis, in_use);
    eval(&mut redis, "KEYS[2] = ('x'):rep(100000)");
    assert_eq!(eval(&mut redis, in_use), before);
}

#[test]
fn garbage_does_not_count_as_memory_in_use() {
    let cluster = cluster("");
    let script = "local kept, s = ('k'):rep(2 ^ 22), ('x'):rep(2 ^ 20) local t \
        for n = 1, 40 do t = s .. n end return #t + #kept";
    assert_eq!(eval(&mut cluster.router.redis(), script), format!(":{}", (5 << 20) + 2));
}

#[test]
fn a_long_script_holds_up_no_other_client() {
    let cluster = cluster("--threads 1");
    let (mut long, mut other) = (cluster.router.redis(), cluster.router.redis());
    long.0.send_raw(Redis::encode(&["EVAL", "while true do end", "1", "k"]).repeat(3)).unwrap();
    (1..100).for_each(|n| {
        assert_eq!(other.command(&["EVAL", ADD_ONE, "1", "n"]).to_string(), format!(":{n}"))
    });
    let stream = long.0.stream().unwrap().get_ref();
    stream.set_nonblocking(true).unwrap();
    let mut replies = [0; 1000];
    let answered = stream
        .peek(&mut replies)
        .map_or(0, |length| replies[..length].split(|&byte| byte == b'\n').count() - 1);
    assert!(answered < 3, "the other client was served only after all three");
}

#[test]
fn an_endless_or_greedy_script_is_stopped_and_writes_nothing() {
    /// The speed of the machine decides whether its time or its memory ends first.
    const EITHER: &str = "-UNSUPPORTED";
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
        (
            "local a, b, t = ('x'):rep(105), ('x'):rep(92), {} \
            local json = ('\"' .. a .. '#' .. b .. '\",'):rep(20000):gsub('#', function() t[1] = (t[1] or 9999) + 1 return t[1] end) \
            while true do cjson.decode('[' .. json .. '0]') end",
            "stopped",
        ),
        ("local t = {} for n = 1, 40 do t = {t, t} end return cjson.encode(t)", EITHER),
        (
            "local t = {} for n = 1, 9 do t = {t, t, t, t, t, t, t, t} end t = {('x'):rep(999), t} while true do cmsgpack.pack(t) end",
            EITHER,
        ),
        ("return ('x'):rep(9999):gsub('.', ('%0'):rep(9999))", EITHER),
        (
            "local s = ('x'):rep(2^20) return struct.pack(('s'):rep(99), s, s, s, s, s, s, s, s, s, s)",
            "memory",
        ),
        ("redis.call('setrange', KEYS[1], 16000000, 'x')", "memory"),
        ("local s = 'x' while true do s = s .. s end", "memory"),
        ("pcall(string.rep, 'x', 2^30) return 1", "memory"),
        ("local t = {} for n = 1, 40 do t = {t, t} end return t", EITHER),
        ("local t = {} t[1] = t return t", "nested"),
        ("redis.call('get', 'undeclared') while true do end", "stopped"),
    ];
    let mut redis = cluster.router.redis();
    for (script, cause) in cases {
        assert_has(eval(&mut redis, &format!("redis.call('set', KEYS[1], 1); {script}")), cause);
        assert_eq!(redis.call("GET k"), "$-1", "{script}");
    }
    for (script, cause) in [
        ("local function f() return 1 + f() end return f()", "-ERR"),
        ("local function f() return ('x'):gsub('x', f) end return f()", "-ERR"),
        ("local t = {} t[1] = t return cjson.encode(t)", "nested"),
        ("return cjson.decode(('['):rep(100000))", "nested"),
        ("return cmsgpack.unpack(('\\161x'):rep(100000))", "too many results"),
        (
            "local t = {} for n = 1, 7990 do t[n] = 'k' .. n end return redis.call(unpack(t))",
            "too many arguments",
        ),
    ] {
        assert_has(eval(&mut redis, script), cause);
    }
}

#[test]
fn a_command_takes_as_many_arguments_as_lua_can_unpack() {
    let cluster = cluster("--timeout 10s");
    let mut redis = cluster.router.redis();
    for arguments in [5000, 7950].into_iter().chain((7960..7996).step_by(2)) {
        let script = format!(
            "local words = {{}} for n = 1, {arguments} do words[n] = 'w' .. n end \
            redis.call('del', KEYS[1]) return redis.call('hset', KEYS[1], unpack(words))"
        );
        redis.call("DEL k; HSET k before v");
        let (reply, fields) = (eval(&mut redis, &script), format!(":{}", arguments / 2));
        if arguments > 7950 && reply.starts_with("-UNSUPPORTED") {
            assert_eq!(redis.call("HKEYS k"), r#"*["before"]"#);
        } else {
            assert_eq!((&reply, &redis.call("HLEN k")), (&fields, &fields));
        }
    }
}

/// Redis would go on in each case, so the script's author has not planned for half of it to run.
#[test]
fn a_script_that_meets_a_limit_of_ours_is_unsupported_and_writes_nothing() {
    let cluster = cluster("--timeout 10s --max-value 1MiB");
    let mut redis = cluster.router.redis();
    let many = "local many = {} for n = 1, 5000 do many[n] = n end";
    for (step, cause) in [
        ("bit.bor(unpack(many))", "4000 arguments"),
        ("cmsgpack.pack(unpack(many))", "4000 arguments"),
        ("struct.pack(('b'):rep(5000), unpack(many))", "4000 arguments"),
        ("cmsgpack.unpack(('\\145'):rep(5000))", "nested"),
        ("('a'):rep(300):find(('a?'):rep(300))", "too complex"),
        ("table.insert({}, -2^31, 1)", "out of range"),
        ("unpack({}, 0, 2^31 - 1)", "out of range"),
        ("unpack({}, 0, '2147483647')", "out of range"),
        ("unpack({}, 0 / 0, 0)", "out of range"),
        ("loadstring('return 1')", "loadstring"),
        ("load", "load"),
        ("coroutine", "coroutine"),
        ("redis.call('lpush', KEYS[1], 'x')", "lpush"),
        ("redis.pcall('lpush', KEYS[1], 'x')", "lpush"),
        ("redis.call('get', ('k'):rep(5000))", "key"),
        ("redis.call('set', KEYS[1], ('x'):rep(2^20 + 1))", "--max-value"),
        ("redis.call('hset', KEYS[1], 'f', ('x'):rep(2^20 + 1))", "--max-value"),
    ] {
        for call in [format!("return {step}"), format!("pcall(function() return {step} end)")] {
            assert_eq!(redis.call("SET k before"), "+OK");
            let reply = eval(&mut redis, &format!("{many} redis.call('del', KEYS[1]) {call}"));
            assert!(reply.starts_with("-UNSUPPORTED") && reply.contains(cause), "{call}: {reply}");
            assert_eq!(redis.call("GET k"), "\"before\"", "{call}");
        }
    }
}
