//! Seeded random commands on collections get the same replies from ringcache as from Redis: alone, in
//! transactions and in scripts, while the collections grow and shrink across the size of a slot.

use crate::doors::{cluster, real_redis};
use fastrand::Rng;
use ringcache_tests::{Redis, Reply};

/// A word with `|` in it is one of those choices, and `~` is no word. See [`Generator::word`] for the
/// capitals after `$`.
const ON_SETS: &str = "\
    SADD $K $M $M|~ $M|~; SADD $K $+; SREM $K $M $M|~; SREM $K $+; SMEMBERS|SCARD $K; SISMEMBER $K $M; \
    SMISMEMBER $K $M $M|~ $M|~; SPOP $K 0|0|0|0|-1|x; SPOP $K 1 1; SRANDMEMBER $K 0|9999|x 1|~|~; \
    SSCAN $K 0 COUNT 99999 MATCH *1*|?|*; SSCAN $K x|0 COUNT 99999 COUNT|MATCH|BAD 0|x|~; \
    SUNION|SINTER|SDIFF $K $O $O|~";
const ON_SORTED_SETS: &str = "\
    ZADD $K $S $M; ZADD $K $*; ZADD $K NX|XX|GT|LT|ch|~ XX|GT|CH|~|~ $S $M $S $M; ZADD $K $X $M $S|~; \
    ZADD $K INCR NX|XX|GT|LT|~ $S $M; ZADD $K INCR 1 $M 1 $M; ZINCRBY $K $S|$S|$X|nx $M; ZREM $K $M $M|~; ZREM $K $+; \
    ZSCORE|ZRANK|ZREVRANK $K $M; ZMSCORE $K $M $M|~; ZCARD $K; ZCOUNT $K $B $B; \
    ZRANGE|ZREVRANGE $K $I $I WITHSCORES|~; ZRANGE $K $I $I REV|~ REV|LIMIT|withscores|~; ZRANGE $K 0 5 LIMIT 1 -1|2; \
    ZRANGE $K $B $B BYSCORE REV|~ WITHSCORES|~; ZRANGE $K $B $B BYSCORE REV|~ LIMIT $I $I; \
    ZRANGEBYSCORE|ZREVRANGEBYSCORE $K $B $B WITHSCORES|REV|~|~; \
    ZRANGEBYSCORE|ZREVRANGEBYSCORE $K $B $B LIMIT $I $I|~ WITHSCORES|~; ZREMRANGEBYSCORE $K 1|(2|x 3|(3|0; \
    ZREMRANGEBYRANK $K 0|2|-3|x 3|-99|1; ZPOPMIN|ZPOPMAX $K 0|1|3|-1|x|~|~; ZPOPMIN $K 1 1; \
    ZSCAN $K 0 COUNT 99999 MATCH *1*|*";
const ON_HASHES: &str = "\
    HSET|HMSET $K $M $V; HSET $K $=; HSETNX $K $M $V; HDEL $K $M $M|~; HDEL $K $+; HGET|HEXISTS|HSTRLEN $K $M; \
    HMGET $K $M $M|~ $M|~; HGETALL|HKEYS|HVALS|HLEN $K; HINCRBY $K $M 1|-5; HINCRBY $K $M 1; HSCAN $K 0 MATCH *1*|*; \
    HINCRBYFLOAT $K $M 0.5|-1.25; HRANDFIELD $K 0|9999 WITHVALUES|~";
const ON_ANY: &str = "\
    TYPE|EXISTS|GET|STRLEN|INCR|PERSIST $K; EXPIRE $K 100000 NX|XX|~|~; EXPIRE $K 100000; APPEND $K ~|~|x; \
    GETRANGE $K 0 1; SETNX $K v; SADD|ZCARD|HLEN|SCARD $K";
/// `$A` is any key, and `$Z` is one that is likely to have a sorted set.
const ACROSS_KEYS: &str = "\
    SMOVE $O $O $M; SMOVE set other $M; SUNIONSTORE|SINTERSTORE|SDIFFSTORE other|spare|spare $O $O|~ $O|~; \
    ZUNIONSTORE|ZINTERSTORE spare|spare|zset 2|2|2|2|1|0|3|x $Z $Z AGGREGATE|AGGREGATE|AGGREGATE|~ SUM|min|MAX|MAX|~; \
    ZUNIONSTORE|ZINTERSTORE spare 2 $Z $Z WEIGHTS 1|2|0|-1|inf 1|0.5|-inf|0|x|~; ZUNIONSTORE|ZINTERSTORE spare 3 $Z $Z $Z; \
    RENAME|RENAMENX spare|spare|none|text spare|none|text; COPY $A spare|none|text REPLACE|REPLACE|BAD|~; \
    MSETNX text|none 1 none|spare|text 2|2|2|~; DEL none spare|text|~; EXISTS $A $A; MGET $A text; INCR text; \
    TYPE|SMEMBERS|PERSIST spare|none; ZRANGE spare|none 0 -1 WITHSCORES; EXPIRE spare 100000 NX; KEYS *e*|s*|*";
