//! Seeded random commands get the same replies from ringcache as from Redis.

use super::{cluster, real_redis};
use fastrand::Rng;
use ringcache_tests::{Redis, Reply};

/// A word with `|` in it is one of those choices, and `~` is no word. See [`word`] for the capitals
/// after `$`.
const COMMANDS: &str = "\
    GET $K; get $K; MGET $K $K|~ $K|~; GETDEL $K; GETSET $K $V; STRLEN $K; GETRANGE $K $I $I; \
    SET $K $V; SET $K $V; SET $K $V NX|XX|GET|nx|~ GET|KEEPTTL|XX|~ bad|~|~|~|~|~; SETNX $K $V; \
    SET $K $V EX $T NX|XX|GET|KEEPTTL|~|~; SET $K $V PX $M GET|~; SET $K $V EXAT $D|1 NX|XX|GET|~; \
    SET $K $V PXAT $E|1; SET $K $V EX|PX 0|-1|x|9223372036854775807|~; SETEX $K $T|0|x $V; PSETEX $K $M|-5 $V; \
    GETEX $K PERSIST|bad|~; GETEX $K EX $T PERSIST|~|~; GETEX $K PX $M; GETEX $K EXAT $D|1; GETEX $K PXAT $E; \
    MSET $K $V $K $V $K|~|~; MSETNX $K $V; APPEND $K $V; SETRANGE $K 0|1|5|-1|x $V; \
    INCR $K; DECR $K; INCRBY $K $N; DECRBY $K $N; INCRBYFLOAT f 0.5|-1.25|1e2|x|inf|3; GET|DEL|INCR|TTL f; \
    DEL|UNLINK $K $K|~ $K|~; EXISTS|TOUCH $K $K|~ $K|~; TYPE $K; PERSIST $K; \
    EXPIRE $K $T|$T|$T|0|-1|x|9223372036854775807 NX|XX|GT|LT|~|~ XX|GT|BAD|~|~|~; PEXPIRE $K $M|-1 GT|LT|~; \
    EXPIREAT $K $D|1 NX|LT|~; PEXPIREAT $K $E|0 XX|GT|~; TTL|PTTL|EXPIRETIME|PEXPIRETIME $K; \
    KEYS *|?|[a-c]|[^a]|a*|\\a; SELECT 0|0|1|15|16|x; PING hi|~; ECHO $V; GET $K $K; NOSUCH $K|~; \
    CLIENT SETNAME me|$V; CLIENT GETNAME; EVAL $S 1 $K $V; EVAL $S 1 $K $V; EVAL $S -1|2|x $K; \
    HSET|HMSET $K $F $V; HSET $K $F $V $F $V $F|~|~; HSET $K $F $N; HSETNX $K $F $V; HDEL $K $F $F|~ $F|~; \
    HGET|HEXISTS|HSTRLEN $K $F; HMGET $K $F $F|~ $F|~; HGETALL|HGETALL|HKEYS|HVALS|HLEN $K; HINCRBY $K $F $N; \
    HINCRBYFLOAT $K float 0.5|-1.25|1e2|x|inf|3; INCRBYFLOAT $K x; HSCAN $K 0|0|7|x; HSCAN $K 0 MATCH f*|g|~; \
    HSCAN $K 0 COUNT|TYPE 1|0|x; HRANDFIELD $K 0|9|x|-9223372036854775808 WITHVALUES|bad|~; \
    HSET one f $V; HRANDFIELD one -2|1|~; HRANDFIELD one -3 WITHVALUES; EVAL $H 1 $K $F $V; EVAL $H 1 $K $F $V; \
    RENAME|RENAMENX $K $K; COPY $K $K REPLACE|bad|~|~; COPY $K $K DB 0|1|16|x|~; \
    EXEC|DISCARD|UNWATCH; SCAN x|0x 1|~; SCAN 0 COUNT|BAD 0|x|~";

