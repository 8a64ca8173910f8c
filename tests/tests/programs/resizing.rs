//! Adding and draining nodes.

use crate::load::Load;
use crate::setup::{Cluster, Files, NAMES, ROUTER, assert_all_kept, command, node, number, router};
use ringcache_tests::{Client, Program, Relay, Signal, eventually, free_address, in_parallel};
use serde_json::json;
use std::net::SocketAddr;

fn add(client: &mut Client, name: &str, address: SocketAddr) {
    assert_eq!(
        client.post("/admin/nodes", json!({"name": name, "address": address}).to_string()).status,
        202
    );
}

#[test]
fn a_join_and_a_drain_under_load_fail_nothing_and_lose_nothing() {
    let files = Files::new();
    for copies in [1, 2] {
        let mut cluster = Cluster::new(
            2,
            &format!("--copies {copies} --config {}", files.write("c.toml", "[groups.g]")),
        );
        let (mut client, new) = (cluster.client(), node(""));
        client.fill(0..10_000, number);
        client.batch((0..100).map(
            |n| json!({"op": "set", "group": "g", "key": number(n), "value": "v", "ttl": "1h"}),
        ));
        (0..10).for_each(|n| client.set(&format!("large-{n}"), vec![b'x'; 500_000]));
        let grouped = || {
            cluster
                .client()
                .batch((0..100).map(|n| json!({"op": "get", "group": "g", "key": number(n)})))
        };
        let before = grouped();

        let load = Load::on(&[cluster.router.address]);
        add(&mut client, "c", new.address);
        client.until_state("c", "up");
        assert_eq!(client.delete("/admin/nodes/a").status, 202);
        client.until_state("a", "");
        for (before, after) in before.iter().zip(grouped()) {
            assert!(
                after["etag"] == before["etag"]
                    && (3500..=3600).contains(&after["ttl"].as_u64().unwrap())
            );
        }
        cluster.nodes[0].kill();
        assert_eq!(load.finish(), Default::default());
        assert_all_kept(&mut client, 10_000);
        assert!((0..10).all(|n| client.value(&format!("large-{n}")).is_some()));
    }
}

#[test]
fn counters_stay_exact_through_a_join_and_a_drain() {
    let (cluster, new) = (Cluster::new(2, ""), node(""));
    let is_done = std::sync::atomic::AtomicBool::new(false);
    let rounds = in_parallel(4, |thread| {
        let (mut client, mut rounds) = (cluster.client(), 0);
        if thread == 0 {
            add(&mut client, "c", new.address);
            client.until_state("c", "up");
            client.delete("/admin/nodes/a");
            client.until_state("a", "");
            is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        }
        while !is_done.load(std::sync::atomic::Ordering::Relaxed) {
            (0..20).for_each(|n| {
                assert_eq!(client.post(&format!("/cache/key-{n}?incr=1"), "").status, 200)
            });
            rounds += 1;
        }
        rounds
    });
    assert_eq!(cluster.client().values(0..20), vec![Some(number(rounds.iter().sum())); 20]);
}

/// Two full nodes, and a third that is slowly joining.
fn in_mid_join() -> (Cluster, Program, Relay) {
    let (cluster, new) = (Cluster::new(2, ""), node(""));
    let (mut client, relay) = (cluster.client(), Relay::to(new.address));
    client.fill(0..60_000, number);
    relay.throttle(300_000);
    add(&mut client, "c", relay.address);
    eventually("data is moving", || {
        client.get("/admin/nodes").json()["moving"]["entries"].as_u64() > Some(0)
    });
    assert_eq!(client.states()["c"], "joining");
    (cluster, new, relay)
}

#[test]
fn a_delete_during_a_move_stays_deleted() {
    let (cluster, _new, relay) = in_mid_join();
    let mut client = cluster.client();
    client.batch((0..5000).map(|n| json!({"op": "delete", "key": format!("key-{}", 55_000 + n)})));
    relay.throttle(u32::MAX);
    client.until_state("c", "up");
    assert_eq!(client.values(55_000..60_000), vec![None; 5000]);
    assert_all_kept(&mut client, 55_000);
}

#[test]
fn a_join_settles_if_the_new_node_or_a_source_dies_midway() {
    let (mut cluster, mut new, relay) = in_mid_join();
    let mut client = cluster.client();
    new.kill();
    client.until_state("c", "down");
    assert_all_kept(&mut client, 60_000);
    let _again = crate::setup::node_at(new.address);
    client.until_state("c", "joining");
    cluster.nodes[0].kill();
    relay.throttle(u32::MAX);
    client.until_state("c", "up");
    assert!((27_000..33_000).contains(&client.values(0..60_000).iter().flatten().count()));
}

