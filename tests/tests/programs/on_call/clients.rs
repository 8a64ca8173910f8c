//! `CLIENT LIST`, `CLIENT INFO`, `CLIENT KILL` and `/admin/clients`.

use crate::doors::{DOORS, assert_has, cluster, figure};
use crate::setup::{Cluster, Files};
use ringcache_tests::{Client, Redis, eventually};
use serde_json::json;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

fn address_of(client: &mut Client) -> String {
    client.stream().unwrap().get_ref().local_addr().unwrap().to_string()
}

/// The line of `CLIENT LIST` that has `part`.
#[track_caller]
fn line_with(redis: &mut Redis, part: &str) -> String {
    let list = redis.command(&["CLIENT", "LIST"]);
    let line = list.text().lines().find(|line| line.contains(part));
    line.unwrap_or_else(|| panic!("no {part} in {list}")).into()
}

#[test]
fn connections_of_every_protocol_are_listed_with_their_requests_and_bytes() {
    let cluster = cluster("");
    let (mut redis, mut admin) = (cluster.router.redis(), cluster.router.redis());
    let (mut memcached, mut http) = (cluster.router.memcached(), cluster.client());
    let commands = "CLIENT SETNAME <b>web; CLIENT SETINFO LIB-NAME a\nb; SELECT 3; SET k v; GET k";
    redis.call(commands);
    memcached.call("set k 0 0 1·v·get k·");
    (0..3).for_each(|_| http.set("k", "v"));

    let line = line_with(&mut admin, "name=<b>web ");
    let sent: usize =
        commands.split("; ").map(|it| Redis::encode(&Vec::from_iter(it.split(' '))).len()).sum();
    let address = format!(" addr={} ", address_of(&mut redis.0));
    for part in
        [&address, " db=3 ", " cmd=get ", " lib-name=a_b ", " tot-cmds=5 ", "protocol=redis"]
    {
        assert_has(&line, part);
    }
    assert_eq!(figure(&line, "tot-net-in=") as usize, sent);
    assert_eq!(format!(":{}", figure(&line, "id=")), redis.call("CLIENT ID"));
    assert_has(line_with(&mut admin, "protocol=memcached"), " tot-cmds=3 ");
    assert_has(line_with(&mut admin, "protocol=http"), " cmd=post ");
    assert_has(
        redis.call("HELLO 3; CLIENT INFO"),
        " cmd=client|info user=default redir=-1 resp=3 ",
    );

    let listed = cluster.client().get("/admin/clients").json();
    let busiest = &listed["clients"][0];
    assert_eq!((&listed["open"], &busiest["requests"]), (&json!(5), &json!(8)));
    assert_eq!((&busiest["name"], &busiest["protocol"]), (&json!("<b>web"), &json!("redis")));
    assert_eq!(admin.command(&["CLIENT", "LIST", "TYPE", "pubsub"]).text(), "");
    let by_id = admin.command(&["CLIENT", "LIST", "ID", "1", "999"]);
    assert_eq!(by_id.text().lines().count(), 1);
}

#[test]
fn a_program_that_connects_for_each_request_is_among_the_busiest() {
    let cluster = cluster("");
    let mut steady = cluster.router.redis();
    steady.call("CLIENT SETNAME steady; GET k");
    (0..30).for_each(|_| drop(cluster.router.memcached().call("get k·")));
    let busiest = cluster.client().get("/admin/clients").json()["busiest"].take();
    assert_eq!(
        (&busiest[0]["protocol"], &busiest[0]["recent_requests"]),
        (&json!("memcached"), &json!(60))
    );
    assert_eq!((&busiest[1]["name"], &busiest[1]["connections"]), (&json!("steady"), &json!(1)));
}

#[test]
fn a_client_of_any_protocol_can_be_killed_even_if_it_is_silent_or_reads_nothing() {
    let (files, flags) = (Files::new(), format!("{DOORS} --client-timeout 1h --redis-socket"));
    let cluster = Cluster::new(1, &format!("{flags} {}", files.path("socket")));
    let mut admin = cluster.router.redis();
    let (mut memcached, mut http) = (cluster.router.memcached(), cluster.client());
    let (mut silent, mut stalled) = (cluster.router.redis(), cluster.router.redis());
    memcached.call("version·");
    http.set("large", vec![0; 1 << 20]);
    stalled.0.send_raw(Redis::encode(&["GET", "large"]).repeat(200)).unwrap();
    for client in [&mut memcached.0, &mut http, &mut silent.0, &mut stalled.0] {
        let kill = format!("CLIENT KILL {}", address_of(client));
        eventually("the client is listed", || admin.call(&kill) == "+OK");
        assert_eq!(admin.call(&kill), "-ERR No such client");
    }
    eventually("they have all gone", || figure(&admin.call("INFO"), "connected_clients:") == 1);
    assert_eq!([memcached.0, http, silent.0].map(|mut client| client.rest()), ["", "", ""]);

    let mut local = UnixStream::connect(files.path("socket")).unwrap();
    local.write_all(b"PING\r\n").unwrap();
    local.read_exact(&mut [0; 7]).unwrap();
    assert_has(line_with(&mut admin, "flags=U"), &format!(" addr={}:0 ", files.path("socket")));
    let refused =
        admin.call("CLIENT KILL ID 0; CLIENT KILL TYPE x; CLIENT KILL USER x; CLIENT KILL a b");
    assert_eq!(refused.matches("-ERR").count(), 4, "{refused}");
    assert!(admin.call("WATCH k; SET k v; MULTI; CLIENT KILL TYPE normal; EXEC").ends_with("*-1"));
    assert_eq!(admin.call("CLIENT KILL ID 999; CLIENT KILL TYPE normal"), ":0; :1");
    assert_eq!(admin.call("CLIENT KILL USER default SKIPME no"), ":1");
    assert_eq!(admin.0.rest(), "");
}

#[test]
fn what_shows_or_closes_other_clients_needs_the_admin_token() {
    let files = Files::new();
    let (token, admin) = (files.write("token", "keys"), files.write("admin", "sesame"));
    let cluster = cluster(&format!("--token-file {token} --admin-token-file {admin}"));
    let mut redis = cluster.router.redis();
    let guarded = "CLIENT LIST; CLIENT KILL ID 99; SLOWLOG GET; SLOWLOG RESET";
    assert_eq!(redis.call(guarded).matches("-NOAUTH").count(), 4);
    redis.call("AUTH keys");
    assert_eq!(redis.call(guarded).matches("-NOPERM").count(), 4);
    assert_has(redis.call(&format!("MULTI; {guarded}; EXEC")), "*[-NOPERM");
    assert!(!redis.call("CLIENT INFO; SLOWLOG LEN").contains("-NO"));
    assert!(!redis.call(&format!("AUTH sesame; {guarded}")).contains("-NO"));
    for (method, route) in
        [("GET", "clients"), ("GET", "slow"), ("GET", "usage"), ("POST", "import")]
    {
        let header = [("authorization", "Bearer keys")];
        assert_eq!(
            cluster.client().call(method, &format!("/admin/{route}"), &header, "").status,
            401
        );
    }
}
