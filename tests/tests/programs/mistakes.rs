//! What a new user gets wrong, and what they are told.

use crate::setup::{Cluster, Files, NODE, ROUTER, command, node, number, subcommand};
use ringcache_tests::{Program, free_address};
use serde_json::json;

fn checked(program: &str, flags: &str) -> (i32, String) {
    let mut program = Program::spawn(&mut command(program, &format!("{flags} --check")));
    (program.exit().0, program.log())
}

#[test]
fn a_setting_that_was_surely_not_meant_is_accepted_with_a_warning() {
    let files = Files::new();
    let config = |name, group: &str| {
        format!("h:1 --config {}", files.write(name, format!("[groups.g]\n{group}")))
    };
    let cases = [
        (ROUTER, "h:1 --replicas 2".into(), "write --copies 2"),
        (ROUTER, "h:1 --timeout 500".into(), "means 500 seconds: write 500ms"),
        (ROUTER, "h:1 --cluster c".into(), "--cluster does nothing without --etcd"),
        (ROUTER, "h:1 --etcd-user u".into(), "--etcd-user does nothing without --etcd"),
        (ROUTER, config("a", "negative_ttl = 5"), "negative_ttl does nothing without an origin"),
        (
            ROUTER,
            config("b", "stale_if_error = 5"),
            "stale_if_error does nothing without an origin",
        ),
        (ROUTER, config("c", "capacity = 64"), "group g: capacity 64 means 64 bytes: write 64MiB"),
        (NODE, "--capacity 512".into(), "means 512 bytes: write 512MiB"),
    ];
    for (program, flags, warning) in cases {
        let (status, log) = checked(program, &flags);
        assert!(status == 0 && log.lines().count() == 1 && log.contains(warning), "{flags}: {log}");
    }
    node("--capacity 512").until_logged("write 512MiB");
    Cluster::new(1, "--timeout 500").router.until_logged("write 500ms");
    assert_eq!(checked(NODE, "--capacity 512B"), (0, String::new()));
    let example = concat!("--config ", env!("CARGO_MANIFEST_DIR"), "/../deploy/ringcache.toml");
    assert_eq!(checked(ROUTER, example), (0, String::new()));
}

#[test]
fn a_flag_that_is_not_there_comes_with_the_right_way() {
    for (flags, hint) in
        [("--nodes h:1", "list the nodes with no flag"), ("h:1 --capacity 1G", "ringcache-node")]
    {
        let (status, log) = checked(ROUTER, flags);
        assert!(status == 2 && log.contains(hint), "{log}");
    }
}

#[test]
fn a_malformed_batch_names_its_field() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    let cases = [
        (json!([{"op": "get", "key": "k"}]), "a bare list; send {\"ops\""),
        (
            json!({"ops": [{"op": "set", "key": "k", "value": 630}]}),
            "ops[0].value: invalid type: integer",
        ),
        (json!({"ops": [{"op": "incr", "key": "k", "by": 2.5}]}), "ops[0].by: 2.5 is not"),
    ];
    for (body, cause) in cases {
        client.post("/batch", body.to_string()).assert_refused(400, cause);
    }
    assert_eq!(client.batch([json!({"op": "incr", "key": "k", "by": 2.0})])[0]["value"], "2");
}

#[test]
fn adding_a_mistyped_address_leaves_nothing_behind() {
    let cluster = Cluster::new(2, "");
    let mut client = cluster.client();
    client.fill(0..1000, number);
    let (status, add) = subcommand(&cluster.router, &format!("add c={}", free_address()));
    assert!(status == 1 && add.log().contains("c was not added"), "{}", add.log());
    assert_eq!(Vec::from_iter(client.states().into_keys()), ["a", "b"]);
    assert_eq!(client.stat("items"), 1000);
}

#[test]
fn a_drain_with_no_room_warns_first_and_counts_the_evictions() {
    for (count, is_full) in [(1200, false), (3600, true)] {
        let cluster = Cluster::of(vec![node("--capacity 2MiB"), node("--capacity 2MiB")], "");
        let mut client = cluster.client();
        client.fill(0..count, |_| "x".repeat(1000));
        let before = client.stat("items");
        let (status, drain) = subcommand(&cluster.router, "drain a");
        let evicted = format!("{} entries were evicted", before - client.stat("items"));
        let found = ["have no room", &evicted].map(|text| drain.log().find(text));
        assert_eq!((status, found.map(|at| at.is_some())), (0, [is_full; 2]), "{}", drain.log());
        assert!(found.is_sorted());
    }
}

#[test]
fn one_write_and_one_read_are_shown_as_two_requests() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    client.set("Tom", "630");
    client.value("Tom");
    assert_eq!(
        client.get("/admin/status").json()["hot_keys"],
        json!([{"group": "default", "key": "Tom", "requests": 2, "protocols": {"http": 2}, "estimated": false}])
    );
}