#[test]
fn a_join_goes_on_after_the_router_dies_midway() {
    let (mut cluster, new, _relay) = in_mid_join();
    cluster.router.kill();
    let router =
        router(&crate::setup::named(cluster.nodes.iter().chain([&new]).map(|node| node.address)));
    router.client().until_state("c", "up");
    assert_all_kept(&mut router.client(), 60_000);
}

#[test]
fn a_drain_ends_despite_a_short_queue_and_other_changes_of_view() {
    let files = Files::new();
    let cluster = Cluster::new(
        2,
        &format!("--max-queue 100 --config {}", files.write("c.toml", "[groups.other]")),
    );
    let mut client = cluster.client();
    (0..200).for_each(|round| client.fill(round * 100..(round + 1) * 100, number));
    client.delete("/admin/nodes/a");
    eventually("it has left", || {
        assert_eq!(client.delete("/admin/groups/other").status, 200);
        !client.states().contains_key("a")
    });
    assert_eq!(client.stat("items"), 20_000);
}

#[test]
fn bad_admin_calls_change_nothing() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    let before = client.get("/admin/nodes").json();
    let cases = [
        (json!({"adress": "h:1"}), 400, "adress"),
        (json!({"address": "nowhere"}), 400, "host:port"),
        (json!({"address": free_address(), "weight": 0}), 400, "weight"),
        (json!({"address": free_address(), "name": "a"}), 409, "already"),
        (json!({"address": cluster.nodes[0].address}), 409, "both be at"),
    ];
    for (body, status, cause) in cases {
        client.post("/admin/nodes", body.to_string()).assert_refused(status, cause);
    }
    client.delete("/admin/nodes/a").assert_refused(409, "last node");
    client.delete("/admin/nodes/z").assert_refused(404, "no such node");
    client.delete("/admin/groups/z").assert_refused(404, "no such group");
    assert_eq!(client.get("/admin/nodes").json(), before);
}

#[test]
fn sighup_applies_a_sound_config_and_refuses_a_broken_one_whole() {
    let (files, nodes) = (Files::new(), [node(""), node(""), node("")]);
    let write = |weights: [u32; 3], rest: &str| {
        let listed = (0..3).filter(|&at| weights[at] > 0);
        let table = |at: usize| {
            format!(
                "[[nodes]]\nname = '{}'\naddress = '{}'\nweight = {}\n",
                NAMES[at], nodes[at].address, weights[at]
            )
        };
        files.write("c.toml", listed.map(table).collect::<String>() + rest)
    };
    let router = router(&format!("--config {}", write([1, 1, 0], "")));
    let mut client = router.client();
    client.fill(0..6000, number);

    write([0, 1, 1], "[groups.g]\nttl = 'soon'");
    router.signal(Signal::SIGHUP);
    router.until_logged("config refused, and the old one stays");
    assert_eq!(Vec::from_iter(client.states().into_keys()), ["a", "b"]);

    write([0, 4, 2], "[groups.g]");
    router.signal(Signal::SIGHUP);
    router.until_logged("config reloaded");
    eventually("the shares are 2 to 1", || {
        let items = nodes.each_ref().map(|node| node.client().stat("items"));
        client.states().into_values().eq(["up", "up"])
            && items[1] + items[2] == 6000
            && items[1].abs_diff(4000) < 200
    });
    assert_all_kept(&mut client, 6000);
    assert_eq!(client.post("/groups/g/k", "v").status, 200);
}

#[test]
fn subcommands_list_add_and_drain_nodes() {
    let (cluster, new, absent) = (Cluster::new(1, ""), node(""), free_address());
    cluster.client().fill(0..1000, number);
    let run = |arguments: &str| {
        let mut program = Program::spawn(&mut command(
            ROUTER,
            &format!("{arguments} --router {}", cluster.router.address),
        ));
        let (status, last_line) = program.exit();
        let rows = program
            .stdout()
            .lines()
            .skip(1)
            .flat_map(str::split_whitespace)
            .collect::<Vec<_>>()
            .join(" ");
        (status, if status == 0 { rows } else { last_line })
    };
    let (a, b) =
        (format!("a {} 1 up", cluster.nodes[0].address), format!("b/é {} 2 up", new.address));
    assert_eq!(run("nodes"), (0, a.clone()));
    assert_eq!(run(&format!("add b/é={} --weight 2", new.address)), (0, format!("{a} {b}")));
    assert_eq!(run("drain a"), (0, b.clone()));
    assert!(matches!(run("drain b/é"), (1, cause) if cause.contains("last node")));
    assert!(
        matches!(run(&format!("add c={absent}")), (1, cause) if cause.contains("connection refused"))
    );
    cluster.router.until_logged("node c cannot join yet: connection refused");
    assert!(run(&format!("drain {}", new.address)).1.ends_with("the one there is called b/é"));
    assert_eq!(run("wait"), (0, b));
    assert_all_kept(&mut cluster.client(), 1000);
}