/// These leave little of a collection, so they are rare.
const DRASTIC: &str = "\
    DEL $K; SET $K v; SPOP $K 9999; ZPOPMAX $K 9999; ZREMRANGEBYRANK $K $I $I; ZREMRANGEBYSCORE $K $B $B; EXPIRE $K 0";

/// Runs the commands that `ARGV[2]` lists, in the protocol of `ARGV[1]`.
const SCRIPT: &str = "redis.setresp(tonumber(ARGV[1])) local replies = {} \
    for n, words in ipairs(cjson.decode(ARGV[2])) do replies[n] = redis.pcall(unpack(words)) or false end \
    return replies";

type Command = Vec<String>;

/// What is sent, and for a transaction or a script the commands whose replies it lists.
struct Sent {
    words: Command,
    inner: Vec<Command>,
}

struct Generator {
    random: Rng,
    /// How many names there are. With 150, a collection is about as large as fits into a slot.
    names: usize,
    /// Whether a transaction or a script uses several keys.
    has_several_keys: bool,
}

impl Generator {
    fn pick<'a>(&mut self, choices: &'a str, separator: &str) -> &'a str {
        self.random.choice(Vec::from_iter(choices.split(separator))).unwrap()
    }

    fn word(&mut self, choices: &str, key: &str) -> Vec<String> {
        let many = |parts: &[&str], own: &mut Self| {
            Vec::from_iter(
                parts.repeat(own.names / 4).into_iter().flat_map(|part| own.word(part, key)),
            )
        };
        let chosen = match self.pick(choices, "|") {
            "~" => return Vec::new(),
            "$+" => return many(&["$M"], self),
            "$*" => return many(&["$S", "$M"], self),
            "$=" => return many(&["$M", "$V"], self),
            "$M" => {
                let number = self.random.usize(..self.names);
                return vec![if number == 0 { String::new() } else { format!("{number:x<50}") }];
            }
            "$K" => key,
            "$O" => self.pick("set|set|other|other|none|zset", "|"),
            "$Z" => self.pick("zset|zset|zset|spare|spare|set|none|hash", "|"),
            "$A" => self.pick("set|zset|hash|spare|text|none", "|"),
            "$V" => self.pick("1|-7|text||007", "|"),
            "$S" => {
                self.pick("0|1|2|3|3|-1|0.1|2.5|-2.5e-7|1e15|1700000000.25|inf|-inf|+5|.5", "|")
            }
            "$X" => self.pick("nan|x||1e999|1e-999| 1|1 |Infinity|1e", "|"),
            "$B" => {
                self.pick("-inf|-inf|+inf|+inf|0|(0|1|(1|2.5|(3|3|(inf|(-inf|-0|1e999|x|(|nan", "|")
            }
            "$I" => self.pick("0|0|1|2|5|-1|-1|-2|-9|70|-70|9999|-9999|x", "|"),
            literal => literal,
        };
        vec![chosen.into()]
    }

    fn command(&mut self, key: &str, is_alone: bool) -> Command {
        let own = match key {
            "hash" => ON_HASHES,
            "zset" => ON_SORTED_SETS,
            _ => ON_SETS,
        };
        let templates = match self.random.u8(..100) {
            0 => DRASTIC,
            1..10 => ON_ANY,
            10 => self.random.choice([ON_HASHES, ON_SETS, ON_SORTED_SETS]).unwrap(),
            11..40 if self.has_several_keys => ACROSS_KEYS,
            _ => own,
        };
        match self.pick(templates, "; ") {
            template if template.contains("$O") && !is_alone && !self.has_several_keys => {
                self.command(key, is_alone)
            }
            template => template.split(' ').flat_map(|choices| self.word(choices, key)).collect(),
        }
    }

    /// One command, a transaction or a script.
    fn next(&mut self) -> Vec<Sent> {
        let keys = "set|set|other|zset|zset|zset|hash|hash";
        let key = self.pick(keys, "|");
        let plain = |words: Command| Sent { words, inner: Vec::new() };
        let fixed = |text: &str| plain(text.split(' ').map(String::from).collect());
        let inner = Vec::from_iter((0..self.random.usize(1..7)).map(|_| {
            let key = if self.has_several_keys { self.pick(keys, "|") } else { key };
            self.command(key, false)
        }));
        match self.random.u8(..20) {
            0..3 => {
                let queued = inner.iter().cloned().map(plain);
                let exec = Sent { inner: inner.clone(), ..fixed("EXEC") };
                [fixed("MULTI")].into_iter().chain(queued).chain([exec]).collect()
            }
            3 => {
                let others = if self.has_several_keys { " hash text" } else { "" };
                let [watch, exec] = [fixed(&format!("WATCH {key}{others}")), fixed("EXEC")];
                // Redis takes a few commands that change nothing for writes. These are not among them.
                let between = match key {
                    "hash" => "HSET|HDEL $K $M 1",
                    "zset" => "ZADD|ZREM $K 1 $M",
                    _ => "SADD|SREM $K $M",
                };
                let between =
                    between.split(' ').flat_map(|choices| self.word(choices, key)).collect();
                let exec = Sent { inner: vec![inner[0].clone()], ..exec };
                vec![watch, plain(between), fixed("MULTI"), plain(inner[0].clone()), exec]
            }
            4..7 => {
                let words = [
                    "EVAL",
                    SCRIPT,
                    "1",
                    key,
                    self.pick("2|2|3", "|"),
                    &serde_json::json!(inner).to_string(),
                ];
                vec![Sent { words: words.map(String::from).into(), inner }]
            }
            // A key that has become a string would otherwise stay one.
            7 => {
                let script = "if redis.call('type', KEYS[1]).ok ~= ARGV[1] then redis.call('del', KEYS[1]) end";
                let kind = if key == "other" { "set" } else { key };
                vec![plain(["EVAL", script, "1", key, kind].map(String::from).into())]
            }
            _ => vec![plain(self.command(key, true))],
        }
    }
}

