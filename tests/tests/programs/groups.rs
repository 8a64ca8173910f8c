//! Groups, and reading through an origin.

use crate::setup::{Cluster, Files, node};
use ringcache_tests::{Client, Mock, Request, eventually};
use serde_json::json;

fn with_config(config: &str, flags: &str) -> Cluster {
    let files = Files::new();
    Cluster::new(2, &format!("--config {} {flags}", files.write("c.toml", config)))
}

pub fn before(origin: &Mock, settings: &str, flags: &str) -> Cluster {
    with_config(
        &format!("[groups.g]\norigin = 'http://{}/scores/{{key}}'\n{settings}", origin.address),
        flags,
    )
}

fn numbered(request: Request) -> (u16, String) {
    (200, format!("v{}", request.number))
}

/// The status, body and `X-Cache` of a read of the key `k` in the group `g`.
pub fn read(client: &mut Client) -> String {
    let response = client.get("/groups/g/k");
    format!("{} {} {}", response.status, response.text(), response.header("x-cache"))
}

/// Starts a read on each of `count` connections, and waits until the nodes have seen them miss.
fn crowd(cluster: &Cluster, count: usize, path: impl Fn(usize) -> String) -> Vec<Client> {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let send = |n| {
        let mut client = cluster.client();
        client.send("GET", &path(n), &[], b"").unwrap();
        client
    };
    let clients = (0..count).map(send).collect();
    eventually("the router has them all", || cluster.client().metric("connections") > count as f64);
    clients
}

#[test]
fn groups_are_separate_key_spaces_with_their_own_default_ttl() {
    let cluster = with_config("[groups.g]\nttl = '1000s'\n[groups.h]", "");
    let mut client = cluster.client();
    for path in ["/groups/g/k", "/groups/h/k", "/cache/k"] {
        assert_eq!(client.post(path, path).status, 200);
    }
    assert_eq!(read(&mut client), "200 /groups/g/k hit");
    assert!(
        (840..=1000).contains(&client.get("/groups/g/k").header("x-cache-ttl").parse().unwrap())
    );
    assert_eq!(
        client.batch([json!({"op": "get", "group": "h", "key": "k"})])[0]["value"],
        "/groups/h/k"
    );
    assert_eq!(client.get("/groups/nope/k").brief(), (404, "no such group: nope"));

    assert_eq!(client.delete("/admin/groups/g").status, 200);
    assert_eq!(read(&mut client), "404 cache miss miss");
    assert_eq!(
        (client.get("/groups/h/k").status, client.get("/groups/default/k").brief()),
        (200, (200, "/cache/k"))
    );
    eventually("its memory is free", || client.stat("items") == 2);
}

#[test]
fn a_full_group_evicts_only_its_own_entries_and_the_node_bounds_the_total() {
    let files = Files::new();
    let config = files
        .write("c.toml", "[groups.small]\ncapacity = '10KiB'\n[groups.huge]\ncapacity = '1GiB'");
    let cluster = Cluster::of(vec![node("--capacity 100KiB")], &format!("--config {config}"));
    let mut client = cluster.client();
    client.set("bystander", "v");
    for (group, limit) in [("small", 10 << 10), ("huge", 90 << 10)] {
        client.batch((0..2000).map(|n| json!({"op": "set", "group": group, "key": n.to_string(), "value": "x".repeat(100)})));
        let used = client.get("/stats").json()["groups"][group]["used_bytes"].as_u64().unwrap();
        assert!((limit - 300..=limit + 200).contains(&used), "{group}: {used}");
        assert!(client.value("bystander").is_some() && client.stat("used_bytes") <= 100 << 10);
    }
    client.post("/groups/small/k", [0; 20_000]).assert_refused(413, "10KiB");
}

#[test]
fn a_thousand_misses_make_one_load_even_if_the_first_caller_hangs_up() {
    let origin = Mock::new(numbered);
    let cluster = before(&origin, "origin_timeout = '1m'", "");
    origin.hold(true);
    let first = crowd(&cluster, 1, |_| "/groups/g/k".into())
        .remove(0)
        .stream()
        .unwrap()
        .get_ref()
        .try_clone()
        .unwrap();
    origin.until_asked(1);
    socket2::SockRef::from(&first).set_linger(Some(Default::default())).unwrap();
    drop(first);
    let clients = crowd(&cluster, 1000, |_| "/groups/g/k".into());
    origin.hold(false);
    clients
        .into_iter()
        .for_each(|mut client| assert_eq!(client.receive("GET").unwrap().brief(), (200, "v0")));
    assert_eq!(
        (read(&mut cluster.client()), origin.targets()),
        ("200 v0 hit".into(), vec!["/scores/k".into()])
    );
}

#[test]
fn a_failed_load_reaches_all_its_callers_and_is_not_stored() {
    let origin =
        Mock::new(
            |request| if request.number == 0 { (500, "oops".into()) } else { numbered(request) },
        );
    let cluster = before(&origin, "origin_timeout = '1m'", "--threads 1");
    origin.hold(true);
    let clients = crowd(&cluster, 20, |_| "/groups/g/k".into());
    // These queue behind the crowd's reads and then its leases, on the same link.
    (0..3).for_each(|_| assert_eq!(cluster.client().value("k"), None));
    origin.hold(false);
    clients
        .into_iter()
        .for_each(|mut client| client.receive("GET").unwrap().assert_refused(502, "500"));
    assert_eq!(read(&mut cluster.client()), "200 v1 miss");
    cluster.router.until_logged("group g: the origin");
}

