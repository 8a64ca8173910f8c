//! Load in the protocols that wrk does not speak. Every reply is checked.

use crate::exchanges::{Exchange, OnMembers, Verb, add_and_remove};
use crate::load::Sample;
use crate::servers::{KEYS, Stack};
use futures_util::future::try_join_all;
use ringcache_tests::DEADLINE;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// About so many bytes of values' worth of requests are made beforehand, and sent over and over.
const PREPARED: usize = 3 * KEYS * 100;
/// So many connections fill a stack.
const FILLERS: usize = 200;

#[derive(Clone, Copy)]
pub struct WireLoad {
    pub verb: Verb,
    pub connections: usize,
    /// The keys that a connection asks for before it waits.
    pub depth: usize,
    /// It uses `key-0` and so on, up to this number.
    pub keys: usize,
    /// Of each value.
    pub size: usize,
}

fn key(number: usize) -> String {
    format!("key-{number}")
}

impl WireLoad {
    pub const fn new(verb: Verb, connections: usize, depth: usize) -> Self {
        Self { verb, connections, depth, keys: KEYS, size: 100 }
    }

    /// On collections of `size` members, of which there are 100,000 in all.
    ///
    /// The largest size thus has one collection. A few would lie on one, two or three servers as each
    /// proxy's hash has it, and the proxy that got fewer servers would make larger batches.
    pub const fn on_members(verb: OnMembers, size: usize, connections: usize) -> Self {
        Self { keys: 100_000 / size, ..Self::new(Verb::RedisMembers(verb, size), connections, 1) }
    }

    /// Gives each key what this load needs it to have.
    pub fn fill(self, stack: &Stack) {
        let (value, fillers) = ("x".repeat(self.size), FILLERS.min(self.keys));
        let fill = async |first: usize| {
            let mut client = Client::to(stack.address).await;
            for number in (first..self.keys).step_by(fillers) {
                client.run(&self.verb.preparation(&key(number), &value)).await;
            }
        };
        actix_web::rt::System::new()
            .block_on(futures_util::future::join_all((0..fillers).map(fill)));
    }

    /// What each connection sends over and over.
    fn scripts(self) -> Vec<Rc<[Exchange]>> {
        let value = "x".repeat(self.size);
        if self.verb == Verb::RedisGetDel {
            // Each deletes only what it has just stored.
            let pair = |number| {
                [Verb::RedisSet, self.verb].map(|verb| verb.exchange(&[key(number)], &value))
            };
            let own = |first| (first..self.keys).step_by(self.connections).flat_map(pair).collect();
            return (0..self.connections).map(own).collect();
        }
        if let Verb::RedisMembers(OnMembers::SetAdd, _) = self.verb {
            let pair = |client| add_and_remove(&key(fastrand::usize(..self.keys)), client);
            let own = |client| (0..KEYS / self.connections).flat_map(|_| pair(client)).collect();
            return (0..self.connections).map(own).collect();
        }
        let keys = || Vec::from_iter((0..self.depth).map(|_| key(fastrand::usize(..self.keys))));
        let count = (PREPARED / self.size / self.depth).max(self.keys.min(200));
        vec![(0..count).map(|_| self.verb.exchange(&keys(), &value)).collect(); self.connections]
    }

    pub fn on(self, stack: &Stack, seconds: u32) -> Sample {
        let scripts = self.scripts();
        actix_web::rt::System::new().block_on(async {
            let mut clients = Vec::new();
            for address in stack.addresses().cycle().take(self.connections) {
                clients.push(Client::to(address).await);
            }
            let (cpu, started) = (stack.cpu_time(), Instant::now());
            let end = started + Duration::from_secs(seconds.into());
            let tasks = clients.into_iter().zip(scripts);
            let tasks =
                tasks.map(|(client, script)| actix_web::rt::spawn(client.converse(script, end)));
            let times = tokio::time::timeout(2 * DEADLINE, try_join_all(tasks)).await;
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

struct Client {
    stream: TcpStream,
    received: Vec<u8>,
}

impl Client {
    async fn to(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Self { stream, received: Vec::with_capacity(64 * 1024) }
    }

    async fn run(&mut self, Exchange { request, reply }: &Exchange) {
        self.stream.write_all(request.as_bytes()).await.unwrap();
        self.received.clear();
        loop {
            assert!(
                self.stream.read_buf(&mut self.received).await.unwrap() > 0,
                "the server closed"
            );
            if reply.is_met_by(&self.received) {
                return;
            }
        }
    }

    /// Starts and ends at any even place of `script`, and returns the time of each exchange.
    async fn converse(mut self, script: Rc<[Exchange]>, end: Instant) -> Vec<Duration> {
        let (mut times, mut last) = (Vec::new(), Instant::now());
        for exchange in script.iter().cycle().skip(fastrand::usize(..script.len()) & !1) {
            self.run(exchange).await;
            let now = Instant::now();
            times.push(now - std::mem::replace(&mut last, now));
            if now >= end && times.len() % 2 == 0 {
                break;
            }
        }
        times
    }
}