const SCRIPTS: &[&str] = &[
    "return redis.call('get', KEYS[1])",
    "return {redis.call('set', KEYS[1], ARGV[1], 'NX'), redis.call('exists', KEYS[1], KEYS[1]), redis.call('mget', KEYS[1])}",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
    "return redis.pcall('incrby', KEYS[1], 2.0)",
    "redis.call('append', KEYS[1], 1.5) return {pcall(redis.call, 'incr', KEYS[1])}",
    "return {1.9, -1.9, true, false, 'x', {ok = 'fine'}, {err = 'MY error'}, nil, 2}",
    "return {redis.status_reply('A B'), redis.error_reply('oops'), redis.error_reply('-X y'), redis.sha1hex(ARGV[1])}",
    "return {cjson.encode({1, ARGV[1], {a = cjson.null}, {}, 0.5, '/\\n\"'}), cjson.decode('{\"a\": [1, \"x\"]}').a}",
    "local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 9) return {unpack(t), table.concat(t, '-'), ('ab'):rep(2)}",
];

const SCRIPTS_ON_HASHES: &[&str] = &[
    "return {redis.pcall('hset', KEYS[1], ARGV[1], ARGV[2]), redis.pcall('hgetall', KEYS[1])}",
    "return {redis.pcall('hmget', KEYS[1], ARGV[1], 'f'), redis.pcall('hdel', KEYS[1], 'f', 'g'), redis.call('type', KEYS[1])}",
    "return {redis.pcall('hincrby', KEYS[1], ARGV[1], ARGV[2]), redis.pcall('hscan', KEYS[1], 0)}",
    "return redis.pcall('hrandfield', KEYS[1], 9, 'withvalues')",
    "redis.setresp(3) local all = redis.pcall('hgetall', KEYS[1]) return all.map and all.map[ARGV[1]]",
    "redis.setresp(3) return redis.pcall('hrandfield', KEYS[1], 9, 'withvalues')",
];

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

/// Times are far apart and far away, so that no reply depends on when a command ran.
fn word(random: &mut Rng, choices: &str, key: Option<&str>) -> Option<String> {
    let (seconds, in_2040) = (100 * random.u64(10..10_000_000), 2_208_988_800);
    Some(match pick(random, &Vec::from_iter(choices.split('|'))) {
        "~" => return None,
        "$K" => key.unwrap_or(pick(random, &["a", "b", "c", "ab", "e e"])).into(),
        "$V" => pick(
            random,
            &["1", "-7", "007", "+5", "", "text", "two\r\nlines", "9223372036854775806"],
        )
        .into(),
        "$N" => pick(
            random,
            &["1", "-3", "x", "1.5", "01", "9223372036854775807", "-9223372036854775808"],
        )
        .into(),
        "$F" => pick(random, &["f", "g", "ff", "", "7"]).into(),
        "$H" => pick(random, SCRIPTS_ON_HASHES).into(),
        "$I" => random.i32(-6..6).to_string(),
        "$T" => seconds.to_string(),
        "$M" => (1000 * seconds).to_string(),
        "$D" => (in_2040 + seconds).to_string(),
        "$E" => (1000 * (in_2040 + seconds)).to_string(),
        "$S" => pick(random, SCRIPTS).into(),
        literal => literal.into(),
    })
}

fn words(random: &mut Rng, template: &str, key: Option<&str>) -> Vec<String> {
    template.split(' ').filter_map(|choices| word(random, choices, key)).collect()
}

