//! The habits of real HTTP clients, and clients of other protocols.

use crate::setup::{node, on_node_and_router};

#[test]
fn an_offer_to_upgrade_leaves_the_connection_open() {
    on_node_and_router("", |server| {
        let offer = [
            ("connection", "Upgrade, HTTP2-Settings"),
            ("upgrade", "h2c"),
            ("http2-settings", "AAEAAEAA"),
        ];
        let (mut client, value) = (server.client(), "x".repeat(20_000));
        for _ in 0..200 {
            let stored = client.call("PUT", "/cache/k", &offer, &value);
            assert_eq!((stored.status, stored.header("connection")), (200, ""));
            assert_eq!(client.call("GET", "/cache/k", &offer, "").text(), value);
        }
    });
}

#[test]
fn requests_that_are_pipelined_behind_a_chunked_one_get_their_own_answers() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        let requests = "PUT /cache/k HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n3\r\n630\r\n0\r\n\r\n\
            HEAD /cache/k HTTP/1.1\r\nhost: h\r\n\r\n\
            GET /cache/k HTTP/1.1\r\nhost: h\r\nconnection: close\r\n\r\n";
        client.send_raw(requests).unwrap();
        let answers = ["PUT", "HEAD", "GET"].map(|method| client.receive(method).unwrap());
        assert_eq!(
            answers.each_ref().map(|answer| (answer.brief(), answer.header("connection"))),
            [((200, ""), ""), ((200, ""), ""), ((200, "630"), "close")]
        );
    });
}

#[test]
fn a_fragment_replaces_nothing_and_no_read_may_be_kept() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        client.set("k", "whole");
        let fragment = client.call("PUT", "/cache/k", &[("content-range", "bytes 0-1/5")], "wh");
        fragment.assert_refused(400, "Content-Range");
        let reads = ["/cache/k", "/cache/absent"].map(|path| client.get(path));
        assert_eq!(
            reads.each_ref().map(|read| (read.text(), read.header("cache-control"))),
            [("whole", "no-cache"), ("cache miss", "no-cache")]
        );
    });
}

#[test]
fn a_client_of_another_protocol_is_logged_once() {
    on_node_and_router("", |server| {
        for (greeting, kind) in
            [("*1\r\n$4\r\nPING\r\n", "a Redis client"), ("get k\r\n", "a memcached client")]
        {
            for _ in 0..3 {
                let mut client = server.client();
                client.send_raw(greeting).unwrap();
                assert_eq!(client.receive("GET").unwrap().status, 400);
            }
            server.until_logged(kind);
            assert_eq!(server.log().matches(kind).count(), 1);
        }
    });
}

#[test]
fn a_node_tells_a_browser_what_it_is() {
    assert!(node("").client().get("/").text().starts_with("This is a ringcache storage node."));
}
