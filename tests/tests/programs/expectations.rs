//! `Expect: 100-continue`, with which a client asks to be refused before it uploads.

use crate::setup::{Cluster, Files, node, on_node_and_router};
use ringcache_tests::{Client, Program, Response};
use std::process::Command;

const SIGNED: &str = "authorization: Bearer secret\r\n";
const CHUNKED: &str = "transfer-encoding: chunked\r\n";

/// A head with the expectation. `target` is the method and the path.
fn head(target: &str, headers: &str) -> String {
    format!("{target} HTTP/1.1\r\nhost: h\r\nExpect: 100-Continue\r\n{headers}\r\n")
}

fn length(bytes: usize) -> String {
    format!("content-length: {bytes}\r\n")
}

/// Sends a head alone, and returns the first reply.
fn first_reply(client: &mut Client, target: &str, headers: &str) -> Response {
    client.send_raw(head(target, headers)).unwrap();
    client.receive("PUT").unwrap()
}

#[track_caller]
fn assert_refused_at_once(server: &Program, target: &str, headers: &str, refusal: (u16, &str)) {
    let reply = first_reply(&mut server.client(), target, headers);
    reply.assert_refused(refusal.0, refusal.1);
    // The server cannot know whether the body will follow all the same.
    assert_eq!(reply.header("connection"), "close", "{target}");
}

#[test]
fn whatever_can_be_refused_from_the_head_gets_the_refusal_alone() {
    let files = Files::new();
    on_signed_servers(&files, |server| {
        for body in [length(5), length(100_000), CHUNKED.into()] {
            assert_refused_at_once(server, "PUT /cache/k", &body, (401, "token"));
            for (target, header, refusal) in [
                ("PUT /cahce/k", "", (404, "no such route")),
                ("PUT /stats", "", (405, "GET")),
                ("PUT /cache/k?ttl=soon", "", (400, "ttl")),
                (&format!("PUT /cache/{}", "k".repeat(5000)), "", (414, "key")),
                ("PUT /cache/k", "content-range: bytes 0-1/5\r\n", (400, "Content-Range")),
            ] {
                assert_refused_at_once(server, target, &format!("{SIGNED}{body}{header}"), refusal);
            }
        }
        for (target, bytes, refusal) in [
            ("PUT /cache/k", 20 << 20, (413, "--max-value")),
            ("PUT /cache/k?incr=1", 5, (400, "no body")),
            ("PATCH /cache/k?ttl=5", 5, (400, "no body")),
        ] {
            assert_refused_at_once(server, target, &format!("{SIGNED}{}", length(bytes)), refusal);
        }
    });
}

/// Runs `check` against a node and a router that ask for the token `secret`.
fn on_signed_servers(files: &Files, check: impl Fn(&Program)) {
    let flags = format!("--token-file {}", files.write("token", "secret"));
    check(&node(&flags));
    check(&Cluster::new(1, &flags).router);
}

#[test]
fn a_body_that_no_group_node_or_batch_can_hold_gets_the_refusal_alone() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.small]\ncapacity = '10KiB'");
    let cluster = Cluster::of(vec![node("--capacity 1MiB")], &format!("--config {config}"));
    for (server, target, bytes, refusal) in [
        (&cluster.nodes[0], "PUT /cache/k", 2 << 20, (413, "1MiB")),
        (&cluster.router, "PUT /groups/small/k", 20_000, (413, "10KiB")),
        (&cluster.router, "PUT /groups/none/k", 5, (404, "group")),
        (&cluster.router, "POST /batch", 33 << 20, (413, "32MiB")),
        (&cluster.router, "POST /admin/nodes", 1 << 20, (413, "admin")),
    ] {
        assert_refused_at_once(server, target, &length(bytes), refusal);
    }
}

