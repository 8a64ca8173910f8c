//! Keys, values and bad input, on a node alone and through a router.

use crate::setup::{Cluster, node, number, on_node_and_router};
use ringcache_tests::in_parallel;
use serde_json::json;
use std::net::Shutdown;

#[test]
fn a_value_is_stored_read_and_deleted() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        client.get("/cache/Tom").assert_refused(404, "cache miss");
        assert_eq!(client.call("PUT", "/cache/Tom", &[], "630").brief(), (200, ""));
        let read = client.get("/cache/Tom");
        assert_eq!(read.brief(), (200, "630"));
        assert_eq!(
            (read.header("content-type"), read.header("x-content-type-options")),
            ("application/octet-stream", "nosniff")
        );
        assert_eq!(client.call("HEAD", "/cache/Tom", &[], "").header("content-length"), "3");
        for _ in 0..2 {
            assert_eq!(client.delete("/cache/Tom").brief(), (200, ""));
            assert_eq!(client.value("Tom"), None);
        }
        assert_eq!(client.get("/health").brief(), (200, "ok"));
    });
}

#[test]
fn keys_are_bytes_decoded_once_and_never_normalised() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        let keys = [
            "a%0Ab",
            "%FF",
            "%FE",
            "%2Fa",
            "a",
            "a+b",
            "a%20b",
            "a.json",
            "a%3Fx",
            "a/b",
            "a%252Fb",
            "a//b",
            "a/",
            "a/../b",
            "b",
            "%00",
            &"k".repeat(4096),
            &"%41".repeat(4096),
        ];
        keys.iter().for_each(|key| client.set(key, key));
        keys.iter().for_each(|key| assert_eq!(client.value(key).as_deref(), Some(*key)));
        for (spelling, key) in [("a%2Fb", "a/b"), ("a%2Bb", "a+b"), ("%ff", "%FF"), ("/a", "%2Fa")]
        {
            assert_eq!(client.value(spelling).as_deref(), Some(key));
        }
    });
}

#[test]
fn a_value_is_any_bytes_whatever_the_headers_say() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        for size in [0, 1, 8192, 8193, 65_536, 65_537, 300_000, 16 << 20] {
            let value: Vec<u8> = (0..size).map(|n| (n % 251) as u8).collect();
            let headers = [("content-encoding", "gzip"), ("content-type", "application/json")];
            assert_eq!(client.call("POST", "/cache/k", &headers, &value).status, 200);
            let read = client.get("/cache/k");
            assert!(read.status == 200 && read.body == value, "{size} bytes");
        }
        client.send_raw("POST /cache/k HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n").unwrap();
        assert_eq!(client.receive("POST").unwrap().status, 200);
        assert_eq!(client.value("k").as_deref(), Some("abc"));
    });
}

#[test]
fn bad_requests_name_their_cause_and_change_nothing() {
    on_node_and_router("--max-value 1000", |server| {
        let mut client = server.client();
        client.set("k", "old");
        let cases = [
            ("/cache/", 400, "empty"),
            ("/cache/k%zz", 400, "escape"),
            ("/cache/k%", 400, "escape"),
            (&format!("/cache/{}", "k".repeat(4097)), 414, "4096"),
            ("/cache/k?tll=5", 400, "tll"),
            ("/cache/k?ttl=0", 400, "at least 1ms"),
            ("/cache/k?ttl=-5", 400, "negative"),
            ("/cache/k?ttl=a%0Ab", 400, "not a duration"),
            ("/cache/k?ttl=99999999999999999999", 400, "too long"),
            ("/cache/k?ttl=1&ttl=2", 400, "twice"),
            ("/cache/k?incr=1.5", 400, "integer"),
            ("/cache/k?incr=1", 400, "no body"),
            ("/cahce/k", 404, "no such route"),
        ];
        for (path, status, cause) in cases {
            client.post(path, "new").assert_refused(status, cause);
        }
        client.delete("/cache/k?ttl=5").assert_refused(400, "ttl");
        client.post("/cache/k", [0; 1001]).assert_refused(413, "1000 bytes (--max-value)");
        client.call("PATCH", "/cache/k?ttl=5", &[], "new").assert_refused(400, "no body");
        let unknown = client.call("PURGE", "/cache/k", &[], "");
        unknown.assert_refused(405, "GET");
        assert_eq!(unknown.header("allow"), "GET, HEAD, POST, PUT, PATCH, DELETE");
        assert_eq!(client.value("k").as_deref(), Some("old"));
        client.set("k", [0; 1000]);
    });
}

#[test]
fn a_client_that_sends_all_of_an_oversized_body_first_still_gets_the_413() {
    on_node_and_router("--max-value 1MiB", |server| {
        let body = vec![b'x'; 40 << 20];
        server.client().post("/cache/k", &body).assert_refused(413, "--max-value");
        let mut client = server.client();
        let head = format!(
            "POST /cache/k HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n",
            body.len()
        );
        client.send_raw([head.as_bytes(), &body, b"\r\n0\r\n\r\n"].concat()).unwrap();
        client.receive("POST").unwrap().assert_refused(413, "--max-value");
    });
}

