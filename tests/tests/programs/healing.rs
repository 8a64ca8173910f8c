//! Nodes that come back, and keys that survive.

use crate::setup::{
    Cluster, Files, ROUTER, assert_all_kept, named, node, node_at, number, router, server,
};
use ringcache_tests::{Program, eventually, free_address, own_ip};

#[test]
fn probes_eject_a_dead_node_once_and_clients_see_no_error() {
    let mut cluster = Cluster::new(3, "--probe-interval 5ms");
    cluster.nodes[0].kill();
    cluster.router.until_logged("node a was ejected");
    let mut witness = cluster.nodes[1].client();
    let mut probes = || witness.metric("request_duration_seconds_count{operation=\"other\"}");
    let before = probes();
    eventually("many probes have passed", || {
        cluster.client().fill(0..50, number);
        probes() > before + 200.0
    });
    assert_eq!((cluster.ejections(), cluster.router.log().matches("ejected").count()), (1.0, 1));
}

#[test]
fn with_keep_running_the_router_outlives_its_only_node() {
    let mut cluster = Cluster::new(1, "--keep-running");
    let mut client = cluster.client();
    cluster.nodes[0].kill();
    client.post("/cache/k", "v").assert_refused(503, "no node");
    client.get("/health").assert_refused(503, "no node");
    cluster.restart_node(0);
    eventually("it recovers", || client.get("/health").status == 200);
    client.set("k", "v");
}

#[test]
fn a_blip_that_cuts_off_every_node_loses_nothing() {
    let cluster = Cluster::relayed(3, "--keep-running");
    let mut client = cluster.client();
    client.fill(0..1000, number);
    cluster.relays.iter().for_each(|relay| relay.cut());
    eventually("it has no node", || client.get("/health").status == 503);
    cluster.relays.iter().for_each(|relay| relay.restore());
    eventually("all are back", || client.states().values().all(|state| state == "up"));
    assert_all_kept(&mut client, 1000);
}

#[test]
fn a_flapping_node_is_held_out() {
    let mut cluster = Cluster::new(2, "--probe-interval 10ms");
    for flap in 1..=4 {
        cluster.nodes[0].kill();
        eventually("it is ejected", || cluster.ejections() == f64::from(flap));
        let returned = std::time::Instant::now();
        cluster.restart_node(0);
        cluster.client().until_state("a", "up");
        assert_eq!(cluster.router.log().contains("flapping"), flap == 4);
        assert!(flap < 4 || returned.elapsed().as_secs() >= 2);
    }
}

#[test]
fn a_node_that_is_missing_at_start_is_admitted_when_it_appears() {
    let (present, late) = (node(""), free_address());
    let router = router(&(named([present.address, late]) + "--startup-timeout 0"));
    router.client().fill(0..100, number);
    let _late = node_at(late);
    router.client().until_state("b", "up");
}

#[test]
#[ignore = "needs nss_wrapper (Debian: libnss-wrapper)"]
fn host_names_are_resolved_at_each_connect() {
    let (files, fixed, port) = (Files::new(), node(""), free_address().port());
    let point_at = |line: String, age| {
        // nss_wrapper reads the file again when its time in whole seconds changes.
        let file = std::fs::File::open(files.write("new", line)).unwrap();
        file.set_modified(std::time::UNIX_EPOCH + std::time::Duration::from_secs(age)).unwrap();
        std::fs::rename(files.path("new"), files.path("hosts")).unwrap();
    };
    point_at(String::new(), 1);
    let mut command =
        server(ROUTER, &format!("a={} b=cache.invalid:{port} --startup-timeout 0", fixed.address));
    let router = Program::serve(
        command
            .env("LD_PRELOAD", "libnss_wrapper.so")
            .env("NSS_WRAPPER_HOSTS", files.path("hosts")),
    );
    let mut client = router.client();
    client.fill(0..100, number);

    let mut keys = Vec::new();
    for age in [2, 3] {
        client.until_state("b", "down");
        let moved = node_at((own_ip(), port).into());
        point_at(format!("{} cache.invalid\n", moved.address.ip()), age);
        client.until_state("b", "up");
        keys.push(client.key_on(&["b"]));
        client.set(&keys[0], "here");
        assert_eq!(moved.client().value(&keys[0]).as_deref(), Some("here"));
    }
    assert_eq!(keys[0], keys[1]);
}

/// Fills two nodes, writes `written` keys while `a` is out, and returns how many others survive.
fn survivors_of_an_outage(written: usize) -> usize {
    let cluster = Cluster::relayed(2, "");
    let mut client = cluster.client();
    client.fill(0..2000, number);
    cluster.cut(0);
    client.fill(1000..1000 + written, |_| "new".into());
    cluster.restore(0);
    assert!(client.values(1000..2000).iter().flatten().all(|value| value == "new"));
    client.values(0..1000).iter().flatten().count()
}

#[test]
fn a_returning_node_keeps_every_key_that_was_not_written_meanwhile() {
    // Half of these are the absent node's.
    assert_eq!(survivors_of_an_outage(220_000), 1000);
}

#[test]
fn past_the_bound_on_missed_writes_the_node_starts_empty() {
    assert!((400..600).contains(&survivors_of_an_outage(430_000)));
}

#[test]
fn restarting_the_router_loses_no_key_and_a_new_list_only_those_that_move() {
    let mut cluster = Cluster::new(3, "");
    cluster.client().fill(0..500, number);
    cluster.restart_router();
    assert_all_kept(&mut cluster.client(), 500);

    let owners = |router: &Program| {
        Vec::from_iter((0..500).map(|n| router.client().owners(&format!("key-{n}"))))
    };
    let (before, new) = (owners(&cluster.router), node(""));
    cluster.router.kill();
    let changed = router(&format!(
        "d={} b={} a={}",
        new.address, cluster.nodes[1].address, cluster.nodes[0].address
    ));
    let expected = before
        .iter()
        .zip(owners(&changed))
        .enumerate()
        .map(|(n, (before, now))| (*before == now).then(|| number(n)));
    assert_eq!(changed.client().values(0..500), Vec::from_iter(expected));
}

#[test]
fn a_second_router_places_keys_alike_empties_nothing_and_is_noticed() {
    let cluster = Cluster::new(3, "");
    cluster.client().fill(0..500, number);
    let second = cluster.second_router();
    second.client().fill(500..1000, number);
    for router in [&cluster.router, &second] {
        router.until_logged("another router is using node");
        assert_all_kept(&mut router.client(), 1000);
    }
}
