//! What the memcached port does besides agreeing with memcached.

use super::{assert_has, cluster};
use crate::setup::Files;
use ringcache_tests::{Packet, eventually};

#[test]
fn what_broke_other_servers_and_proxies() {
    let cluster = cluster("--copies 2 --max-value 1KiB");
    let (mut client, large, long) = (cluster.router.memcached(), "x".repeat(1025), "k".repeat(251));
    for (request, reply) in [
        ("set a 0 0 1 noreply·x·add a 0 0 1 noreply·y·get a·", "VALUE a 0 1·x·END·"),
        ("set b 1 0 1·x·set b 2 0 1·x·get b·", "STORED·STORED·VALUE b 2 1·x·END·"),
        ("set b 0 2592001 1·x·get b·set a 0 -1 1·x·get a·", "STORED·END·STORED·END·"),
        ("set e 0 2592000 1·x·get e·delete e 0·", "STORED·VALUE e 0 1·x·END·DELETED·"),
        (
            &format!("set f 0 0 1·x·set f 0 0 1025·{large}·get f·"),
            "STORED·SERVER_ERROR object too large for cache·END·",
        ),
        (&format!("set f 0 0 1·x·set f 0 0 1025 noreply·{large}·get f·"), "STORED·END·"),
        (
            &format!("set f 0 0 1·x·append f 0 0 1024·{}·get f·", &large[1..]),
            "STORED·SERVER_ERROR object too large for cache·VALUE f 0 1·x·END·",
        ),
        (&format!("get f {long}·"), "CLIENT_ERROR bad command line format·"),
        (
            &format!("set {long} 0 0 9·flush_all·get f·"),
            "CLIENT_ERROR bad command line format·VALUE f 0 1·x·END·",
        ),
        ("add f 0 2678400 0··add g 0 2678400 0··get g·", "NOT_STORED·STORED·END·"),
        (
            "set n 7 0 20·18446744073709551615·incr n 2·decr n 5·get n·",
            "STORED·1·0·VALUE n 7 1·0·END·",
        ),
        ("set t 0 500 1·9·ma t T0·ma t t·mg t v t·", "STORED·HD·HD t-1·VA 2 t-1·11·"),
        ("mg f h·", "CLIENT_ERROR invalid flag: 'h' is not served·"),
    ] {
        assert_eq!(client.call(request), reply, "{request:.80}");
    }
    assert!(client.call("version·").starts_with("VERSION 1.6.0"));
}

#[test]
fn commands_that_arrived_before_the_client_closed_still_run() {
    let cluster = cluster("");
    let sets = String::from_iter((0..2000).map(|n| format!("set key-{n} 0 0 1 noreply\r\nx\r\n")));
    cluster.router.memcached().0.send_raw(sets).unwrap();
    eventually("all are stored", || cluster.client().stat("items") == 2000);
}

#[test]
fn flush_and_stats_are_those_of_the_ports_group() {
    let files = Files::new();
    let cluster = cluster(&format!(
        "--copies 2 --memcached-group g --config {}",
        files.write("c.toml", "[groups.g]")
    ));
    let (mut client, mut http) = (cluster.router.memcached(), cluster.client());
    http.set("k", "default");
    assert_eq!(
        client.call("set k 0 0 1·g·flush_all 1000·get k other·"),
        "STORED·OK·VALUE k 0 1·g·END·"
    );
    assert_eq!(http.get("/groups/g/k").text(), "g");
    for line in
        ["STAT curr_items 1·", "STAT get_hits 2·", "STAT get_misses 1·", "STAT item_size_max "]
    {
        assert_has(client.call("stats·stats settings·"), line);
    }
    assert_eq!(client.call("flush_all 1·"), "OK·");
    eventually("the delayed flush has run", || client.call("get k·") == "END·");
    assert_eq!(http.value("k").as_deref(), Some("default"));
}

#[test]
fn a_token_is_given_by_a_first_set_or_by_sasl() {
    let files = Files::new();
    let [token, admin] = ["token-of-sixteen-bytes", "admin-of-sixteen-bytes"];
    let cluster = cluster(&format!(
        "--token-file {} --admin-token-file {}",
        files.write("t", token),
        files.write("a", admin)
    ));
    let mut text = cluster.router.memcached();
    for request in ["get a b·", "add a 0 0 1·x·", "mg a·", "stats·", "set auth 0 0 8·me wrong·"]
    {
        let reply = text.call(request);
        assert!(
            reply.starts_with("CLIENT_ERROR") && reply.matches('·').count() == 1,
            "{request}: {reply}"
        );
    }
    assert_has(
        text.call(&format!("set auth 0 0 25·me {token}·get auth·flush_all·")),
        "STORED·END·CLIENT_ERROR flush_all needs",
    );

    let sign_in = |password| Packet::new(0x21, "PLAIN", &[], format!("\0me\0{password}"));
    let (get, flush) = (Packet::new(0, "k", &[], ""), Packet::new(8, "", &[], ""));
    let requests = [
        Packet::new(0x20, "", &[], ""),
        get.clone(),
        sign_in("wrong"),
        sign_in(token),
        get,
        flush.clone(),
        sign_in(admin),
        flush,
    ];
    let replies = cluster.router.memcached().exchange(&requests);
    assert_eq!(replies[0].value, b"PLAIN");
    assert_eq!(
        Vec::from_iter(replies.iter().map(|reply| reply.status)),
        [0, 0x20, 0x20, 0, 1, 0x20, 0, 0]
    );
}

#[test]
fn a_bad_binary_request_keeps_the_connection_in_step_unless_its_framing_is_broken() {
    let cluster = cluster("--max-value 1KiB");
    let mut client = cluster.router.memcached();
    let requests = [
        Packet::new(0x55, "k", &[1], "v"),
        Packet::new(0, "k", &[0; 4], ""),
        Packet::new(0, &"k".repeat(251), &[], ""),
        Packet::new(1, "k", &[0; 8], [0; 1025]),
    ];
    assert_eq!(
        Vec::from_iter(client.exchange(&requests).iter().map(|reply| reply.status)),
        [0x81, 4, 4, 3]
    );
    client.0.send_raw([0x80, 0, 0, 9].into_iter().chain([0; 20]).collect::<Vec<_>>()).unwrap();
    assert_has(client.0.rest(), "do not add up");
}
