//! Expiry, conditions and counters, alone and under contention.

use crate::setup::{Cluster, on_node_and_router};
use ringcache_tests::{Signal, eventually, in_parallel};
use serde_json::json;
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

#[test]
fn an_expired_value_is_never_returned() {
    on_node_and_router("", |server| {
        in_parallel(4, |thread| {
            let (mut client, key) = (server.client(), format!("short-{thread}"));
            let before = Instant::now();
            client.set(&format!("{key}?ttl=200ms"), "v");
            let expiry = Instant::now() + Duration::from_millis(200);
            eventually("it expires", || {
                let (asked, value) = (Instant::now(), client.value(&key));
                assert!(value.is_none() || asked < expiry);
                value.is_none()
            });
            assert!(before.elapsed() >= Duration::from_millis(199));
        });
    });
}

#[test]
fn a_read_reports_the_seconds_left_and_a_plain_write_clears_them() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        client.set("k?ttl=2h", "v");
        assert!(
            (7140..=7200).contains(&client.get("/cache/k").header("x-cache-ttl").parse().unwrap())
        );
        client.set("k", "v");
        assert_eq!(client.get("/cache/k").header("x-cache-ttl"), "");
    });
}

#[test]
fn expired_entries_are_freed_without_being_read() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    client.set("lasting", "v");
    client.batch(
        (0..50_000)
            .map(|n| json!({"op": "set", "key": n.to_string(), "value": "v", "ttl": "300ms"})),
    );
    eventually("they are freed", || client.stat("items") == 1);
    assert_eq!((client.stat("expired"), client.stat("used_bytes")), (50_000, 40));
}

#[test]
fn conditions_follow_the_tag() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        client
            .call("POST", "/cache/k", &[("if-match", "*")], "no")
            .assert_refused(412, "condition");
        let first = client
            .call("POST", "/cache/k", &[("if-none-match", "*")], "one")
            .header("etag")
            .to_owned();
        client
            .call("POST", "/cache/k", &[("if-none-match", "*")], "no")
            .assert_refused(412, "condition");
        for list in [first.clone(), format!("\"x\", W/{first}"), "*".into()] {
            let unchanged = client.call("GET", "/cache/k", &[("if-none-match", &list)], "");
            assert_eq!((unchanged.status, unchanged.header("etag")), (304, &*first));
        }
        let second = client
            .call("POST", "/cache/k", &[("if-match", &first)], "two")
            .header("etag")
            .to_owned();
        for (method, tag) in [
            ("POST", &*first),
            ("DELETE", &first),
            ("POST", &format!("W/{second}")),
            ("POST", "junk"),
        ] {
            client
                .call(method, "/cache/k", &[("if-match", tag)], "")
                .assert_refused(412, "condition");
        }
        client
            .call("POST", "/cache/k", &[("if-none-match", &first)], "")
            .assert_refused(400, "If-None-Match: *");
        let read = client.call("GET", "/cache/k", &[("if-none-match", &first)], "");
        assert_eq!((read.brief(), read.header("etag")), ((200, "two"), &*second));
        assert_eq!(client.call("DELETE", "/cache/k", &[("if-match", &second)], "").status, 200);
        assert_eq!(client.value("k"), None);
    });
}

#[test]
fn a_tag_never_comes_back_after_a_delete_a_restart_or_a_failover() {
    let mut cluster = Cluster::new(2, "");
    let key = format!("/cache/{}", cluster.client().key_on(&["a"]));
    let mut tags = BTreeSet::new();
    let mut write = |cluster: &Cluster| {
        assert!(tags.insert(cluster.client().post(&key, "same").header("etag").to_owned()))
    };
    write(&cluster);
    cluster.client().delete(&key);
    write(&cluster);
    cluster.restart_node(0);
    write(&cluster);
    cluster.nodes[0].kill();
    write(&cluster);
    (0..2).for_each(|at| if at == 0 { cluster.router.kill() } else { cluster.restart_node(at) });
    cluster.restart_node(0);
    cluster.restart_router();
    write(&cluster);
}

#[test]
fn counters_add_atomically_and_refuse_what_is_not_a_number() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        assert_eq!(client.post("/cache/n?incr=5&ttl=1h", "").brief(), (200, "5"));
        assert_eq!(client.post("/cache/n?incr=-7&ttl=1s", "").brief(), (200, "-2"));
        assert!(client.get("/cache/n").header("x-cache-ttl").parse::<u32>().unwrap() > 3000);
        for (value, cause) in
            [("abc", "not a"), ("", "not a"), ("1.5", "not a"), ("9223372036854775807", "overflow")]
        {
            client.set("bad", value);
            client.post("/cache/bad?incr=1", "").assert_refused(409, cause);
            assert_eq!(client.value("bad").as_deref(), Some(value));
        }
        let counts = in_parallel(8, |_| {
            let mut client = server.client();
            (0..250)
                .map(|_| client.post("/cache/hits?incr=1", "").text().parse().unwrap())
                .collect::<Vec<u32>>()
        });
        assert_eq!(BTreeSet::from_iter(counts.concat()), BTreeSet::from_iter(1..=2000));
    });
}

#[test]
fn contending_swaps_and_adds_have_one_winner_each() {
    on_node_and_router("", |server| {
        server.client().set("sum", "0");
        let added = in_parallel(8, |_| {
            let (mut client, mut swapped) = (server.client(), 0);
            while swapped < 40 {
                let read = client.get("/cache/sum");
                let next = (read.text().parse::<u32>().unwrap() + 1).to_string();
                swapped += usize::from(
                    client
                        .call("POST", "/cache/sum", &[("if-match", read.header("etag"))], next)
                        .status
                        == 200,
                );
            }
            (0..100)
                .filter(|n| {
                    client
                        .call("POST", &format!("/cache/lock-{n}"), &[("if-none-match", "*")], "")
                        .status
                        == 200
                })
                .count()
        });
        assert_eq!(
            (server.client().value("sum").as_deref(), added.iter().sum()),
            (Some("320"), 100)
        );
    });
}

#[test]
fn a_write_whose_reply_was_lost_is_not_applied_again() {
    let cluster = Cluster::relayed(1, "");
    let (mut client, relay) = (cluster.client(), &cluster.relays[0]);
    relay.lose_reply_to("counter");
    assert_eq!(client.post("/cache/counter?incr=1", "").brief(), (200, "1"));
    assert!(relay.has_lost_it());
    relay.lose_reply_to("lock");
    assert_eq!(client.call("POST", "/cache/lock", &[("if-none-match", "*")], "mine").status, 200);
    assert!(relay.has_lost_it());
    assert_eq!(client.value("counter").as_deref(), Some("1"));
}

#[test]
fn an_increment_that_timed_out_counts_at_most_once() {
    let cluster = Cluster::new(2, "");
    let mut client = cluster.client();
    let key = client.key_on(&["a"]);
    client.set(&key, "10");
    cluster.nodes[0].signal(Signal::SIGSTOP);
    assert_eq!(client.post(&format!("/cache/{key}?incr=1"), "").brief(), (200, "1"));
    cluster.nodes[0].signal(Signal::SIGCONT);
    client.until_state("a", "up");
    assert_eq!(client.value(&key), None);
}
