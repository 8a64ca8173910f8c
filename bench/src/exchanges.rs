//! The requests of each load, and the replies that they must get.

use ringcache_tests::Redis;
use std::ops::Range;

/// Scores are times, as in most sorted sets of a cache.
const FIRST_SCORE: usize = 1_700_000_000;

/// A rate limiter.
const SCRIPT: &str = "local count = redis.call('INCR', KEYS[1]) \
    if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return count";

/// A transfer between two accounts.
const TRANSFER: &str = "redis.call('DECRBY', KEYS[1], ARGV[1]) \
    return redis.call('INCRBY', KEYS[2], ARGV[1])";

/// A limiter with a sliding window. Each call drops the oldest of a key's hits, and adds its own.
const SLIDING_WINDOW: &str = "local now = redis.call('ZRANGE', KEYS[1], -1, -1, 'WITHSCORES')[2] + 1 \
    redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now - ARGV[1]) \
    local count = redis.call('ZCARD', KEYS[1]) \
    if count < tonumber(ARGV[1]) then redis.call('ZADD', KEYS[1], now, 'hit-' .. now) end \
    redis.call('PEXPIRE', KEYS[1], 3600000) return count";

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    RedisGet,
    RedisSet,
    RedisGetEx,
    RedisGetDel,
    RedisIncr,
    RedisAppend,
    RedisScript,
    /// A script on the key and a second one. twemproxy keeps both on the first key's server.
    RedisTransfer,
    /// On collections that have so many members.
    RedisMembers(OnMembers, usize),
    /// All the keys are in one command.
    MemcachedGet,
    MemcachedSet,
    HttpGet,
    HttpPut,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OnMembers {
    HashGetAll,
    HashGetThree,
    HashGet,
    HashSet,
    /// Every other request is the `SREM` of [`add_and_remove`].
    SetAdd,
    /// It gives a member another score.
    SortedSetAdd,
    SetContains,
    SlidingWindow,
}

impl OnMembers {
    /// The commands on one member, with their names.
    pub const ON_ONE: [(&str, Self); 5] = [
        ("HSET", Self::HashSet),
        ("SADD and SREM", Self::SetAdd),
        ("ZADD", Self::SortedSetAdd),
        ("HGET", Self::HashGet),
        ("SISMEMBER", Self::SetContains),
    ];

    /// The command that adds the members with these numbers to the kind of collection that this is for.
    pub fn adding(self, key: &str, numbers: Range<usize>, value: &str) -> String {
        let (command, member): (_, &dyn Fn(usize) -> Vec<String>) = match self {
            Self::SetAdd | Self::SetContains => ("SADD", &|n| vec![field(n)]),
            Self::SortedSetAdd | Self::SlidingWindow => {
                ("ZADD", &|n| vec![(FIRST_SCORE + n).to_string(), field(n)])
            }
            _ => ("HSET", &|n| vec![field(n), value.into()]),
        };
        let words = [command.into(), key.into()].into_iter().chain(numbers.flat_map(member));
        Redis::encode(&Vec::from_iter(words))
    }

