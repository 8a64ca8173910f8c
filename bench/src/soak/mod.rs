//! Memory, open files and wrong answers under mixed load through all three doors, with faults.

mod traffic;
mod user;

use crate::servers::{Stack, ours, this_build};
use crate::{heading, mebibytes};
use ringcache_tests::{Mock, Program, Signal, in_parallel};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};
use traffic::Counts;

const BOTH: &str = "0,1";
const NODE: &str = "--capacity 32MiB --threads 2";
const CLIENTS: usize = 6;
/// Database 1, for the tagged pages and the accounts.
const PROTECTED_GROUP: &str =
    "[groups.pages]\ndatabase = 1\nprotect_indexes = true\nindex_keys = ['account-*']\n";

pub fn run(minutes: u32) {
    let (origin, config) =
        (Mock::new(|request| (200, request.target)), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(
        &config,
        format!(
            "{PROTECTED_GROUP}[groups.g]\nttl = '5s'\norigin = 'http://{}/{{key}}'",
            origin.address
        ),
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
        _ => traffic::run(doors, thread, goes_on),
    });
    let sum = |field: fn(&Counts) -> u64| counts.iter().map(field).sum::<u64>();
    let errors = sum(|counts| counts.errors);
    let wrong_reads = sum(|counts| counts.wrong_reads);
    println!(
        "\n{} requests, {} writes in doubt, {errors} other errors, {wrong_reads} wrong reads",
        sum(|counts| counts.requests),
        sum(|counts| counts.in_doubt),
    );
    println!("{} reads of a tagged page were hits", sum(|counts| counts.page_hits));
    let metrics = stack.lock().unwrap().front().client().get("/metrics");
    let losses = metrics.text().lines().filter(|line| line.starts_with("ringcache_index_losses"));
    losses.filter(|line| !line.ends_with(" 0")).for_each(|line| println!("{line}"));
    assert_eq!((errors, wrong_reads), (0, 0));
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
