//! Scripts get the same replies from ringcache as from Redis, on fixed and on seeded random input.

use super::{cluster, real_redis};
use fastrand::Rng;
use ringcache_tests::Redis;

/// Shows all the results of a call, or only that it has failed: the texts of errors are our own.
const SHOW: &str = r#"
local function show(value)
  if type(value) == 'number' then return string.format('%.17g', value) end
  if type(value) == 'string' then return (('%q'):format(value):gsub('[^ -~]', function(c) return '\\' .. c:byte() end)) end
  if type(value) ~= 'table' then return value == cjson.null and 'null' or tostring(value) end
  local fields = {}
  for key, item in pairs(value) do fields[#fields + 1] = show(key) .. '=' .. show(item) end
  table.sort(fields)
  return '{' .. table.concat(fields, ',') .. '}'
end
local function all(ok, ...) return ok and show({n = select('#', ...), ...}) or 'an error' end
local function try(...) return all(pcall(...)) end
"#;

struct Pair([Redis; 2]);

fn compare(test: impl FnOnce(&mut Pair, &mut Rng)) {
    let (cluster, redis) = (cluster(""), real_redis());
    test(&mut Pair([cluster.router.redis(), Redis::new(redis.address)]), &mut Rng::with_seed(1));
}

impl Pair {
    /// Returns the reply. Of an error, only the code must agree.
    #[track_caller]
    fn command(&mut self, words: &[&str]) -> String {
        let [ours, theirs] = self.0.each_mut().map(|client| {
            let reply = client.command(words).to_string();
            if reply.starts_with('-') { reply.split(' ').next().unwrap().into() } else { reply }
        });
        assert_eq!(ours, theirs, "{}", words.join(" ").replace(SHOW, ""));
        ours
    }

    /// Each call is a function and its arguments, in Lua. Returns whether the first has worked.
    #[track_caller]
    fn calls(&mut self, calls: &[String]) -> bool {
        let tries = Vec::from_iter(calls.iter().map(|call| format!("try({call})"))).join(", ");
        let reply = self.command(&["EVAL", &format!("{SHOW} return {{{tries}}}"), "0"]);
        assert!(reply.starts_with('*'), "{tries} gave {reply}");
        !reply.starts_with("*[\"an error")
    }

    /// Makes 3,000 such comparisons, of which at least a fifth must be about more than an error.
    #[track_caller]
    fn random_calls(&mut self, mut calls: impl FnMut() -> Vec<String>) {
        let worked = (0..3000).filter(|_| self.calls(&calls())).count();
        assert!(worked > 600, "{worked}");
    }
}

/// `choices` have a space between them. In them, `·` is a space.
fn pick(random: &mut Rng, choices: &str) -> String {
    random.choice(Vec::from_iter(choices.split(' '))).unwrap().replace('·', " ")
}

fn several(random: &mut Rng, most: usize, choices: &str) -> String {
    (0..random.usize(..=most)).map(|_| pick(random, choices)).collect()
}

fn literal(bytes: impl AsRef<[u8]>) -> String {
    format!("'{}'", String::from_iter(bytes.as_ref().iter().map(|byte| format!("\\{byte:03}"))))
}

fn number(random: &mut Rng) -> String {
    match random.u8(..6) {
        0 => pick(
            random,
            "0 -0 1/0 -1/0 0/0 2^53 2^63 -2^63 2^64 2^31 -2^31 2^32 1e14 1e15 1e-5 0.1+0.2 0.5 2.5",
        ),
        1 => format!("{:e}", f64::from_bits(random.u64(..0x7ff0 << 48))),
        2 => format!("{}", (random.f64() - 0.5) * 10f64.powi(random.i32(-6..18))),
        _ => (random.i64(..) >> random.u32(10..64)).to_string(),
    }
}

/// A Lua value. Both servers have the same order of keys, if those are short.
fn value(random: &mut Rng, depth: u32) -> String {
    let count = if random.u8(..20) == 0 { 20 } else { random.usize(..4) };
    let table = |items: Vec<String>| format!("{{{}}}", items.join(", "));
    match random.u8(..if depth == 0 { 4 } else { 7 }) {
        0 => pick(
            random,
            "true false cjson.null nil type ('x'):rep(31) ('x'):rep(32) ('x'):rep(300)",
        ),
        1 => literal(Vec::from_iter((0..count).map(|_| random.u8(..)))),
        2 | 3 => number(random),
        4 | 5 => table((0..count).map(|_| value(random, depth - 1)).collect()),
        _ => {
            let key = |random: &mut Rng| pick(random, "1 2 3 5 11 0 -1 1.5 'a' 'b' 'k/' '' true");
            table(
                (0..count)
                    .map(|_| format!("[{}] = {}", key(random), value(random, depth - 1)))
                    .collect(),
            )
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn random_patterns() {
    let parts = "a a b b . %d %W %s [ab] [^a-c] [a-] []] [%a-%%] a* .- b+ %a? (a) (.*) (.-) () ( ) %b() %f[%w] %( %1 \
        ([%d]]*) $ ^ % [ - * %z \0";
    compare(|pair, random| {
        pair.random_calls(|| {
            let text = match random.u8(..12) {
                0 => number(random),
                _ => literal(several(random, 9, "a a b 1 ( ) · ] % - \0")),
            };
            let pattern = pick(random, "^ ~ ~ ~").replace('~', "") + &several(random, 4, parts);
            let (both, from) = (format!("{text}, {}", literal(pattern)), pick(random, "nil 2 -2 0 99 -99 '2' 1.9"));
            let with = pick(random, "'<%1%0%%>' 'x' '%2' '%' 7 string.upper {a=1,b=false} {[1]={}} error nil function()end");
            vec![
                format!("string.find, {both}, {from}"),
                format!("string.find, {both}, {from}, 1"),
                format!("string.match, {both}, {from}"),
                format!("string.gsub, {both}, {with}, {}", pick(random, "nil nil 2 '1' 0 -1")),
                format!("function() local t = {{}} for a, b in string.gmatch({both}) do t[#t + 1] = {{a, b}} end return t end"),
            ]
        })
    });
}

fn json(random: &mut Rng, depth: u32) -> String {
    let count = random.usize(..4);
    let text = |random: &mut Rng| {
        let parts = r#"a b c é · \n \" \/ \\ \b \f \u00e9 \u0000 \ud83d\ude00 a b \ud83d \x \u12"#;
        format!("\"{}{}\"", several(random, 2, parts), pick(random, "\t \u{1} ~ ~"))
    };
    match random.u8(..if depth == 0 { 4 } else { 6 }) {
        0 => pick(
            random,
            "true false null 1E2 -0 007 +5 0x1F 0x1p-2 1. -.5 1e999 inf -Infinity NaN .5 1e tru -",
        ),
        1 => text(random),
        2 | 3 => format!("{}", (random.f64() - 0.5) * 10f64.powi(random.i32(-9..25))),
        4 => format!(
            "[{}]",
            Vec::from_iter((0..count).map(|_| json(random, depth - 1))).join(" ,\n")
        ),
        _ => {
            let pair = |_| format!("{}: {}", text(random), json(random, depth - 1));
            format!("{{{}}}", Vec::from_iter((0..count).map(pair)).join(","))
        }
    }
}

/// Changes or cuts one text in four.
fn damaged(random: &mut Rng, mut bytes: Vec<u8>) -> Vec<u8> {
    let at = random.usize(..=bytes.len());
    match random.u8(..12) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, random.u8(..)),
        2 => bytes.insert(at, random.choice(*b",:[]{}\"\0").unwrap()),
        _ => {}
    }
    bytes
}

#[test]
#[ignore = "needs redis-server"]
fn random_json() {
    compare(|pair, random| {
        pair.random_calls(|| vec![format!("cjson.encode, {}", value(random, 2))]);
        pair.random_calls(|| {
            let text = json(random, 2).into_bytes();
            let text = literal(damaged(random, text));
            vec![
                format!("cjson.decode, {text}"),
                format!("function() return cjson.encode(cjson.decode({text})) end"),
            ]
        });
    });
}

#[test]
#[ignore = "needs redis-server"]
fn random_message_packs() {
    compare(|pair, random| {
        pair.random_calls(|| {
            let values = format!("{}, {}", value(random, 2), value(random, 1));
            vec![
                format!("cmsgpack.pack, {values}"),
                format!("cmsgpack.unpack, cmsgpack.pack({values})"),
            ]
        });
        pair.random_calls(|| {
            let byte = |random: &mut Rng| {
                [
                    random.u8(..4),
                    random.u8(0x80..0x83),
                    random.u8(0x90..0x93),
                    random.u8(0xa0..0xa3),
                    random.u8(0xc0..),
                ][random.usize(..5)]
            };
            let bytes = literal(Vec::from_iter((0..random.usize(..12)).map(|_| byte(random))));
            let [limit, offset] = [(); 2].map(|()| pick(random, "0 1 1 2 3 -1 20"));
            vec![
                format!("cmsgpack.unpack_one, {bytes}"),
                format!("cmsgpack.unpack, {bytes}"),
                format!("cmsgpack.unpack_limit, {bytes}, {limit}, {offset}"),
            ]
        });
    });
}

#[test]
#[ignore = "needs redis-server"]
fn random_numbers_bits_and_structs() {
    compare(|pair, random| {
        pair.random_calls(|| {
            let [a, b] = [(); 2].map(|()| number(random));
            pair_of_numbers(&a, &b, random)
        });
        for _ in 0..500 {
            let number = number(random);
            let script =
                format!("local n = {number} return {{n, {{double = n}}, redis.call('echo', n)}}");
            pair.command(&["EVAL", &script, "0"]);
        }
        pair.random_calls(|| {
            let format = several(
                random,
                4,
                "b B h H l L T i I i3 I7 i16 f d x c c2 c0 s > < ! !2 · b B y !3 i33",
            );
            let argument = |_| {
                if random.u8(..4) == 0 { pick(random, "'text' '12' ''") } else { number(random) }
            };
            let arguments = Vec::from_iter((0..4).map(argument)).join(", ");
            let data = literal(Vec::from_iter(
                (0..random.usize(..30)).map(|_| random.u8(..) >> random.u8(..8)),
            ));
            vec![
                format!("struct.pack, '{format}', {arguments}"),
                format!("struct.unpack, '{format}', {data}, {}", pick(random, "nil nil 2 0 40")),
                format!("struct.size, '{format}'"),
            ]
        });
    });
}

fn pair_of_numbers(a: &str, b: &str, random: &mut Rng) -> Vec<String> {
    let operation = pick(random, "tobit bnot bswap band bor bxor lshift rshift arshift rol ror");
    let bounds = pick(random, "1,6 -5,5 100 0 3,2 1,2,3");
    vec![
        format!("bit.{operation}, {a}, {b}"),
        format!("bit.tohex, {a}, {}", random.i32(-10..10)),
        format!("function() math.randomseed({a}) return math.random(), math.random({bounds}) end"),
    ]
}

const SCRIPTS: [&str; 26] = [
    "return {{double = 3.5}, {map = {a = 1}}, {set = {a = true}}, {big_number = '12\\n3'}, true, false}",
    "return {verbatim_string = {format = 'md', string = 'a\\r\\nb'}}",
    "return {{ok = 'a\\0b'}, {err = 'X a\\0b'}, {double = '1'}, setmetatable({}, {__index = {ok = 'no'}})}",
    "redis.setresp(3) return {true, false, type(redis.call('get', KEYS[1])), redis.call('mget', KEYS[1])}",
    "redis.setresp(4)",
    "return {type(redis.call('get', KEYS[1])), redis.REPL_ALL, redis.set_repl(redis.REPL_NONE)}",
    "#!lua flags=no-writes\nreturn redis.call('set', KEYS[1], 1)",
    "#!lua flags=no-writes,allow-oom flags=\nreturn redis.call('exists', KEYS[1])",
    "#!lua\nreturn redis.call('del', KEYS[1])",
    "#!lua",
    "#!js\nreturn 1",
    "#!lua flags=none\nreturn 1",
    "#!lua name=x\nreturn 1",
    "return {cjson.encode({[1] = 1, [3] = 3}), cjson.encode({0.1 + 0.2}), cjson.decode('0.38661940693855286') == 0.38661940693855286}",
    "return {{string.find('a)b', ')')}, {string.gsub('aaa', 'a', 'b', '2')}, string.gmatch(123, '%d')()}",
    "local s = '' for n = 1, 2000 do s = s .. ('x'):rep(80) end return #s",
    "local s, t = ('x'):rep(2 ^ 20) for n = 1, 100 do t = s .. n end return #t",
    "return {collectgarbage(), collectgarbage('count') > 0, type(gcinfo())}",
    "return {(pcall(rawset, _G, 'x', 1)), (pcall(setmetatable, string, {})), (pcall(table.insert, math, 1))}",
    "string.len = nil",
    "getmetatable('').__index = nil",
    "local n = 0 for name in pairs(bit) do n = n + 1 end return {n, type(rawget(_G, 'redis')), rawget(_G, 'no')}",
    "return {select(2, pcall(string.gsub, 'a', 'a', function() error({code = 7}) end)).code}",
    "return {xpcall(function() redis.call('incr') end, type)}",
    "return {table.foreachi({5, 6}, function(i, v) if i == 2 then return v end end), redis.status_reply(1)}",
    "local t = {} for n = 1, 20 do t = {t} end return {#cmsgpack.pack(t), #cjson.encode(t)}",
];

#[test]
#[ignore = "needs redis-server"]
fn fixed_scripts_in_both_protocols_and_read_only() {
    compare(|pair, _| {
        for (protocol, eval) in [("2", "EVAL"), ("3", "EVAL"), ("2", "EVAL_RO")] {
            pair.0.iter_mut().for_each(|client| drop(client.command(&["HELLO", protocol])));
            SCRIPTS.iter().for_each(|script| drop(pair.command(&[eval, script, "1", "k"])));
        }
        let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
        for load in [&["EVAL", "return 1", "0"][..], &["SCRIPT", "LOAD", "return 1"]] {
            for command in [&["SCRIPT", "FLUSH"][..], &["MULTI"], load, &["EVALSHA_RO", sha, "0"]] {
                pair.command(command);
            }
            assert!(pair.command(&["EXEC"]).ends_with(":1]"));
        }
    });
}