/// Puts the members in order where Redis has none, and drops what it adds to a script's errors.
fn normalized(reply: Reply, command: &[String], is_in_a_script: bool) -> Reply {
    let (mark, mut items) = match reply {
        Reply::List(mark, items) => (mark, items),
        Reply::Line(line) if line.starts_with("-ERR Wrong number") => {
            return Reply::Line("-ERR".into());
        }
        Reply::Line(line) if line.starts_with("-ERR wrong number") => {
            return Reply::Line("-ERR".into());
        }
        Reply::Line(line) => {
            return Reply::Line(line.split(", on @user_script").next().unwrap().into());
        }
        bulk => return bulk,
    };
    let in_order = |items: &[Reply], together| {
        let mut groups = Vec::from_iter(items.chunks(together));
        groups.sort();
        groups.concat()
    };
    let is_flat = !matches!(items.first(), Some(Reply::List(..)));
    match &*command[0] {
        "SMEMBERS" | "SPOP" | "SRANDMEMBER" | "SUNION" | "SINTER" | "SDIFF" | "KEYS" => {
            items.sort()
        }
        "HRANDFIELD" => items = in_order(&items, if is_flat && command.len() == 4 { 2 } else { 1 }),
        // A Lua table has no order.
        "HGETALL" if is_in_a_script => items = in_order(&items, 2),
        "SSCAN" => items[1] = Reply::List('*', in_order(items[1].items(), 1)),
        "ZSCAN" => items[1] = Reply::List('*', in_order(items[1].items(), 2)),
        _ => {}
    }
    Reply::List(mark, items)
}

impl Sent {
    /// The reply of each command that this stands for.
    fn replies(&self, reply: Reply) -> Vec<Reply> {
        match reply {
            Reply::List(_, replies) if !self.inner.is_empty() => {
                let each = |(reply, command): (_, &Command)| {
                    normalized(reply, command, self.words[0] == "EVAL")
                };
                replies.into_iter().zip(&self.inner).map(each).collect()
            }
            reply => vec![normalized(reply, &self.words, false)],
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn random_commands_on_collections_get_the_replies_of_redis() {
    compare_with_redis(false);
}

#[test]
#[ignore = "needs redis-server"]
fn random_scripts_and_transactions_on_several_keys_get_the_replies_of_redis() {
    compare_with_redis(true);
}

fn compare_with_redis(has_several_keys: bool) {
    let cases =
        [("2", 1, 12), ("3", 2, 12), ("2", 2, 150), ("3", 1, 150), ("2", 1, 600), ("3", 2, 600)];
    let first_seed = std::env::var("SEED").map_or(0, |seed| seed.parse().unwrap());
    for (seed, (protocol, copies, names)) in (first_seed..).zip(cases) {
        let (cluster, redis) = (cluster(&format!("--copies {copies} --timeout 5s")), real_redis());
        let mut generator = Generator { random: Rng::with_seed(seed), names, has_several_keys };
        let mut clients = [cluster.router.redis(), Redis::new(redis.address)];
        // Redis then keeps the order of a hash's fields, as ringcache does.
        assert_eq!(clients[1].call("CONFIG SET hash-max-listpack-entries 9999"), "+OK");
        clients.iter_mut().for_each(|client| drop(client.command(&["HELLO", protocol])));
        for _ in 0..if has_several_keys { 100 } else { 250 } {
            let pipeline =
                Vec::from_iter((0..generator.random.usize(1..30)).flat_map(|_| generator.next()));
            let bytes = String::from_iter(pipeline.iter().map(|sent| Redis::encode(&sent.words)));
            clients.iter_mut().for_each(|client| client.0.send_raw(&bytes).unwrap());
            for sent in &pipeline {
                let [ours, theirs] =
                    clients.each_mut().map(|client| sent.replies(client.receive().unwrap()));
                for (at, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
                    let command = sent.inner.get(at).unwrap_or(&sent.words).join(" ");
                    let story = || {
                        format!("{command} in {}\n  ours {ours}\ntheirs {theirs}", sent.words[0])
                    };
                    assert!(ours == theirs, "seed {seed}: {}", story().replace("xxxxx", ""));
                }
                assert_eq!(ours.len(), theirs.len());
            }
        }
        assert_eq!(cluster.client().metric("whole_copies_total"), 0.0);
    }
}
