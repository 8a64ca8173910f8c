//! `--strict` forgets or refuses where the default would serve an old value.

use crate::setup::{Cluster, Etcd, assert_all_kept, named, node, number, router};
use ringcache_tests::Relay;

#[test]
fn a_restart_on_the_same_nodes_keeps_the_keys() {
    let mut cluster = Cluster::new(3, "--strict");
    cluster.client().fill(0..1000, number);
    cluster.restart_router();
    assert_all_kept(&mut cluster.client(), 1000);
}

#[test]
fn a_lone_router_that_finds_only_an_old_view_forgets() {
    for (flags, expected) in [("", Some("old")), ("--strict", None)] {
        let mut cluster = Cluster::relayed(2, flags);
        let key = cluster.client().key_on(&["a"]);
        cluster.client().set(&key, "old");
        cluster.cut(0);
        cluster.client().set(&key, "new");
        cluster.router.kill();
        cluster.restart_node(1);
        // Past the relay, which still holds what the old router sent.
        let second = router(&(named(cluster.nodes.iter().map(|node| node.address)) + flags));
        assert_eq!(second.client().value(&key).as_deref(), expected);
    }
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_router_that_is_cut_from_etcd_stops_while_others_are_refused_by_most_nodes() {
    for (flags, status) in [("", 200), ("--strict", 503)] {
        let (etcd, nodes) = (Etcd::start(), [(); 4].map(|()| node("")));
        let [a, b, c, d] = nodes.each_ref().map(|node| node.address);
        let (firewall, [to_d, to_etcd]) =
            ([a, b, c].map(Relay::to), [d, etcd.program.address].map(Relay::to));
        let writer =
            etcd.router(&(named(firewall.iter().map(|relay| relay.address).chain([d])) + flags));
        let reader =
            router(&format!("--etcd {} {}", to_etcd.address, named([a, b, c, to_d.address])));
        let key = writer.client().key_on(&["a"]);
        writer.client().set(&key, "old");
        [&to_etcd, &to_d].into_iter().for_each(Relay::cut);
        drop(firewall);
        writer.client().set(&key, "new");
        let read = reader.client().get(&format!("/cache/{key}"));
        assert_eq!(read.status, status);
        assert!(read.text().contains(if status == 200 { "old" } else { "--strict" }));
    }
}
