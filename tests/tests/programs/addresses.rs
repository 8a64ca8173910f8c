//! Addresses get reused and swapped.

use crate::setup::{
    Cluster, Etcd, Files, ROUTER, assert_all_kept, node, node_in_place_of, number, server,
};
use ringcache_tests::{Client, Program, Relay, eventually};

const KEYS: usize = 600;

/// Why the node called `name` is down.
fn cause(client: &mut Client, name: &str) -> String {
    let listing = client.get("/admin/nodes").json();
    let node = listing["nodes"].as_array().unwrap().iter().find(|node| node["name"] == name);
    node.unwrap()["error"].as_str().unwrap_or_default().into()
}

/// Node `a` of the first cluster dies, and its address then leads to the second's node `a`.
fn reuse_an_address(first_flags: &str, second_flags: &str) {
    let (mut first, second) = (Cluster::new(3, first_flags), Cluster::new(3, second_flags));
    first.client().fill(0..KEYS, number);
    let theirs = |n| format!("theirs-{n}");
    // Its view is the newer one.
    (0..3).for_each(|_| assert_eq!(second.client().delete("/admin/groups/default").status, 200));
    second.client().fill(0..KEYS, theirs);
    let serial = second.client().metric("view_serial");
    let mut client = first.client();
    let expected = Vec::from_iter(
        (0..KEYS).map(|n| (client.owners(&format!("key-{n}")) != ["a"]).then(|| number(n))),
    );

    first.nodes[0].kill();
    let _reused = Relay::from(first.nodes[0].address, second.nodes[0].address);
    for restarts in [false, true] {
        if restarts {
            first.restart_router();
        }
        let mut client = first.client();
        eventually("it says why", || cause(&mut client, "a").contains("in use by another cluster"));
        assert_eq!((&*client.states()["a"], client.values(0..KEYS)), ("down", expected.clone()));
    }
    assert_eq!(second.client().values(0..KEYS), Vec::from_iter((0..KEYS).map(theirs).map(Some)));
    assert_eq!(second.client().metric("view_serial"), serial);
    assert!(!second.router.log().contains("WARN"), "{}", second.router.log());
}

#[test]
fn a_node_of_another_cluster_at_a_dead_nodes_address_is_left_alone() {
    reuse_an_address("", "");
}

#[test]
#[ignore = "needs etcd"]
fn it_is_left_alone_on_etcd_too() {
    let etcds = [(); 2].map(|()| Etcd::start());
    let [one, other] = etcds.each_ref().map(|etcd| format!("--etcd {}", etcd.program.address));
    reuse_an_address(&one, &other);
    reuse_an_address(&format!("{one} --cluster first"), &format!("{one} --cluster second"));
    reuse_an_address(&format!("{one} --cluster third"), "");
    reuse_an_address("", &format!("{one} --cluster fourth"));
}

#[test]
fn a_node_that_is_added_joins_empty_once_its_old_cluster_has_stopped() {
    let (ours, mut theirs) = (Cluster::new(1, ""), Cluster::new(3, ""));
    ours.client().fill(0..KEYS, number);
    theirs.client().fill(0..2 * KEYS, |_| "theirs".into());
    let body = format!(r#"{{"name": "x", "address": "{}"}}"#, theirs.nodes[0].address);
    assert_eq!(ours.client().post("/admin/nodes", body).status, 202);
    ours.router.until_logged("node x cannot join yet: the node at its address is in use");
    assert!(theirs.client().values(0..2 * KEYS).iter().all(Option::is_some));

    theirs.router.stop();
    ours.client().until_state("x", "up");
    assert_all_kept(&mut ours.client(), KEYS);
    assert!(ours.client().values(KEYS..2 * KEYS).iter().all(Option::is_none));
}

#[test]
fn a_router_does_not_start_on_a_few_nodes_of_a_running_cluster() {
    let running = Cluster::new(3, "");
    running.client().fill(0..KEYS, number);
    let list = format!("a={}", running.nodes[0].address);
    let (status, line) = Program::spawn(&mut server(ROUTER, &list)).exit();
    assert!(status == 1 && line.contains("in use by another cluster"), "{line}");
    assert_all_kept(&mut running.client(), KEYS);
}

#[test]
fn nodes_that_restart_at_each_others_addresses_come_back_warm() {
    for (router_runs, count) in [(true, 2), (true, 3), (false, 2), (false, 3)] {
        let files = Files::new();
        let flag = |at: usize| format!("--state-file {}", files.path(&number(at)));
        let mut cluster = Cluster::of((0..3).map(|at| node(&flag(at))).collect(), "--keep-running");
        cluster.client().fill(0..KEYS, number);
        if !router_runs {
            cluster.router.stop();
        }
        cluster.nodes[..count].iter_mut().for_each(Program::stop);
        for at in 0..count {
            cluster.nodes[at] = node_in_place_of(&cluster.nodes[at], &flag((at + 1) % count));
        }
        // Also for a router that starts later, and knows only the old addresses.
        for restarts in [!router_runs, true] {
            if restarts {
                cluster.restart_router();
            }
            let mut client = cluster.client();
            eventually("all are up", || client.states().values().all(|state| state == "up"));
            assert_all_kept(&mut client, KEYS);
        }
    }
}
