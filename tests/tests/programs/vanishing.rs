//! Clients whose machine or network goes away without a word.

use crate::doors::DOORS;
use crate::setup::{Cluster, node};
use ringcache_tests::{Client, Program, eventually};
use socket2::{SockFilter, SockRef};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

/// The manual's two minutes, and some slack for the kernel's coarse timers.
const PROMISED: Duration = Duration::from_secs(135);
const HTTP_REQUEST: &str = "GET /health HTTP/1.1\r\nhost: h\r\n\r\n";

/// Connects, has the kernel drop every packet that comes for this socket, and sends `request`.
fn vanish(address: SocketAddr, request: &str) -> Client {
    /// The BPF instruction `ret #0`, which keeps no byte of a packet.
    const DROP: SockFilter = SockFilter::new(0x06, 0, 0, 0);
    let mut client = Client::new(address);
    SockRef::from(client.stream().unwrap().get_ref()).attach_filter(&[DROP]).unwrap();
    client.send_raw(request).unwrap();
    client
}

/// The connections of `server`, besides the one that asks.
fn connections(server: &Program) -> f64 {
    server.client().metric("connections") - 1.0
}

#[test]
#[ignore = "waits two minutes for the kernel's timers"]
fn vanished_clients_lose_their_places_in_two_minutes_and_live_ones_keep_theirs() {
    let (alone, usual) = (node(""), Cluster::new(1, DOORS));
    let patient = Cluster::new(1, &format!("{DOORS} --client-timeout 10m"));

    let mut idle = usual.router.redis();
    assert_eq!(idle.call("PING"), "+PONG");
    // This reply is too large for the buffers, so the reader's window stays shut throughout.
    let (mut slow_reader, value) = (patient.router.redis(), "x".repeat(12 << 20));
    patient.client().set("k", &value);
    slow_reader.0.send_raw("GET k\r\n").unwrap();

    let deadline = Instant::now() + PROMISED;
    let _vanished = [
        vanish(alone.address, HTTP_REQUEST),
        vanish(usual.router.address, HTTP_REQUEST),
        vanish(usual.router.door("redis"), "PING\r\n"),
        vanish(usual.router.door("memcached"), "version\r\n"),
        // These two are owed no reply, and are left to keepalive.
        vanish(usual.router.door("redis"), ""),
        vanish(patient.router.door("redis"), ""),
    ];
    let counts = || [&alone, &usual.router, &patient.router].map(connections);
    eventually("all are connected", || counts() == [1.0, 5.0, 2.0]);
    while counts() != [0.0, 1.0, 1.0] {
        assert!(Instant::now() < deadline, "still connected: {:?}", counts());
        std::thread::sleep(Duration::from_millis(500));
    }
    assert_eq!(idle.call("PING"), "+PONG");
    assert!(slow_reader.receive().unwrap().text() == value);
}