    /// One request on a collection of `size` members, and its reply.
    fn request(self, key: &str, size: usize, value: &str) -> Exchange {
        let (member, exactly) = (field(fastrand::usize(..size)), Expected::Exactly);
        let command = |name, rest: &[&str]| Redis::encode(&[&[name, key], rest].concat());
        let (request, reply) = match self {
            Self::HashGetAll => {
                let all = Vec::from_iter((0..size).flat_map(|n| [field(n), value.into()]));
                (command("HGETALL", &[]), Expected::AsLongAs(Redis::encode(&all)))
            }
            Self::HashGetThree => {
                let [a, b, c] = [0, size / 2, size - 1].map(field);
                (command("HMGET", &[&a, &b, &c]), exactly(Redis::encode(&[value; 3])))
            }
            Self::HashGet => {
                (command("HGET", &[&member]), exactly(format!("${}\r\n{value}\r\n", value.len())))
            }
            Self::HashSet => (command("HSET", &[&member, value]), exactly(":0\r\n".into())),
            Self::SetContains => (command("SISMEMBER", &[&member]), exactly(":1\r\n".into())),
            Self::SortedSetAdd => {
                let score = (FIRST_SCORE + fastrand::usize(..size)).to_string();
                (command("ZADD", &[&score, &member]), exactly(":0\r\n".into()))
            }
            Self::SetAdd => unreachable!("each connection has members of its own"),
            Self::SlidingWindow => {
                let words = ["EVALSHA", &sha1(SLIDING_WINDOW), "1", key, &size.to_string()];
                (Redis::encode(&words), exactly(format!(":{}\r\n", size - 1)))
            }
        };
        Exchange { request, reply }
    }
}

/// Adds a member that only connection number `client` uses to a set, and removes it again. So every
/// request changes the set, which keeps its size.
pub fn add_and_remove(key: &str, client: usize) -> [Exchange; 2] {
    let member = format!("{client}-{}", fastrand::u32(..));
    ["SADD", "SREM"].map(|command| Exchange {
        request: Redis::encode(&[command, key, &member]),
        reply: Expected::Exactly(":1\r\n".into()),
    })
}

pub struct Exchange {
    pub request: String,
    pub reply: Expected,
}

pub enum Expected {
    Exactly(String),
    /// A list with the length and the bytes of this one. Redis keeps the fields of a hash in no order.
    AsLongAs(String),
    /// So many positive Redis integers.
    Counts(usize),
    /// A 200 with this body.
    HttpOk(String),
}

impl Expected {
    /// Whether `received` is a whole reply. It panics if that is the wrong one.
    pub fn is_met_by(&self, received: &[u8]) -> bool {
        let is_right = match self {
            Self::Exactly(reply) | Self::AsLongAs(reply)
                if received.len() < reply.len() && received[0] == reply.as_bytes()[0] =>
            {
                return false;
            }
            Self::Exactly(reply) => received == reply.as_bytes(),
            Self::AsLongAs(reply) => {
                received.len() == reply.len() && received[..5] == reply.as_bytes()[..5]
            }
            Self::Counts(count) => {
                let lines = received.split_inclusive(|&byte| byte == b'\n');
                if lines.clone().filter(|line| line.ends_with(b"\n")).count() < *count {
                    return false;
                }
                lines.into_iter().all(|line| matches!(line, [b':', b'1'..=b'9', ..]))
            }
            Self::HttpOk(body) => match received.windows(4).position(|end| end == b"\r\n\r\n") {
                Some(head) if received.len() >= head + 4 + body.len() => {
                    received.starts_with(b"HTTP/1.1 200")
                        && received[head + 4..] == *body.as_bytes()
                }
                _ => return false,
            },
        };
        assert!(is_right, "{:?}", String::from_utf8_lossy(&received[..received.len().min(500)]));
        true
    }
}