#[test]
fn a_body_with_no_room_in_flight_gets_the_refusal_alone() {
    on_node_and_router("--max-in-flight 4MiB", |server| {
        let (mut first, body) = (server.client(), length(3 << 20));
        assert_eq!(first_reply(&mut first, "PUT /cache/k", &body).status, 100);
        assert_refused_at_once(server, "PUT /cache/k", &body, (503, "--max-in-flight"));
    });
}

#[test]
fn an_acceptable_body_is_asked_for_each_time_on_one_connection() {
    on_node_and_router("", |server| {
        let (mut client, large) = (server.client(), "x".repeat(100_000));
        for (headers, body, value) in [
            (length(3), "630", "630"),
            (CHUNKED.into(), "3\r\n589\r\n0\r\n\r\n", "589"),
            (length(large.len()), &large, &large),
        ] {
            assert_eq!(first_reply(&mut client, "PUT /cache/k", &headers).status, 100);
            client.send_raw(body).unwrap();
            let stored = client.receive("PUT").unwrap();
            assert_eq!((stored.status, stored.header("connection")), (200, ""));
            assert_eq!(client.value("k").as_deref(), Some(value));
        }
    });
}

#[test]
fn the_replies_before_a_pipelined_expectation_stay_whole() {
    on_node_and_router("", |server| {
        // Values that look like the interim reply, of which the larger fills the socket's buffers.
        for repeats in [1, 400_000] {
            let value = "HTTP/1.1 100 Continue\r\n\r\n".repeat(repeats);
            server.client().set("k", &value);
            for (target, status) in [("PUT /cache/other", 100), ("PUT /cahce/other", 404)] {
                let (mut client, get) =
                    (server.client(), "GET /cache/k HTTP/1.1\r\nhost: h\r\n\r\n");
                client.send_raw(format!("{get}{}", head(target, &length(1)))).unwrap();
                assert!(client.receive("GET").unwrap().text() == value);
                assert_eq!(client.receive("PUT").unwrap().status, status);
            }
        }
    });
}

#[test]
fn a_client_that_does_not_wait_or_has_no_body_keeps_its_connection() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        for (request, status) in [
            (head("PUT /cache/k", &length(3)) + "630", 200),
            (head("PUT /cahce/k", &length(3)) + "589", 404),
            (head("GET /cache/k", ""), 200),
            (head("PUT /cache/empty", &length(0)), 200),
        ] {
            client.send_raw(&request).unwrap();
            let reply = client.receive("PUT").unwrap();
            assert_eq!((reply.status, reply.header("connection")), (status, ""), "{request}");
        }
        assert_eq!(client.value("k").as_deref(), Some("630"));
    });
}

#[test]
fn curl_uploads_nothing_that_is_refused() {
    let files = Files::new();
    let [fitting, oversized] = [2, 20].map(|mib| files.write(&mib.to_string(), vec![0; mib << 20]));
    on_signed_servers(&files, |server| {
        // Returns the statuses that curl saw, and the bytes that it sent.
        let upload = |file: &str, password: &str| {
            let mut curl = Command::new("curl");
            curl.env_clear().args(["-sS", "-o", "/dev/null", "-D", "-", "-w", "%{size_upload}"]);
            curl.args(["--expect100-timeout", "60", "--max-time", "50", "-T", file]);
            curl.args(["-u", &format!("user:{password}"), &format!("{}/cache/k", server.address)]);
            let printed = String::from_utf8(curl.output().unwrap().stdout).unwrap();
            let statuses = printed.lines().filter_map(|line| line.strip_prefix("HTTP/1.1 "));
            let statuses = Vec::from_iter(statuses.map(|status| &status[..3])).join(" ");
            format!("{statuses}, {} bytes", printed.lines().last().unwrap())
        };
        assert_eq!(upload(&fitting, "wrong"), "401, 0 bytes");
        assert_eq!(upload(&oversized, "secret"), "413, 0 bytes");
        assert_eq!(upload(&fitting, "secret"), "100 200, 2097152 bytes");
    });
}