/// One command, or a few that belong together.
fn commands(random: &mut Rng) -> Vec<Vec<String>> {
    // A transaction takes those only for keys that it has no other use for.
    let is_on_two_keys =
        |template: &str| template.starts_with("RENAME") || template.starts_with("COPY");
    let all = Vec::from_iter(COMMANDS.split("; "));
    let of_one_key = Vec::from_iter(
        all.iter()
            .copied()
            .filter(|template| template.contains("$K") && !template.contains("~ $K"))
            .filter(|template| !is_on_two_keys(template)),
    );
    let mut some = |templates: &[&str], key| {
        let template = pick(random, templates);
        words(random, template, key)
    };
    let fixed = |text: &str| {
        Vec::from_iter(
            text.split("; ").map(|command| Vec::from_iter(command.split(' ').map(String::from))),
        )
    };
    let queued = Vec::from_iter(
        all.iter()
            .copied()
            .filter(|template| !template.starts_with("KEYS") && !template.starts_with("SCAN"))
            .filter(|template| !is_on_two_keys(template)),
    );
    match some(&["0|1|2|3|4|5|6|7|8|9|10|11|12|13|14|15|16|17|18|19"], None)[0].as_str() {
        "0" | "1" => [
            fixed("MULTI"),
            Vec::from_iter((0..5).map(|_| some(&queued, None))),
            vec![some(&["EXEC|EXEC|EXEC|DISCARD"], None)],
        ]
        .concat(),
        "2" => {
            let between = some(&["SET a 1", "GET a", "SET b 1", "UNWATCH"], None);
            [
                fixed("WATCH a"),
                vec![between],
                fixed("MULTI"),
                Vec::from_iter((0..3).map(|_| some(&of_one_key, Some("a")))),
                fixed("EXEC"),
            ]
            .concat()
        }
        // Redis counts a key that has expired until something looks at it.
        "3" => vec![
            ["MGET", "a", "b", "c", "ab", "e e"].map(String::from).into(),
            some(&["DBSIZE|DBSIZE|DBSIZE|DBSIZE|FLUSHDB"], None),
        ],
        "4" => [
            fixed("MULTI; HSET b g 1"),
            vec![some(&["RENAME|RENAMENX|COPY a|c ab|c"], None)],
            fixed("HLEN b; EXEC"),
        ]
        .concat(),
        _ => vec![some(&all, None)],
    }
}

/// Times may differ by a little, and keys may be listed in any order.
fn agree(ours: &Reply, theirs: &Reply, command: &[String]) -> bool {
    let time = |line: &str| {
        line.strip_prefix(':')?.parse::<u64>().ok().filter(|&time| (900..1 << 50).contains(&time))
    };
    let may_be_a_time =
        command[0] == "EXEC" || command[0].contains("TTL") || command[0].contains("TIME");
    match (ours, theirs) {
        // Redis adds the line of the script.
        (Reply::Line(ours), Reply::Line(theirs)) if theirs.contains(", on @user_script:") => {
            theirs.starts_with(&format!("{ours}, on @"))
        }
        (Reply::Line(ours), Reply::Line(theirs)) if may_be_a_time && ours != theirs => time(ours)
            .zip(time(theirs))
            .is_some_and(|(ours, theirs)| ours.abs_diff(theirs) <= (theirs / 50).min(20_000)),
        (Reply::List('*', ours), Reply::List('*', theirs)) if ours.len() == theirs.len() => {
            let [mut ours, mut theirs] = [ours.clone(), theirs.clone()];
            if command[0] == "KEYS" {
                ours.sort();
                theirs.sort();
            }
            ours.iter().zip(&theirs).all(|(ours, theirs)| agree(ours, theirs, command))
        }
        _ => ours == theirs,
    }
}

#[test]
#[ignore = "needs redis-server"]
fn random_pipelines_get_the_replies_of_redis() {
    for (seed, (protocol, copies)) in
        [("2", 1), ("3", 1), ("2", 2), ("3", 2)].into_iter().enumerate()
    {
        let (cluster, redis) = (cluster(&format!("--copies {copies}")), real_redis());
        let mut random = Rng::with_seed(seed as u64);
        let mut clients = [cluster.router.redis(), Redis::new(redis.address)];
        clients.iter_mut().for_each(|client| drop(client.command(&["HELLO", protocol])));
        for _ in 0..200 {
            let pipeline =
                Vec::from_iter((0..random.usize(1..50)).flat_map(|_| commands(&mut random)));
            let bytes = String::from_iter(pipeline.iter().map(|command| Redis::encode(command)));
            clients.iter_mut().for_each(|client| client.0.send_raw(&bytes).unwrap());
            for (at, command) in pipeline.iter().enumerate() {
                let [ours, theirs] = clients.each_mut().map(|client| client.receive().unwrap());
                let before = &pipeline[at.saturating_sub(7)..at];
                assert!(
                    agree(&ours, &theirs, command),
                    "seed {seed}: {command:?}\n  ours {ours}\ntheirs {theirs}\nafter {before:?}"
                );
            }
        }
    }
}
