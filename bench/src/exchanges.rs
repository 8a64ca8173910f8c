//! The requests of each load, and the replies that they must get.

use ringcache_tests::Redis;

/// A rate limiter.
const SCRIPT: &str = "local count = redis.call('INCR', KEYS[1]) \
    if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end return count";

#[derive(Clone, Copy, PartialEq)]
pub enum Verb {
    RedisGet,
    RedisSet,
    RedisGetEx,
    RedisGetDel,
    RedisIncr,
    RedisAppend,
    RedisScript,
    /// On hashes that have so many fields.
    RedisHash(OnHash, usize),
    /// All the keys are in one command.
    MemcachedGet,
    MemcachedSet,
    HttpGet,
    HttpPut,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OnHash {
    GetAll,
    GetThree,
    SetOne,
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
            Self::RedisHash(_, fields) => Exchange {
                request: Redis::encode(
                    &[vec!["HMSET".into(), key.into()], hash(fields, value)].concat(),
                ),
                reply: Expected::Exactly("+OK\r\n".into()),
            },
            // Whichever server has the key then has the script too.
            Self::RedisScript => Exchange {
                request: Redis::encode(&["EVAL", SCRIPT, "1", key, "60000"]),
                reply: Expected::Counts(1),
            },
            _ => Self::RedisSet.exchange(&keys, value),
        }
    }

    /// Sends all its `keys` before it waits. With HTTP there is just one.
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
            Self::RedisHash(OnHash::GetAll, fields) => {
                let all = Redis::encode(&hash(fields, value));
                (redis("HGETALL", &[]), Expected::AsLongAs(all.repeat(keys.len())))
            }
            Self::RedisHash(OnHash::GetThree, fields) => {
                let [a, b, c] = [0, fields / 2, fields - 1].map(field);
                (redis("HMGET", &[&a, &b, &c]), lines(&Redis::encode(&[value; 3])))
            }
            Self::RedisHash(OnHash::SetOne, fields) => {
                (redis("HSET", &[&field(fields / 2), value]), lines(":0\r\n"))
            }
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

fn field(number: usize) -> String {
    format!("field-{number}")
}

/// Names and values in turn.
fn hash(fields: usize, value: &str) -> Vec<String> {
    (0..fields).flat_map(|number| [field(number), value.into()]).collect()
}

fn sha1(text: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes());
    digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