impl Verb {
    /// The word with which a router announces the port for it.
    pub fn door(self) -> &'static str {
        match self {
            Self::MemcachedGet | Self::MemcachedSet => "memcached",
            Self::HttpGet | Self::HttpPut => "listening",
            _ => "redis",
        }
    }

    /// The same, for a server that speaks only Redis's protocol.
    pub fn without_http(self) -> Self {
        match self {
            Self::HttpGet => Self::RedisGet,
            Self::HttpPut => Self::RedisSet,
            other => other,
        }
    }

    /// What readies a key for it.
    pub fn preparation(self, key: &str, value: &str) -> Exchange {
        let keys = [key.to_owned()];
        match self {
            Self::MemcachedGet | Self::MemcachedSet => Self::MemcachedSet.exchange(&keys, value),
            Self::HttpGet | Self::HttpPut => Self::HttpPut.exchange(&keys, value),
            Self::RedisIncr => Self::RedisSet.exchange(&keys, "0"),
            Self::RedisMembers(verb, size) => {
                let parts = (0..size).step_by(1000).map(|first| first..size.min(first + 1000));
                let mut requests = Vec::from_iter(parts.map(|part| verb.adding(key, part, value)));
                if verb == OnMembers::SlidingWindow {
                    requests.push(Redis::encode(&[
                        "EVAL",
                        SLIDING_WINDOW,
                        "1",
                        key,
                        &size.to_string(),
                    ]));
                }
                Exchange { reply: Expected::Counts(requests.len()), request: requests.concat() }
            }
            // Whichever server has the key then has the script too.
            Self::RedisScript => Exchange {
                request: Redis::encode(&["EVAL", SCRIPT, "1", key, "60000"]),
                reply: Expected::Counts(1),
            },
            Self::RedisTransfer => Exchange {
                request: Redis::encode(&["EVAL", TRANSFER, "2", key, &partner_of(key), "1"]),
                reply: Expected::Counts(1),
            },
            _ => Self::RedisSet.exchange(&keys, value),
        }
    }

    /// Sends all its `keys` before it waits. With HTTP or on members there is just one.
    pub fn exchange(self, keys: &[String], value: &str) -> Exchange {
        let each =
            |text: &dyn Fn(&str) -> String| String::from_iter(keys.iter().map(|key| text(key)));
        let redis =
            |name: &str, rest: &[&str]| each(&|key| Redis::encode(&[&[name, key], rest].concat()));
        let size = value.len();
        let values = || Expected::Exactly(each(&|_| format!("${size}\r\n{value}\r\n")));
        let lines = |line: &str| Expected::Exactly(line.repeat(keys.len()));
        let counts = Expected::Counts(keys.len());
        let (request, reply) = match self {
            Self::RedisGet => (redis("GET", &[]), values()),
            Self::RedisSet => (redis("SET", &[value]), lines("+OK\r\n")),
            Self::RedisGetEx => (redis("GETEX", &["EX", "3600"]), values()),
            Self::RedisGetDel => (redis("GETDEL", &[]), values()),
            Self::RedisIncr => (redis("INCR", &[]), counts),
            Self::RedisAppend => (redis("APPEND", &["x"]), counts),
            Self::RedisScript => {
                let sha = sha1(SCRIPT);
                (each(&|key| Redis::encode(&["EVALSHA", &sha, "1", key, "60000"])), counts)
            }
            Self::RedisTransfer => {
                let sha = sha1(TRANSFER);
                (
                    each(&|key| Redis::encode(&["EVALSHA", &sha, "2", key, &partner_of(key), "1"])),
                    counts,
                )
            }
            Self::RedisMembers(verb, members) => return verb.request(&keys[0], members, value),
            Self::MemcachedGet => {
                let values = each(&|key| format!("VALUE {key} 0 {size}\r\n{value}\r\n"));
                (format!("get {}\r\n", keys.join(" ")), Expected::Exactly(values + "END\r\n"))
            }
            Self::MemcachedSet => {
                (each(&|key| format!("set {key} 0 0 {size}\r\n{value}\r\n")), lines("STORED\r\n"))
            }
            Self::HttpGet => (
                each(&|key| format!("GET /cache/{key} HTTP/1.1\r\nhost: cache\r\n\r\n")),
                Expected::HttpOk(value.into()),
            ),
            Self::HttpPut => {
                let rest =
                    format!("HTTP/1.1\r\nhost: cache\r\ncontent-length: {size}\r\n\r\n{value}");
                (each(&|key| format!("PUT /cache/{key} {rest}")), Expected::HttpOk(String::new()))
            }
        };
        Exchange { request, reply }
    }
}

fn partner_of(key: &str) -> String {
    format!("{key}-partner")
}

fn field(number: usize) -> String {
    format!("field-{number}")
}

fn sha1(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes());
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
