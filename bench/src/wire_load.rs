//! Load in the protocols that wrk does not speak. Every byte of every reply is checked.

use crate::load::Sample;
use crate::servers::{KEYS, Stack};
use ringcache_tests::{DEADLINE, Redis};
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// So many keys' worth of requests are made beforehand, and then sent over and over.
const PREPARED: usize = 3 * KEYS;

#[derive(Clone, Copy)]
pub enum Verb {
    RedisGet,
    RedisSet,
    /// All the keys are in one command.
    MemcachedGet,
    MemcachedSet,
}

#[derive(Clone, Copy)]
pub struct WireLoad {
    pub verb: Verb,
    pub connections: usize,
    /// The keys that a connection asks for before it waits.
    pub depth: usize,
}

pub struct Exchange {
    pub request: String,
    pub reply: String,
}

impl Verb {
    /// The word with which a router announces the port for it.
    pub fn door(self) -> &'static str {
        if matches!(self, Self::RedisGet | Self::RedisSet) { "redis" } else { "memcached" }
    }

    /// For `key-N`, with values of 100 bytes.
    pub fn exchange(self, keys: impl Iterator<Item = usize>) -> Exchange {
        let (keys, value) = (Vec::from_iter(keys.map(|n| format!("key-{n}"))), "x".repeat(100));
        let each =
            |text: &dyn Fn(&str) -> String| String::from_iter(keys.iter().map(|key| text(key)));
        let (request, reply) = match self {
            Self::RedisGet => (
                each(&|key| Redis::encode(&["GET", key])),
                each(&|_| format!("$100\r\n{value}\r\n")),
            ),
            Self::RedisSet => {
                (each(&|key| Redis::encode(&["SET", key, &value])), "+OK\r\n".repeat(keys.len()))
            }
            Self::MemcachedGet => (
                format!("get {}\r\n", keys.join(" ")),
                each(&|key| format!("VALUE {key} 0 100\r\n{value}\r\n")) + "END\r\n",
            ),
            Self::MemcachedSet => (
                each(&|key| format!("set {key} 0 0 100\r\n{value}\r\n")),
                "STORED\r\n".repeat(keys.len()),
            ),
        };
        Exchange { request, reply }
    }
}

impl WireLoad {
    pub fn on(self, stack: &Stack, seconds: u32) -> Sample {
        let random_keys = || std::iter::repeat_with(|| fastrand::usize(..KEYS)).take(self.depth);
        let exchanges: Rc<[Exchange]> =
            (0..PREPARED / self.depth).map(|_| self.verb.exchange(random_keys())).collect();
        actix_web::rt::System::new().block_on(async {
            let mut streams = Vec::new();
            for _ in 0..self.connections {
                streams.push(TcpStream::connect(stack.address).await.unwrap());
            }
            let (cpu, started) = (stack.cpu_time(), Instant::now());
            let end = started + Duration::from_secs(seconds.into());
            let tasks = streams
                .into_iter()
                .map(|stream| actix_web::rt::spawn(converse(stream, exchanges.clone(), end)));
            let times =
                tokio::time::timeout(2 * DEADLINE, futures_util::future::try_join_all(tasks)).await;
            let (cpu, elapsed) = (stack.cpu_time() - cpu, started.elapsed());
            let mut times = times.expect("a reply was short").unwrap().concat();
            times.sort_unstable();
            let keys = (times.len() * self.depth) as f64;
            let [p50, p99] =
                [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6);
            Sample { cpu: cpu / keys, per_second: keys / elapsed.as_secs_f64(), p50, p99 }
        })
    }
}

/// Returns the time of each exchange.
async fn converse(mut stream: TcpStream, exchanges: Rc<[Exchange]>, end: Instant) -> Vec<Duration> {
    stream.set_nodelay(true).unwrap();
    let (mut times, mut received, mut last) =
        (Vec::new(), Vec::with_capacity(64 * 1024), Instant::now());
    for Exchange { request, reply } in
        exchanges.iter().cycle().skip(fastrand::usize(..exchanges.len()))
    {
        stream.write_all(request.as_bytes()).await.unwrap();
        received.clear();
        while received.len() < reply.len() {
            assert!(stream.read_buf(&mut received).await.unwrap() > 0, "the server closed");
        }
        assert!(received == reply.as_bytes(), "{:?}", String::from_utf8_lossy(&received));
        let now = Instant::now();
        times.push(now - std::mem::replace(&mut last, now));
        if now >= end {
            break;
        }
    }
    times
}
