//! `--capacity` and `--max-in-flight` mean what they say.

use crate::setup::{Cluster, Files, node, number};
use ringcache_tests::{Signal, eventually, in_parallel};
use serde_json::json;

const MIB: u64 = 1 << 20;

#[test]
fn resident_memory_levels_off_near_the_capacity_as_the_mix_of_sizes_shifts() {
    const CAPACITY: usize = 24 << 20;
    let cluster = Cluster::of(vec![node("--capacity 24MiB")], "");
    let (mut client, node) = (cluster.client(), &cluster.nodes[0]);
    let assert_level = |mix: &str| {
        eventually(&format!("memory is level after {mix}"), || {
            node.resident() as usize <= CAPACITY * 115 / 100 + (16 << 20)
        });
        assert!(node.client().stat("used_bytes") as usize > CAPACITY * 9 / 10);
    };
    let tiny = 5 * CAPACITY / 92;
    client.fill(0..tiny, |_| "x".repeat(32));
    assert_level("tiny entries");

    // Scattered tiny entries stay hot, where they could pin memory that large ones cannot use.
    let hot = || {
        (tiny - 200_000..tiny).step_by(50).map(|n| json!({"op": "get", "key": format!("key-{n}")}))
    };
    for n in 0..5 * CAPACITY / 300_000 {
        if n % 20 == 0 {
            assert!(client.batch(hot()).iter().all(|result| result["status"] == 200));
        }
        client.set(&format!("large-{n}"), vec![1; 100_000 + n * 7919 % 400_000]);
    }
    assert_level("large entries");
    client.fill(0..5 * CAPACITY / 1000, |n| "x".repeat(n * 7919 % 2000));
    assert_level("small entries again");
}

#[test]
fn a_node_keeps_its_bound_with_many_groups_and_sizes() {
    let files = Files::new();
    let config =
        files.write("c.toml", String::from_iter((0..255).map(|n| format!("[groups.g{n}]\n"))));
    let cluster = Cluster::of(vec![node("--capacity 16MiB")], &format!("--config {config}"));
    let (mut client, mut random) = (cluster.client(), fastrand::Rng::with_seed(1));
    for start in (0..60_000).step_by(2000) {
        client.batch((start..start + 2000).map(|n| {
            let value = "x".repeat((8.0 * 1024f64.powf(random.f64())) as usize);
            json!({"op": "set", "group": format!("g{}", n % 255), "key": number(n), "value": value})
        }));
    }
    assert!(client.stat("used_bytes") > 15 * MIB);
    eventually("it is level", || cluster.nodes[0].resident() <= 16 * MIB * 115 / 100 + 16 * MIB);
}

#[test]
fn batch_readers_that_stall_keep_the_router_within_its_bound() {
    let cluster = Cluster::new(3, "--max-in-flight 32MiB");
    (0..500).for_each(|n| cluster.client().set(&number(n), "x".repeat(60_000)));
    let gets = Vec::from_iter((0..500).map(|n| json!({"op": "get", "key": number(n)})));
    let body = json!({"ops": gets}).to_string();
    let alone = cluster.client().batch(gets);
    assert!(alone.iter().all(|result| result["value"].as_str().unwrap().len() == 60_000));
    let stalled = in_parallel(64, |n| {
        let mut client = cluster.client();
        match n {
            ..16 => client.send("POST", "/batch", &[], body.as_bytes()).unwrap(),
            _ => (0..3)
                .for_each(|_| assert!([200, 503].contains(&client.post("/batch", &body).status))),
        }
        client
    });
    cluster.client().set("small", "v");
    cluster.assert_router_kept_its_bound(32 * MIB, 64);
    drop(stalled);
    eventually("nothing is in flight", || cluster.client().metric("in_flight_bytes") == 0.0);
}

#[test]
fn a_router_gives_its_memory_back_after_a_bulk_load() {
    let cluster = Cluster::new(3, "");
    let idle = in_parallel(8, |n| {
        let mut client = cluster.client();
        client.fill(n * 15_000..(n + 1) * 15_000, |_| "x".repeat(2000));
        client
    });
    assert!(cluster.router.peak_resident() > 60 * MIB);
    eventually("it is small again", || cluster.router.resident() < 40 * MIB);
    drop(idle);
}

#[test]
fn a_removed_group_and_a_lowered_budget_are_freed_with_no_write() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.gone]\n[groups.less]\n[groups.left]");
    let mut cluster = Cluster::new(1, &format!("--config {config}"));
    let mut client = cluster.client();
    for group in ["gone", "less", "left"] {
        let set =
            |n| json!({"op": "set", "group": group, "key": number(n), "value": "x".repeat(1000)});
        client.batch((0..3000).map(set));
    }
    let used = |cluster: &Cluster, group: &str| {
        cluster.client().get("/stats").json()["groups"][group]["used_bytes"].as_u64().unwrap()
    };
    files.write("c.toml", "[groups.less]\ncapacity = '1MiB'\n[groups.left]");
    cluster.router.signal(Signal::SIGHUP);
    eventually("both are freed", || used(&cluster, "gone") == 0 && used(&cluster, "less") <= MIB);
    assert!(used(&cluster, "less") > MIB * 9 / 10);

    files.write("c.toml", "");
    cluster.restart_router();
    cluster.router.until_logged("DELETE /admin/groups/left frees them");
    assert_eq!(cluster.client().delete("/admin/groups/left").status, 200);
    eventually("it is freed", || used(&cluster, "left") == 0);
}
