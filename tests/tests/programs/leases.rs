//! `?lease=` and `X-Cache-Lease`.

use crate::setup::{Cluster, Files, on_node_and_router};
use ringcache_tests::{Client, Mock, Response, eventually, in_parallel};

/// Reads `path` with a lease of `term`, which must be granted.
#[track_caller]
fn lease(client: &mut Client, path: &str, term: &str) -> String {
    let miss = client.get(&format!("{path}?lease={term}"));
    assert_eq!((miss.status, miss.header("x-cache-lease").len()), (404, 16));
    miss.header("x-cache-lease").into()
}

fn fill(client: &mut Client, path: &str, token: &str, value: &str) -> Response {
    client.call("PUT", path, &[("x-cache-lease", token), ("x-cache-flags", "7")], value)
}

#[test]
fn a_fill_stores_once_and_a_hit_gets_no_lease() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        let token = lease(&mut client, "/cache/k", "60s");
        fill(&mut client, "/cache/other", &token, "v").assert_refused(412, "lease");
        assert_eq!(fill(&mut client, "/cache/k?ttl=99s", &token, "v").status, 200);
        fill(&mut client, "/cache/k", &token, "again").assert_refused(412, "lease");
        let hit = client.get("/cache/k?lease=60s");
        let headers =
            ["x-cache-lease", "x-cache-ttl", "x-cache-flags"].map(|name| hit.header(name));
        assert_eq!((hit.brief(), headers), ((200, "v"), ["", "99", "7"]));
    });
}

#[test]
fn a_write_a_delete_or_the_end_of_the_lease_refuses_the_fill() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        for (method, left) in [("DELETE", None), ("PUT", Some("new".into()))] {
            let token = lease(&mut client, "/cache/k", "60s");
            client.call(method, "/cache/k", &[], if method == "PUT" { "new" } else { "" });
            fill(&mut client, "/cache/k", &token, "old").assert_refused(412, "lease");
            assert_eq!(client.value("k"), left);
        }
        let token = lease(&mut client, "/cache/brief", "1ms");
        client.post("/cache/clock?ttl=5ms", "v");
        eventually("the lease has ended", || client.value("clock").is_none());
        fill(&mut client, "/cache/brief", &token, "old").assert_refused(412, "lease");
    });
}

#[test]
fn a_flush_ends_the_leases_of_its_own_group_alone() {
    let cluster = Cluster::new(3, crate::doors::DOORS);
    let (mut client, mut redis) = (cluster.client(), cluster.router.redis());
    for (database, status) in [(5, 200), (0, 412)] {
        let path = format!("/cache/k{database}");
        let token = lease(&mut client, &path, "60s");
        assert_eq!(redis.call(&format!("SELECT {database}; FLUSHDB")), "+OK; +OK");
        assert_eq!(fill(&mut client, &path, &token, "v").status, status);
    }
}

/// Each of 40 readers asks for a lease, and fills the key if it gets one. Returns the number of fills.
fn loads_of_a_crowd(client_for: impl Fn(usize) -> Client + Sync, path: &str, value: &str) -> usize {
    let loads = in_parallel(40, |n| {
        let mut client = client_for(n);
        let read = client.get(&format!("{path}?lease=60s"));
        match read.header("x-cache-lease") {
            "" => assert!(read.brief() == (200, value)),
            token => assert_eq!(fill(&mut client, path, token, value).status, 200),
        }
        usize::from(read.status == 404)
    });
    loads.into_iter().sum()
}

#[test]
fn a_crowd_makes_one_load_and_an_unused_lease_passes_to_one_of_it() {
    on_node_and_router("", |server| {
        for (path, value) in
            [("/cache/small", "v".to_owned()), ("/cache/large", "x".repeat(1 << 20))]
        {
            lease(&mut server.client(), path, "300ms");
            assert_eq!(loads_of_a_crowd(|_| server.client(), path, &value), 1);
        }
    });
}

#[test]
fn they_work_in_groups_with_copies_and_through_two_routers() {
    let (files, origin) = (Files::new(), Mock::new(|_| (200, b"loaded".to_vec())));
    let groups =
        format!("[groups.g]\n[groups.loading]\norigin = 'http://{}/{{key}}'", origin.address);
    let config = files.write("c.toml", groups);
    let mut cluster = Cluster::new(3, &format!("--copies 2 --timeout 5s --config {config}"));
    let second = cluster.second_router();
    let routers = [&cluster.router, &second];
    eventually("both have one view", || {
        routers.iter().for_each(|router| router.client().until_synced());
        let [one, other] = routers.map(|router| router.client().metric("view_serial"));
        one == other
    });
    assert_eq!(loads_of_a_crowd(|n| routers[n % 2].client(), "/groups/g/k", "v"), 1);
    drop(second);

    let mut client = cluster.client();
    assert_eq!(client.get("/groups/loading/k?lease=1s").brief(), (200, "loaded"));
    let key = client.key_on(&["a", "b"]);
    let (path, token) =
        (format!("/cache/{key}"), lease(&mut client, &format!("/cache/{key}"), "60s"));
    cluster.nodes[0].kill();
    fill(&mut client, &path, &token, "old").assert_refused(412, "lease");
    assert_eq!(client.get("/groups/g/k").brief(), (200, "v"));
}

#[test]
fn a_lease_that_makes_no_sense_is_refused() {
    on_node_and_router("", |server| {
        let (mut client, token) = (server.client(), ("x-cache-lease", "0123456789abcdef"));
        for (method, query, headers, cause) in [
            ("GET", "?lease=soon", &[][..], "lease"),
            ("GET", "?lease=0", &[], "lease"),
            ("GET", "?lease=61s", &[], "the most is 60s"),
            ("GET", "?lease=1s&lease=2s", &[], "twice"),
            ("PUT", "?lease=1s", &[], "lease"),
            ("PUT", "", &[("x-cache-lease", "mine")], "the token that came with the miss"),
            ("PUT", "", &[token, ("if-none-match", "*")], "no other condition"),
            ("POST", "?incr=1", &[token], "POST or PUT of a value"),
            ("DELETE", "", &[token], "POST or PUT of a value"),
        ] {
            client
                .call(method, &format!("/cache/k{query}"), headers, "")
                .assert_refused(400, cause);
        }
    });
}