#[test]
fn a_broken_upload_stores_nothing() {
    on_node_and_router("", |server| {
        server.client().set("k", "old");
        for rest in
            ["content-length: 10\r\n\r\nnew", "transfer-encoding: chunked\r\n\r\n3\r\nnew\r\n"]
        {
            let mut client = server.client();
            client.send_raw(format!("POST /cache/k HTTP/1.1\r\nhost: h\r\n{rest}")).unwrap();
            client.stream().unwrap().get_ref().shutdown(Shutdown::Write).unwrap();
            client.receive("POST").unwrap().assert_refused(400, "cut short");
            assert_eq!(server.client().value("k").as_deref(), Some("old"));
        }
    });
}

#[test]
fn pipelined_requests_are_answered_in_order_each_as_it_asked() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        let request = |method, rest| format!("{method} /cache/k HTTP/1.1\r\nhost: h\r\n{rest}");
        client.send_raw(request("POST", "transfer-encoding: chunked\r\n\r\n0\r\n\r\n")).unwrap();
        assert_eq!(client.receive("POST").unwrap().status, 200);
        let requests = [
            ("POST", "content-length: 7\r\n\r\na\r\n\r\nbc"),
            ("GET", "\r\n"),
            ("HEAD", "\r\n"),
            ("GET", "\r\n"),
            ("HEAD", "\r\n"),
            ("GET", "connection: close\r\n\r\n"),
        ];
        client.send_raw(requests.map(|(method, rest)| request(method, rest)).concat()).unwrap();
        for (method, rest) in requests {
            let response = client.receive(method).unwrap();
            assert_eq!(response.brief(), (200, if method == "GET" { "a\r\n\r\nbc" } else { "" }));
            assert_eq!(response.header("connection") == "close", rest.contains("close"));
        }
    });
}

#[test]
fn a_value_that_a_node_cannot_hold_is_refused_and_evicts_nothing() {
    let cluster = Cluster::of(vec![node("--capacity 100KiB --max-value 200KiB")], "");
    let mut client = cluster.client();
    client.set("k", "old");
    client.set("other", "kept");
    for (size, limit) in
        [(100 << 10, "--capacity"), ((200 << 10) + 1, "--max-value"), (8 << 20, "--max-value")]
    {
        client.post("/cache/k", vec![0; size]).assert_refused(413, limit);
    }
    assert_eq!(
        (client.value("k"), client.value("other")),
        (Some("old".into()), Some("kept".into()))
    );
    client.set("k", vec![0; 99 << 10]);
    assert_eq!(cluster.ejections(), 0.0);
}

#[test]
fn ever_larger_overwrites_stay_within_the_capacity() {
    let node = node("--capacity 64KiB");
    let mut client = node.client();
    (0..100).for_each(|n| client.set(&number(n), "small"));
    for size in (0..65_000).step_by(500) {
        client.set("k", vec![0; size]);
        assert!((size as u64..=65_536).contains(&client.stat("used_bytes")));
    }
    client.set("k", "");
    assert!(client.stat("used_bytes") < 2000);
}

#[test]
fn a_small_node_with_many_threads_is_an_exact_lru() {
    let node = node("--capacity 360 --threads 8");
    // Each connection lands on another thread.
    (0..10).for_each(|n| node.client().set(&number(n), "v"));
    assert!(node.client().value("0").is_some());
    node.client().set("new", "v");
    let kept: Vec<_> = (0..10).filter(|&n| node.client().value(&number(n)).is_some()).collect();
    assert_eq!(kept, [0, 2, 3, 4, 5, 6, 7, 8, 9]);
    let stats = json!({"items": 10, "used_bytes": 360, "capacity_bytes": 360, "hits": 10, "misses": 1, "evictions": 1, "expired": 0});
    assert_eq!(node.client().get("/stats").json(), stats);
}

#[test]
fn clients_on_many_threads_each_read_their_own_writes() {
    on_node_and_router("", |server| {
        in_parallel(16, |thread| {
            let mut client = server.client();
            for round in 0..100 {
                let value = format!("{thread}:{round},").repeat(round * round);
                client.set(&number(thread), &value);
                assert_eq!(client.value(&number(thread)), Some(value));
            }
        });
    });
}

#[test]
fn a_hundred_thousand_sequential_keys_spread_evenly() {
    let cluster = Cluster::new(3, "");
    cluster.client().fill(0..100_000, number);
    let items: Vec<_> = cluster.nodes.iter().map(|node| node.client().stat("items")).collect();
    assert!(
        items.iter().sum::<u64>() == 100_000 && items.iter().all(|&items| items < 35_000),
        "{items:?}"
    );
}

#[test]
fn reads_of_one_key_that_wait_together_share_one_op() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    client.set("k", "v");
    let results = client.batch((0..200).map(|_| json!({"op": "get", "key": "k"})));
    assert!(results.iter().all(|result| result["value"] == "v"));
    assert_eq!(cluster.nodes[0].client().stat("hits"), 1);
}
