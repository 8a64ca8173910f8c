//! The outages that make other caches serve old values.

use crate::load::Load;
use crate::setup::{Cluster, Files, named, node, node_in_place_of, router};
use ringcache_tests::{Client, Program, Signal};

/// A cluster, a client, and a key that node `a` owns, with the value `v0`.
fn story(flags: &str) -> (Cluster, Client, String) {
    let cluster = Cluster::relayed(3, flags);
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    client.set(&key, "v0");
    (cluster, client, key)
}

#[test]
fn a_returning_node_does_not_serve_what_was_overwritten_or_deleted() {
    for method in ["POST", "DELETE"] {
        let (cluster, mut client, key) = story("");
        cluster.relays[0].cut();
        assert_eq!(client.call(method, &format!("/cache/{key}"), &[], "").status, 200);
        cluster.restore(0);
        assert_eq!((client.value(&key), client.owners(&key)), (None, vec!["a".into()]));
    }
}

#[test]
fn a_stand_in_does_not_serve_what_it_held_in_an_earlier_outage() {
    let (cluster, mut client, key) = story("");
    cluster.cut(0);
    client.set(&key, "v1");
    cluster.restore(0);
    client.set(&key, "v2");
    cluster.cut(0);
    assert_eq!(client.value(&key), None);
}

#[test]
fn a_write_that_a_frozen_node_gets_late_never_wins() {
    let (cluster, mut client, key) = story("");
    cluster.nodes[0].signal(Signal::SIGSTOP);
    client.set(&key, "v1");
    client.set(&key, "v2");
    assert_eq!(client.value(&key).as_deref(), Some("v2"));
    cluster.nodes[0].signal(Signal::SIGCONT);
    client.until_state("a", "up");
    assert_eq!(client.value(&key), None);
}

#[test]
fn a_restarted_router_knows_which_nodes_are_behind() {
    let (mut cluster, mut client, key) = story("");
    cluster.cut(0);
    client.set(&key, "v1");
    cluster.router.kill();
    cluster.relays[0].restore();
    cluster.restart_router();
    assert_eq!(cluster.client().value(&key), None);
}

#[test]
fn a_node_that_was_left_off_the_list_comes_back_empty() {
    let (mut cluster, _, key) = story("");
    cluster.router.kill();
    let without_a =
        named(cluster.nodes.iter().map(|node| node.address)).split_once(' ').unwrap().1.to_owned();
    router(&without_a).client().set(&key, "v1");
    cluster.restart_router();
    assert_eq!(cluster.client().value(&key), None);
}

#[test]
fn no_read_is_stale_and_no_request_fails_through_repeated_outages_under_load() {
    let mut cluster = Cluster::relayed(3, "");
    let load = Load::on(&[cluster.router.address]);
    for at in [0, 1, 0] {
        cluster.cut(at);
        load.let_run();
        cluster.restore(at);
        load.let_run();
        cluster.restart_node(2);
        load.let_run();
        cluster.client().until_state("c", "up");
    }
    let findings = load.finish();
    assert_eq!((findings.stale, findings.failed), (vec![], vec![]));
}

/// Node `a` stops first and misses the last writes. After all have stopped, it is the first to start.
#[test]
fn after_a_whole_cluster_has_started_nothing_old_is_served_once_a_later_node_has_answered() {
    let files = Files::new();
    let flags = ["a", "b", "c"].map(|name| format!("--state-file {}", files.path(name)));
    let nodes = flags.iter().map(|flag| node(flag)).collect();
    let mut cluster = Cluster::of(nodes, "--copies 2 --keep-running --startup-timeout 100ms");
    cluster.client().until_synced();
    cluster.client().fill(0..100, |_| "old".into());
    cluster.nodes[0].stop();
    cluster.client().fill(0..100, |_| "new".into());
    cluster.router.stop();
    cluster.nodes[1..].iter_mut().for_each(Program::stop);

    cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &flags[0]);
    cluster.restart_router();
    let mut client = cluster.client();
    let old_values = |client: &mut Client| {
        client.values(0..100).into_iter().flatten().filter(|value| value == "old").count()
    };
    assert!(old_values(&mut client) > 0, "the story no longer reaches the promise's exception");
    for (at, name) in [(1, "b"), (2, "c")] {
        cluster.nodes[at] = node_in_place_of(&cluster.nodes[at], &flags[at]);
        client.until_state(name, "up");
        assert_eq!(old_values(&mut client), 0);
    }
    cluster.router.until_logged("node b has a view that this router never saw");
}
