//! What ejects a node, what does not, and how it looks to clients.

use crate::setup::{Cluster, node, number, router};
use ringcache_tests::{Client, Mock, Signal, eventually, in_parallel};

#[test]
fn a_write_passes_two_dead_nodes_and_the_client_sees_one_200() {
    // Without probes, it is the write that finds them dead.
    let mut cluster = Cluster::new(3, "--probe-interval 1h");
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    cluster.nodes[..2].iter_mut().for_each(|node| node.kill());
    client.set(&key, "v");
    assert_eq!(cluster.nodes[2].client().value(&key).as_deref(), Some("v"));
    assert_eq!(Vec::from_iter(client.states().into_values()), ["down", "down", "up"]);
}

#[test]
fn a_read_that_finds_its_node_dead_is_a_miss_and_only_its_keys_move() {
    let mut cluster = Cluster::new(3, "--probe-interval 1h");
    let mut client = cluster.client();
    client.fill(0..200, number);
    let expected: Vec<_> = (0..200)
        .map(|n| (client.owners(&format!("key-{n}")) != ["a"]).then(|| number(n)))
        .collect();
    cluster.nodes[0].kill();
    assert_eq!(Vec::from_iter((0..200).map(|n| client.value(&format!("key-{n}")))), expected);
}

#[test]
fn a_hung_node_delays_only_its_own_keys() {
    let cluster = Cluster::new(2, "--timeout 1h --threads 1");
    let (mut waiting, mut other) = (cluster.client(), cluster.client());
    let (hung, healthy) = (other.key_on(&["a"]), other.key_on(&["b"]));
    cluster.nodes[0].signal(Signal::SIGSTOP);
    waiting.send("POST", &format!("/cache/{hung}"), &[], b"v").unwrap();
    for n in 0..50 {
        other.set(&healthy, number(n));
        assert_eq!(other.value(&healthy), Some(number(n)));
    }
    cluster.nodes[0].signal(Signal::SIGCONT);
    assert_eq!(waiting.receive("POST").unwrap().status, 200);
}

#[test]
fn reset_idle_connections_eject_nobody() {
    let cluster = Cluster::relayed(2, "");
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    for n in 0..20 {
        client.set(&key, number(n));
        cluster.relays[0].reset_connections();
        assert_eq!(client.value(&key), Some(number(n)));
    }
    assert_eq!(cluster.ejections(), 0.0);
}

/// A node whose probes work, and whose batches get this answer.
fn with_batches_answered(
    status: u16,
    body: &'static [u8],
) -> (impl Sized, ringcache_tests::Program) {
    let (real, healthy) = (node(""), node(""));
    let address = real.address;
    let front = Mock::new(move |request| match request.target.ends_with("/batch") {
        true => (status, body.to_vec()),
        false => (
            200,
            Client::new(address)
                .try_call("POST", &request.target, &[], &request.body)
                .map_or(Vec::new(), |r| r.body),
        ),
    });
    let router = router(&format!("a={} b={}", front.address, healthy.address));
    ((real, healthy, front), router)
}

#[test]
fn a_4xx_is_not_a_dead_node() {
    let (_nodes, router) = with_batches_answered(429, b"slow\ndown");
    let mut client = router.client();
    let key = client.key_on(&["a"]);
    client.post(&format!("/cache/{key}"), "v").assert_refused(503, "the node answered 429");
    assert_eq!((client.metric("ejections_total"), &*client.states()["a"]), (0.0, "up"));
}

#[test]
fn a_node_that_answers_probes_but_garbles_batches_is_ejected() {
    let (_nodes, router) = with_batches_answered(200, b"\xff\xff\xff");
    let mut client = router.client();
    let key = client.key_on(&["a"]);
    client.set(&key, "v");
    router.until_logged("node a was ejected: its batches fail");
}

#[test]
fn with_no_node_left_waiting_requests_get_503_and_the_router_exits_1() {
    let mut cluster = Cluster::new(2, "--probe-interval 1h");
    cluster.nodes.iter().for_each(|node| node.signal(Signal::SIGSTOP));
    for response in in_parallel(4, |n| {
        cluster.client().call(["GET", "POST"][n % 2], &format!("/cache/{n}"), &[], "")
    }) {
        response.assert_refused(503, "no node");
        assert_eq!(response.header("retry-after"), "1");
    }
    assert_eq!(
        cluster.router.exit(),
        (1, "error: no nodes left (a: no answer in 500ms; b: no answer in 500ms)".into())
    );
}

#[test]
fn a_long_queue_in_the_router_ejects_nobody() {
    let cluster = Cluster::new(2, "--threads 1");
    in_parallel(24, |thread| cluster.client().fill(thread * 5000..(thread + 1) * 5000, number));
    assert_eq!((cluster.ejections(), cluster.client().stat("items")), (0.0, 120_000));
}

#[test]
fn a_slow_large_value_ejects_nobody_and_holds_up_no_small_one() {
    let cluster = Cluster::relayed(2, "--threads 1");
    let (mut large, mut small) = (cluster.client(), cluster.client());
    let (key, value) = (small.key_on(&["a"]), vec![7; 4 << 20]);
    let neighbour = (0..).map(number).find(|key| small.owners(key) == ["a"]).unwrap();
    cluster.relays[0].throttle(2 << 20);
    for (method, body) in [("POST", &value[..]), ("GET", &[])] {
        large.send(method, &format!("/cache/{key}"), &[], body).unwrap();
        eventually("it is in transit", || small.metric("in_flight_bytes") >= f64::from(4 << 20));
        (0..10).for_each(|n| small.set(&neighbour, number(n)));
        assert!(small.metric("in_flight_bytes") >= f64::from(4 << 20), "the small ones came first");
        let response = large.receive(method).unwrap();
        assert_eq!((response.status, response.body.len()), (200, value.len() - body.len()));
        eventually("its memory is free", || small.metric("in_flight_bytes") == 0.0);
    }
    assert_eq!(cluster.ejections(), 0.0);
}

#[test]
fn a_router_that_was_paused_ejects_nobody() {
    let cluster = Cluster::relayed(3, "--probe-interval 10ms");
    let load = crate::load::Load::on(&[cluster.router.address]);
    cluster.router.signal(Signal::SIGSTOP);
    // The pause is the fault, and there is nothing to wait for instead.
    std::thread::sleep(std::time::Duration::from_secs(3));
    cluster.router.signal(Signal::SIGCONT);
    assert_eq!((load.finish(), cluster.ejections()), (Default::default(), 0.0));
}
