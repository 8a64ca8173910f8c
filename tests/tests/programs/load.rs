//! Traffic that checks itself, to run while a test does something to the cluster.

use ringcache_tests::{Client, eventually};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

const THREADS: usize = 4;
const KEYS: usize = 100;

#[derive(Debug, Default, PartialEq)]
pub struct Findings {
    /// Reads of a value from before an acknowledged write or delete.
    pub stale: Vec<String>,
    /// Requests that got an error.
    pub failed: Vec<String>,
    /// Misses of a key whose last write was acknowledged.
    pub lost: Vec<String>,
}

pub struct Load {
    is_running: Arc<AtomicBool>,
    rounds: Arc<AtomicU64>,
    threads: Vec<JoinHandle<Findings>>,
}

impl Load {
    /// Each thread has its own keys, and takes any of the routers for each request.
    pub fn on(routers: &[SocketAddr]) -> Self {
        Self::with_headers(routers, &[])
    }

    /// The same, with these on every request.
    pub fn with_headers(routers: &[SocketAddr], headers: &'static [(&str, &str)]) -> Self {
        let (is_running, rounds) = (Arc::new(AtomicBool::new(true)), Arc::new(AtomicU64::new(0)));
        let start = |thread| {
            let (is_running, rounds) = (is_running.clone(), rounds.clone());
            let clients = routers.iter().copied().map(Client::new).collect();
            std::thread::spawn(move || run(thread, clients, headers, &rounds, &is_running))
        };
        let threads = (0..THREADS).map(start).collect();
        let load = Self { is_running, rounds, threads };
        load.let_run();
        load
    }

    /// Waits until there have been enough further requests to touch most keys.
    pub fn let_run(&self) {
        let enough = self.rounds.load(Relaxed) + 3 * (THREADS * KEYS) as u64;
        eventually("the load makes progress", || self.rounds.load(Relaxed) > enough);
    }

    pub fn finish(mut self) -> Findings {
        self.let_run();
        self.is_running.store(false, Relaxed);
        let mut all = Findings::default();
        for mut findings in self.threads.drain(..).map(|thread| thread.join().unwrap()) {
            all.stale.append(&mut findings.stale);
            all.failed.append(&mut findings.failed);
            all.lost.append(&mut findings.lost);
        }
        all
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.is_running.store(false, Relaxed);
    }
}

fn run(
    thread: usize,
    mut clients: Vec<Client>,
    headers: &[(&str, &str)],
    rounds: &AtomicU64,
    is_running: &AtomicBool,
) -> Findings {
    let (mut findings, mut random) = (Findings::default(), fastrand::Rng::with_seed(thread as u64));
    // For each key, its last acknowledged step, and whether that certainly left a value.
    let mut known = [(0, false); KEYS];
    for step in (1u64..).take_while(|_| is_running.load(Relaxed)) {
        rounds.fetch_add(1, Relaxed);
        let (key, method) = (
            random.usize(..KEYS),
            ["GET", "GET", "GET", "GET", "POST", "POST", "DELETE"][random.usize(..7)],
        );
        let (path, router) = (format!("/cache/load-{thread}-{key}"), random.usize(..clients.len()));
        let body = if method == "POST" { step.to_string() } else { String::new() };
        let response = clients[router].try_call(method, &path, headers, body.as_bytes());
        let (since, has_value) = known[key];
        let note = |list: &mut Vec<String>| {
            list.extend((list.len() < 5).then(|| {
                format!("{method} {path} after {since}: {:?}", response.as_ref().map(|r| r.brief()))
            }))
        };
        match (method, response.as_ref().map(|response| response.brief())) {
            ("GET", Ok((200, value))) if value.parse::<u64>().unwrap() < since => {
                note(&mut findings.stale)
            }
            ("GET", Ok((404, _))) if has_value => note(&mut findings.lost),
            ("GET", Ok((200 | 404, _))) => {}
            (_, Ok((200, _))) => known[key] = (step, method == "POST"),
            _ => {
                note(&mut findings.failed);
                known[key].1 &= method == "GET";
            }
        }
    }
    findings
}
