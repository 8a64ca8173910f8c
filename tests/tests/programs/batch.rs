//! `POST /batch`.

use crate::setup::{Cluster, number};
use ringcache_tests::{Signal, in_parallel};
use serde_json::{Value, json};

fn without_tags(mut results: Vec<Value>) -> Value {
    results.iter_mut().for_each(|result| drop(result.as_object_mut().unwrap().remove("etag")));
    results.into()
}

#[test]
fn each_op_has_its_own_result_and_ops_on_one_key_run_in_order() {
    let cluster = Cluster::new(3, "--max-value 100");
    let mut client = cluster.client();
    let ops = json!([
        {"op": "get", "key": "a"},
        {"op": "set", "key": "a", "value": "é\"\n", "ttl": "1h"},
        {"op": "set", "key_base64": "/w==", "value_base64": "/v8="},
        {"op": "get", "key_base64": "/w=="},
        {"op": "set", "key": "a", "value": "x", "if_none_match": "*"},
        {"op": "set", "key": "a", "value": "é\"\n"},
        {"op": "get", "key": "a", "group": "default"},
        {"op": "delete", "key": "a"},
        {"op": "incr", "key": "a", "by": 5},
        {"op": "get", "key": "a", "group": "nope"},
        {"op": "get", "key": ""},
        {"op": "set", "key": "a", "value": "x".repeat(101)},
    ]);
    let expected = json!([
        {"status": 404},
        {"status": 200, "ttl": 3600},
        {"status": 200},
        {"status": 200, "value_base64": "/v8="},
        {"status": 412, "error": "the If-Match or If-None-Match condition failed"},
        {"status": 200},
        {"status": 200, "value": "é\"\n"},
        {"status": 200},
        {"status": 200, "value": "5"},
        {"status": 404, "error": "no such group: nope"},
        {"status": 400, "error": "the key is empty"},
        {"status": 413, "error": "too large: the limit is 100 bytes (--max-value)"},
    ]);
    assert_eq!(without_tags(client.batch(ops.as_array().unwrap().clone())), expected);
    let read = client.get("/cache/%FF");
    assert_eq!(
        client.batch([json!({"op": "get", "key_base64": "/w=="})])[0]["etag"],
        read.header("etag")
    );
    assert_eq!(
        client.post("/batch", "\u{feff}{\"ops\": []}\r\n").brief(),
        (200, "{\"results\":[]}")
    );
}

#[test]
fn a_malformed_batch_runs_none_of_its_ops() {
    let cluster = Cluster::new(1, "");
    let mut client = cluster.client();
    let cases = [
        (r#"{"op": "get" "key": "a"}"#, "line 1 column"),
        (r#"{"op": "got", "key": "a"}"#, "got"),
        (r#"{"op": "set", "key": "a", "value": "x", "tll": 5}"#, "tll"),
        (r#"{"op": "set", "key": "a", "value": "x", "ttl": 0}"#, "at least 1ms"),
        (r#"{"op": "set", "key": "a", "value": "x", "ttl": "-1s"}"#, "negative"),
        (r#"{"op": "set", "key": "a", "value": 630}"#, "expected a string"),
        (r#"{"op": "set", "key": "a"}"#, "ops[1]: a set needs a value"),
        (r#"{"op": "get"}"#, "ops[1]: it has no key"),
        (r#"{"op": "get", "key": "a", "key_base64": "YQ=="}"#, "not both"),
        (r#"{"op": "get", "key_base64": "?"}"#, "not base64"),
    ];
    for (op, cause) in cases {
        let body = format!(r#"{{"ops": [{{"op": "set", "key": "first", "value": "x"}}, {op}]}}"#);
        client.post("/batch", body).assert_refused(400, cause);
    }
    client.post("/batch", b"\xff\xfe{\0}\0").assert_refused(400, "UTF-16");
    client.get("/batch").assert_refused(405, "POST");
    assert_eq!(client.stat("items"), 0);
}

#[test]
fn ops_and_bytes_are_bounded() {
    let cluster = Cluster::new(2, "");
    let mut client = cluster.client();
    let gets = |count| json!({"ops": vec![json!({"op": "get", "key": "k"}); count]}).to_string();
    assert_eq!(
        client.post("/batch", gets(10_000)).json()["results"].as_array().unwrap().len(),
        10_000
    );
    client.post("/batch", gets(10_001)).assert_refused(413, "10000");
    client.post("/batch", vec![b' '; (32 << 20) + 1]).assert_refused(413, "32MiB");

    client.set("k", vec![b'x'; 10 << 20]);
    let reply = client.post("/batch", gets(5));
    let statuses: Vec<_> = reply.json()["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result["status"].clone())
        .collect();
    assert_eq!(statuses, [200, 200, 200, 413, 413]);
    // Each of these bytes takes six in JSON.
    client.set("k", vec![0; 6 << 20]);
    assert_eq!(client.post("/batch", gets(1)).json()["results"][0]["status"], 413);
}

#[test]
fn replies_larger_than_one_link_batch_arrive_whole() {
    let cluster = Cluster::new(2, "");
    let value = |n: usize| format!("{n:08}").repeat(n * 40);
    cluster.client().fill(0..300, value);
    in_parallel(4, |_| {
        assert!(cluster.client().values(0..300).into_iter().eq((0..300).map(value).map(Some)))
    });
}

#[test]
fn contending_batches_lose_no_increment() {
    let cluster = Cluster::new(3, "");
    in_parallel(4, |_| {
        cluster
            .client()
            .batch((0..1000).map(|n| json!({"op": "incr", "key": format!("key-{}", n % 10)})))
    });
    assert_eq!(cluster.client().values(0..10), vec![Some("400".into()); 10]);
}

#[test]
fn with_a_node_frozen_every_key_gets_its_own_status() {
    let cluster = Cluster::new(3, "");
    let mut client = cluster.client();
    client.fill(0..100, number);
    let expected: Vec<_> = (0..100)
        .map(|n| (client.owners(&format!("key-{n}")) != ["a"]).then(|| number(n)))
        .collect();
    cluster.nodes[0].signal(Signal::SIGSTOP);
    assert_eq!(client.values(0..100), expected);
}
