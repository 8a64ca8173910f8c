//! The three protocols are doors to one cache.

use super::{assert_has, cluster};
use crate::setup::node;
use serde_json::json;

#[test]
fn a_value_written_through_any_door_is_read_through_all_with_its_ttl_and_tag() {
    let cluster = cluster("--copies 2");
    let (mut http, mut redis, mut memcached) =
        (cluster.client(), cluster.router.redis(), cluster.router.memcached());
    http.post("/cache/a?ttl=1000s", "1");
    redis.call("SET b 2 EX 1000");
    memcached.call("set c 0 1000 1·3·");
    for (key, value) in [("a", "1"), ("b", "2"), ("c", "3")] {
        let (read, meta) =
            (http.get(&format!("/cache/{key}")), memcached.call(&format!("mg {key} v c t·")));
        let tag = u64::from_str_radix(read.header("etag").trim_matches('"'), 16).unwrap();
        let meta_ttl = meta
            .strip_prefix(&format!("VA 1 c{tag} t"))
            .and_then(|rest| rest.strip_suffix(&format!("·{value}·")));
        assert_eq!((read.text(), redis.command(&["GET", key]).text()), (value, value));
        for ttl in [
            read.header("x-cache-ttl"),
            meta_ttl.expect(&meta),
            &redis.call(&format!("TTL {key}"))[1..],
        ] {
            assert!((940..=1000).contains(&ttl.parse().unwrap()), "{key}: {ttl}");
        }
        assert_eq!(memcached.call(&format!("cas {key} 0 0 1 {tag}·x·")), "STORED·");
        assert_eq!(
            http.call("PUT", &format!("/cache/{key}"), &[("if-match", read.header("etag"))], "y")
                .status,
            412
        );
    }
}

#[test]
fn flags_stay_through_changes_copies_and_moves_until_a_new_value() {
    let (mut cluster, joiner) = (cluster("--copies 2"), node(""));
    let (mut http, mut redis, mut memcached) =
        (cluster.client(), cluster.router.redis(), cluster.router.memcached());
    for n in 1..100 {
        memcached
            .call(&format!("set k{n} {n} 0 1·1·append k{n} 0 0 1·0·incr k{n} 1·touch k{n} 1000·"));
        redis.call(&format!("INCR k{n}; PERSIST k{n}"));
    }
    http.post("/admin/nodes", json!({"name": "d", "address": joiner.address}).to_string());
    http.until_state("d", "up");
    for (at, name) in ["a", "b", "c"].into_iter().enumerate() {
        http.until_synced();
        cluster.nodes[at].kill();
        http.until_state(name, "down");
    }
    (1..100).for_each(|n| {
        assert_eq!(memcached.call(&format!("get k{n}·")), format!("VALUE k{n} {n} 2·12·END·"))
    });
    assert_eq!(http.get("/cache/k7").header("x-cache-flags"), "7");
    http.set("k1", "h");
    redis.call("SET k2 r");
    http.call("PUT", "/cache/k3", &[("x-cache-flags", "4294967295")], "f");
    assert_eq!(
        memcached.call("get k1 k2 k3·"),
        "VALUE k1 0 1·h·VALUE k2 0 1·r·VALUE k3 4294967295 1·f·END·"
    );
    let results = http.batch([
        json!({"op": "set", "key": "b", "value": "", "flags": 7.0}),
        json!({"op": "get", "key": "b"}),
    ]);
    assert_eq!(results[1]["flags"], 7);
    assert_eq!(http.get("/cache/k1").headers.get("x-cache-flags"), None);
    http.call("PUT", "/cache/k3", &[("x-cache-flags", "-1")], "f")
        .assert_refused(400, "X-Cache-Flags");
}

#[test]
fn http_changes_an_expiry_alone_and_lists_keys() {
    let cluster = cluster("--copies 2");
    let mut http = cluster.client();
    let tag = http.post("/cache/a%20b", "v").header("etag").to_owned();
    assert_eq!(http.call("PATCH", "/cache/a%20b?ttl=1000s", &[], "").status, 200);
    let read = http.get("/cache/a%20b");
    assert_eq!(
        (read.header("etag"), read.text(), read.header("x-cache-ttl").is_empty()),
        (&*tag, "v", false)
    );
    let touched = http.batch([
        json!({"op": "touch", "key": "a b", "ttl": "none"}),
        json!({"op": "touch", "key": "no", "ttl": "1s"}),
    ]);
    assert_eq!((&touched[0]["status"], &touched[1]["status"]), (&json!(200), &json!(404)));
    assert_eq!(http.get("/cache/a%20b").header("x-cache-ttl"), "");
    assert_eq!(http.call("PATCH", "/cache/no?ttl=none", &[], "").status, 404);
    http.call("PATCH", "/cache/a%20b", &[], "").assert_refused(400, "ttl");

    http.fill(0..3000, |_| "v".into());
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    while keys.is_empty() || cursor != "0" {
        let mut page =
            http.get(&format!("/admin/keys?group=default&match=*[b9]&cursor={cursor}")).json();
        keys.append(page["keys"].as_array_mut().unwrap());
        cursor = page["cursor"].as_str().unwrap().into();
    }
    assert_eq!((keys.len(), keys.contains(&json!("a%20b"))), (301, true));
    http.get("/admin/keys?cursor=x").assert_refused(400, "cursor");
}

#[test]
fn requests_and_hot_keys_are_counted_by_protocol() {
    let cluster = cluster("");
    cluster.router.redis().call("SET k v; GET k; GET none");
    cluster.router.memcached().call("get k none·");
    let mut http = cluster.client();
    assert_eq!(
        http.get("/stats").json()["protocols"],
        json!({"http": 0, "redis": 3, "memcached": 2})
    );
    assert_eq!(
        http.metric(r#"protocol_requests_total{operation="get",protocol="redis",result="miss"}"#),
        1.0
    );
    assert_has(http.get("/admin/status").text(), r#"{"memcached":1,"redis":2}"#);
}

#[test]
fn a_web_page_cannot_write_through_the_other_ports() {
    let cluster = cluster("");
    let page = "POST / HTTP/1.1\r\nHost: h\r\n\r\nset k 0 0 1\r\nx\r\nset k v\r\n";
    for mut client in [cluster.router.redis().0, cluster.router.memcached().0] {
        client.send_raw(page).unwrap();
        assert_has(client.rest(), "HTTP is served on");
    }
    assert_eq!(cluster.client().value("k"), None);
}
