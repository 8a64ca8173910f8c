//! What the tests and the benchmarks use to run programs, talk to them and get in their way.
//!
//! Nothing here goes through actix or awc, so that a test sees exactly the bytes on the wire.
//! Everything panics on failure, and every wait has a deadline.

mod dns;
mod http;
mod memcached;
mod mock;
mod program;
mod redis;
mod relay;

pub use dns::{MockDns, Question, Resource};
pub use http::{Client, Response};
pub use memcached::{Memcached, Packet};
pub use mock::{Mock, Request};
pub use program::{Program, Signal};
pub use redis::{Redis, Reply};
pub use relay::Relay;

use std::net::{IpAddr, SocketAddr, TcpListener};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// How long anything may take before a test fails. It is far over any product target.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A loopback address that nothing else uses, where the system has more than one. The port of a
/// killed node then cannot go to another test's node, which a router would admit.
pub fn own_ip() -> IpAddr {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    if !cfg!(target_os = "linux") {
        return [127, 0, 0, 1].into();
    }
    let (count, process) = (COUNT.fetch_add(1, Relaxed), std::process::id());
    [127, (1 + process % 250) as u8, (process / 250 + count / 250) as u8, (1 + count % 250) as u8]
        .into()
}

/// An address that nothing listens on.
pub fn free_address() -> SocketAddr {
    TcpListener::bind((own_ip(), 0)).and_then(|listener| listener.local_addr()).unwrap()
}

/// Runs `work` on `count` threads, passing each its number, and collects the results.
pub fn in_parallel<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|number| scope.spawn(move || work(number))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
