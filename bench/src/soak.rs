//! Memory and open files under mixed load through all three doors, with faults.

use crate::servers::{Stack, ours, this_build};
use crate::{heading, mebibytes};
use ringcache_tests::{Client, Memcached, Mock, Program, Redis, Signal, in_parallel};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const BOTH: &str = "0,1";
const NODE: &str = "--capacity 32MiB --threads 2";
const CLIENTS: usize = 6;

/// What one client saw.
#[derive(Default)]
struct Counts {
    requests: u64,
    /// Increments that were in flight to a node when it failed. With copies, a 503 is their due.
    in_doubt: u64,
    errors: u64,
    stale: u64,
}

pub fn run(minutes: u32) {
    let (origin, config) =
        (Mock::new(|request| (200, request.target)), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(
        &config,
        format!("[groups.g]\nttl = '5s'\norigin = 'http://{}/{{key}}'", origin.address),
    )
    .unwrap();
    let states = tempfile::tempdir().unwrap();
    let nodes = (0..4).map(|at| node(states.path(), at, "")).collect();
    let flags = format!(
        "--threads 2 --copies 2 --redis-port 0 --memcached-port 0 --config {}",
        config.path().display()
    );
    let stack = Stack::before(nodes, &this_build(), BOTH, &flags);
    let doors = ["listening", "redis", "memcached"].map(|door| stack.front().door(door));
    let (stack, started) = (Mutex::new(stack), Instant::now());
    let goes_on = || started.elapsed() < Duration::from_secs(60) * minutes;
    let counts = in_parallel(1 + CLIENTS, |thread| match thread {
        0 => {
            let mut stack = stack.lock().unwrap();
            heading("minute | router MiB | router files | node MiB | node files");
            for minute in 1..=minutes {
                for fault in 0..4 {
                    disturb(&mut stack, fault, states.path());
                    let until =
                        started + Duration::from_secs(u64::from(minute * 60 + fault * 15) - 45);
                    std::thread::sleep(until.saturating_duration_since(Instant::now()));
                }
                // The last node is never restarted, so a leak would add up there.
                let cells = |process: &Program| {
                    format!("{:.0} | {}", mebibytes(process.resident()), process.open_files())
                };
                println!(
                    "| {minute} | {} | {} |",
                    cells(stack.front()),
                    cells(&stack.processes[3])
                );
            }
            Counts::default()
        }
        _ => traffic(doors, thread, goes_on),
    });
    let sum = |field: fn(&Counts) -> u64| counts.iter().map(field).sum::<u64>();
    let (errors, stale) = (sum(|counts| counts.errors), sum(|counts| counts.stale));
    println!(
        "\n{} requests, {} increments in doubt, {errors} other errors, {stale} stale reads",
        sum(|counts| counts.requests),
        sum(|counts| counts.in_doubt),
    );
    assert_eq!((errors, stale), (0, 0));
}

fn node(states: &Path, at: usize, flags: &str) -> Program {
    ours(BOTH, "node", &format!("{NODE} --state-file {}/{at} {flags}", states.display()))
}

/// Freezes a node, kills it, restarts it warm, or drains and adds it.
fn disturb(stack: &mut Stack, fault: u32, states: &Path) {
    let (at, mut client) = (fastrand::usize(..3), stack.front().client());
    let (name, address) = (format!("n{at}"), stack.processes[at].address);
    match fault {
        0 => {
            stack.processes[at].signal(Signal::SIGSTOP);
            std::thread::sleep(Duration::from_secs(2));
            stack.processes[at].signal(Signal::SIGCONT);
        }
        1 | 2 => {
            stack.processes[at].signal(if fault == 1 { Signal::SIGKILL } else { Signal::SIGTERM });
            stack.processes[at].exit();
            client.until_state(&name, "down");
            stack.processes[at] =
                node(states, at, &format!("--bind {} --port {}", address.ip(), address.port()));
            stack.processes[at].until_logged(if fault == 1 {
                "starts empty"
            } else {
                "entries from"
            });
        }
        _ => {
            client.delete(&format!("/admin/nodes/{name}"));
            client.until_state(&name, "");
            client.post(
                "/admin/nodes",
                serde_json::json!({"name": name, "address": address}).to_string(),
            );
        }
    }
    client.until_state(&name, "up");
}

/// One client's connections to the three doors.
struct User {
    address: SocketAddr,
    http: Client,
    redis: Redis,
    memcached: Memcached,
}

/// The text of an error, or else a value.
type Answer = Result<Option<String>, String>;

impl User {
    fn by_http(&mut self, method: &str, path: &str, body: &str) -> Answer {
        match self.http.call(method, path, &[], body).brief() {
            (200, value) => Ok(Some(value.into())),
            (404, _) => Ok(None),
            (_, cause) => Err(cause.into()),
        }
    }

    fn by_redis(&mut self, command: &str) -> Answer {
        let reply = self.redis.call(command);
        if reply.contains("-ERR") {
            Err(reply)
        } else {
            Ok(reply.strip_prefix('"').map(String::from))
        }
    }

    fn by_memcached(&mut self, command: &str) -> Answer {
        let reply = self.memcached.call(command);
        if reply.contains("ERROR") {
            Err(reply)
        } else {
            Ok(reply.starts_with("VA").then(|| reply.split('·').nth(1).unwrap().into()))
        }
    }

    fn get(&mut self, key: &str) -> Answer {
        match fastrand::u8(..4) {
            0 => self.by_http("GET", &format!("/cache/{key}"), ""),
            1 => self.by_redis(&format!("GET {key}")),
            2 => self.by_memcached(&format!("get {key}·")),
            _ => self.by_memcached(&format!("mg {key} v·")),
        }
    }

    fn set(&mut self, key: &str, value: &str) -> Answer {
        let ttl = if fastrand::u8(..5) == 0 { 2 } else { 1000 };
        match fastrand::u8(..4) {
            0 => self.by_http("POST", &format!("/cache/{key}?ttl={ttl}"), value),
            1 => self.by_redis(&format!("SET {key} {value}")),
            2 => self.by_redis(&format!("MULTI; SET {key} {value}; EXPIRE {key} {ttl}; EXEC")),
            _ => self.by_memcached(&format!("set {key} 7 {ttl} {}·{value}·", value.len())),
        }
    }

    fn delete(&mut self, key: &str) -> Answer {
        match fastrand::u8(..3) {
            0 => self.by_http("DELETE", &format!("/cache/{key}"), ""),
            1 => self.by_redis(&format!("DEL {key}")),
            _ => self.by_memcached(&format!("delete {key}·")),
        }
    }

    fn count(&mut self, key: usize) -> Answer {
        match fastrand::u8(..3) {
            0 => self.by_http("POST", &format!("/cache/counter-{key}?incr=1"), ""),
            1 => self.by_redis(&format!("EVAL return(redis.call('incr',KEYS[1])) 1 counter-{key}")),
            _ => self.by_memcached(&format!("incr counter-{key} 1·")),
        }
    }

    /// Drops a connection in the middle of a request, and opens another.
    fn hang_up(&mut self) -> Answer {
        self.http
            .send_raw(
                "POST /cache/abandoned HTTP/1.1\r\nhost: h\r\ncontent-length: 100000\r\n\r\nhalf",
            )
            .unwrap();
        self.http = Client::new(self.address);
        self.by_http("GET", "/health", "")
    }
}

/// Each value starts with the step that wrote it. Any door may read what any other wrote.
fn traffic(
    [address, redis, memcached]: [SocketAddr; 3],
    thread: usize,
    goes_on: impl Fn() -> bool,
) -> Counts {
    let mut user = User {
        address,
        http: Client::new(address),
        redis: Redis::new(redis),
        memcached: Memcached::new(memcached),
    };
    let (mut acknowledged, mut counts) = (vec![0; 5000], Counts::default());
    for step in (1u64..).take_while(|_| goes_on()) {
        let (n, choice) = (fastrand::usize(..acknowledged.len()), fastrand::u8(..100));
        let (key, size) = (
            format!("{thread}-{n}"),
            if fastrand::u16(..500) == 0 { 500_000 } else { fastrand::usize(..5000) },
        );
        let answer = match choice {
            ..50 => user.get(&key),
            50..75 => user.set(&key, &format!("{step:020}{}", "x".repeat(size))),
            75..80 => user.delete(&key),
            80..85 => user.count(n % 10),
            85..90 => user.by_http("GET", &format!("/groups/g/{}", n % 500), ""),
            90..95 => user.by_http("POST", "/batch", &format!(r#"{{"ops": [{{"op": "get", "key": "{n}"}}, {{"op": "delete", "key": "{n}"}}]}}"#)),
            95..98 => user.by_redis(&format!("MGET {n} counter-1 counter-2")),
            _ => user.hang_up(),
        };
        counts.requests += 1;
        match (choice, answer) {
            (..50, Ok(Some(value))) => {
                counts.stale += u64::from(value[..20].parse::<u64>().unwrap() < acknowledged[n])
            }
            (50..80, Ok(_)) => acknowledged[n] = step,
            (_, Ok(_)) => {}
            (80..85, Err(cause)) if cause.contains("may or may not") => counts.in_doubt += 1,
            (_, Err(cause)) => {
                counts.errors += 1;
                eprintln!("request of kind {choice} failed: {cause}");
            }
        }
    }
    counts
}