#[test]
fn the_origins_faults_give_502_or_504_and_redirects_are_not_followed() {
    let origin = Mock::new(|request| {
        if request.target.ends_with("large") {
            (200, "x".repeat(101))
        } else {
            (302, String::new())
        }
    });
    let cluster = before(&origin, "origin_timeout = '1s'", "--max-value 100");
    let mut client = cluster.client();
    client.get("/groups/g/k").assert_refused(502, "302");
    client.get("/groups/g/large").assert_refused(502, "--max-value");
    origin.hold(true);
    client.get("/groups/g/slow").assert_refused(504, "origin_timeout");
    assert_eq!(origin.targets(), ["/scores/k", "/scores/large", "/scores/slow"]);
    drop(origin);
    assert_eq!(client.stat("items"), 0);
}

#[test]
fn the_origins_404_is_remembered_for_a_while_and_a_write_replaces_it() {
    let origin = Mock::new(|_| (404, "nobody"));
    let (lasting, brief) =
        (before(&origin, "negative_ttl = '1h'", ""), before(&origin, "negative_ttl = '50ms'", ""));
    let mut client = lasting.client();
    for source in ["miss", "hit"] {
        assert_eq!(
            read(&mut client),
            format!("404 cache miss: the origin has no such key {source}")
        );
    }
    assert_eq!((client.post("/groups/g/k?incr=2", "").text(), origin.targets().len()), ("2", 1));
    eventually("it asks again", || {
        brief.client().get("/groups/g/k").status == 404 && origin.targets().len() > 2
    });
}

#[test]
fn a_load_never_overwrites_a_later_write_or_delete() {
    for (method, expected) in [("POST", "200 written hit"), ("DELETE", "200 v1 miss")] {
        let origin = Mock::new(numbered);
        let cluster = before(&origin, "origin_timeout = '1m'", "");
        origin.hold(true);
        let mut loading = crowd(&cluster, 1, |_| "/groups/g/k".into()).remove(0);
        origin.until_asked(1);
        assert_eq!(
            cluster
                .client()
                .call(method, "/groups/g/k", &[], if method == "POST" { "written" } else { "" })
                .status,
            200
        );
        origin.hold(false);
        assert_eq!(loading.receive("GET").unwrap().brief(), (200, "v0"));
        assert_eq!(read(&mut cluster.client()), expected);
    }
}

#[test]
fn an_expired_value_is_served_while_one_load_replaces_it() {
    let origin = Mock::new(numbered);
    let cluster = before(&origin, "stale_while_revalidate = '1h'\norigin_timeout = '1m'", "");
    let mut client = cluster.client();
    origin.hold(true);
    client.post("/groups/g/k?ttl=1ms", "old");
    eventually("it is stale", || read(&mut client) == "200 old stale");
    (0..20).for_each(|_| assert_eq!(read(&mut client), "200 old stale"));
    origin.hold(false);
    eventually("it is fresh", || read(&mut client) == "200 v0 hit");
    assert_eq!(origin.targets().len(), 1);
}

#[test]
fn an_expired_value_covers_for_a_failing_origin_but_a_deleted_one_does_not() {
    let origin = Mock::new(|_| (503, ""));
    let cluster = before(&origin, "stale_if_error = '1h'\norigin_timeout = '1m'", "");
    let mut client = cluster.client();
    client.post("/groups/g/k?ttl=1ms", "old");
    eventually("it is stale", || read(&mut client) == "200 old stale");
    origin.hold(true);
    // Reads are answered at once until the pause after the failure is over. The next one loads.
    let last_read = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let mut client = cluster.client();
            std::iter::repeat_with(|| client.get("/groups/g/k")).find(|read| read.status != 200)
        });
        origin.until_asked(2);
        client.delete("/groups/g/k");
        origin.hold(false);
        reader.join().unwrap().unwrap()
    });
    last_read.assert_refused(502, "503");
    client.get("/groups/g/k").assert_refused(502, "503");
}

#[test]
fn requests_in_flight_to_an_origin_are_bounded() {
    let origin = Mock::new(numbered);
    let cluster = before(&origin, "origin_timeout = '1m'", "--origin-concurrency 3");
    origin.hold(true);
    let clients = crowd(&cluster, 30, |n| format!("/groups/g/{n}"));
    origin.until_asked(3);
    eventually("all have missed", || cluster.client().stat("misses") == 30);
    assert_eq!(origin.targets().len(), 3);
    origin.hold(false);
    assert!(clients.into_iter().all(|mut client| client.receive("GET").unwrap().status == 200));
}

#[test]
fn a_key_is_escaped_into_the_origins_url() {
    let origin = Mock::new(|request| (200, request.target));
    let cluster = before(&origin, "", "");
    let mut client = cluster.client();
    assert_eq!(
        client.get("/groups/g/a/b%3Fc=d%23e%20+@%0D%0A%FF").text(),
        "/scores/a%2Fb%3Fc%3Dd%23e%20%2B%40%0D%0A%FF"
    );
    for key in ["..", "%2E%2E", "../admin"] {
        client.get(&format!("/groups/g/{key}")).assert_refused(400, "origin's path");
    }
    assert_eq!(origin.targets().len(), 1);
}

#[test]
fn an_https_origin_must_have_a_trusted_certificate() {
    let files = Files::new();
    let (cert, key) = files.certificate("localhost");
    let origin = node(&format!("--bind 127.0.0.1 --tls-cert {cert} --tls-key {key}"));
    let config =
        format!("[groups.g]\norigin = 'https://localhost:{}/{{key}}'", origin.address.port());
    assert_eq!(
        with_config(&config, &format!("--origin-ca {cert}"))
            .client()
            .get("/groups/g/health")
            .brief(),
        (200, "ok")
    );
    with_config(&config, "").client().get("/groups/g/health").assert_refused(502, "certificate");
}
