//! Memory and open files under mixed load with faults.

use crate::servers::{Stack, ours};
use crate::{heading, mebibytes};
use ringcache_tests::{Client, Mock, Program, Signal, in_parallel};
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
    let stack = Stack::cluster(
        BOTH,
        4,
        NODE,
        &format!("--threads 2 --copies 2 --config {}", config.path().display()),
    );
    let (address, stack, started) = (stack.front().address, Mutex::new(stack), Instant::now());
    let goes_on = || started.elapsed() < Duration::from_secs(60) * minutes;
    let counts = in_parallel(1 + CLIENTS, |thread| match thread {
        0 => {
            let mut stack = stack.lock().unwrap();
            heading("minute | router MiB | router files | node MiB | node files");
            for minute in 1..=minutes {
                (0..3).for_each(|fault| {
                    disturb(
                        &mut stack,
                        fault,
                        started + Duration::from_secs(u64::from(minute * 60 + fault * 20) - 40),
                    )
                });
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
        _ => traffic(address, thread, goes_on),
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

/// Freezes, restarts, or drains and adds a node, and lets the cluster run until `until`.
fn disturb(stack: &mut Stack, fault: u32, until: Instant) {
    let (at, mut client) = (fastrand::usize(..3), stack.front().client());
    let (name, address) = (format!("n{at}"), stack.processes[at].address);
    match fault {
        0 => {
            stack.processes[at].signal(Signal::SIGSTOP);
            std::thread::sleep(Duration::from_secs(2));
            stack.processes[at].signal(Signal::SIGCONT);
        }
        1 => {
            stack.processes[at].kill();
            client.until_state(&name, "down");
            stack.processes[at] = ours(
                BOTH,
                "node",
                &format!("{NODE} --bind {} --port {}", address.ip(), address.port()),
            );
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
    std::thread::sleep(until.saturating_duration_since(Instant::now()));
}

/// Each value starts with the step that wrote it.
fn traffic(router: std::net::SocketAddr, thread: usize, goes_on: impl Fn() -> bool) -> Counts {
    let (mut client, mut acknowledged, mut counts) =
        (Client::new(router), vec![0; 5000], Counts::default());
    for step in (1u64..).take_while(|_| goes_on()) {
        let key = fastrand::usize(..acknowledged.len());
        let (path, size) = (
            format!("/cache/{thread}-{key}"),
            if fastrand::u16(..500) == 0 { 500_000 } else { fastrand::usize(..5000) },
        );
        let choice = fastrand::u8(..100);
        let response = match choice {
            ..50 => client.get(&path),
            50..70 => client.post(&path, format!("{step:020}{}", "x".repeat(size))),
            70..75 => client.post(&format!("{path}?ttl=2s"), format!("{step:020}")),
            75..80 => client.delete(&path),
            80..85 => client.post(&format!("/cache/counter-{}?incr=1", key % 10), ""),
            85..90 => client.get(&format!("/groups/g/{}", key % 500)),
            90..95 => client.post("/batch", format!(r#"{{"ops": [{{"op": "get", "key": "{key}"}}, {{"op": "delete", "key": "{key}"}}]}}"#)),
            // A new connection, which is dropped in the middle of its next request.
            _ => {
                client.send_raw("POST /cache/abandoned HTTP/1.1\r\nhost: h\r\ncontent-length: 100000\r\n\r\nhalf").unwrap();
                client = Client::new(router);
                client.get("/health")
            }
        };
        counts.requests += 1;
        match (choice, response.status) {
            (..50, 200) => {
                counts.stale +=
                    u64::from(response.text()[..20].parse::<u64>().unwrap() < acknowledged[key])
            }
            (50..80, 200) => acknowledged[key] = step,
            (_, 200 | 404) => {}
            (80..85, 503) if response.text().contains("may or may not") => counts.in_doubt += 1,
            (_, status) => {
                counts.errors += 1;
                eprintln!("request of kind {choice} got {status}: {}", response.text());
            }
        }
    }
    counts
}
