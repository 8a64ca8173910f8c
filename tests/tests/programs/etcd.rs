//! Several routers on a real etcd.

use crate::load::Load;
use crate::setup::{
    Etcd, Files, ROUTER, assert_all_kept, command, named, node, node_at, number, router, server,
    three_nodes,
};
use ringcache_tests::{Mock, Program, Relay, Signal, eventually, free_address, in_parallel};
use serde_json::json;
use std::process::Command;

fn until_all(routers: &[&Program], name: &str, state: &str) {
    routers.iter().for_each(|router| router.client().until_state(name, state));
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn three_routers_stay_fresh_while_a_node_etcd_and_a_router_die_in_turn() {
    let (mut etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
    let mut first = etcd.router(&(list + "--copies 2"));
    let (second, third) = (etcd.router(""), etcd.router(""));
    first.client().fill(0..5000, number);
    let load = Load::on(&[first.address, second.address, third.address]);

    nodes[0].kill();
    third.until_logged("node a was ejected");
    load.let_run();
    nodes[0] = node_at(nodes[0].address);
    until_all(&[&first, &second, &third], "a", "up");

    etcd.program.kill();
    third.until_logged("serving on the last view");
    load.let_run();
    third.client().delete("/admin/nodes/a").assert_refused(503, "etcd");
    etcd.restart();
    third.until_logged("etcd is reachable again");
    assert_eq!(load.finish(), Default::default());

    // The oldest router is the one that moves data.
    let load = Load::on(&[second.address, third.address]);
    first.kill();
    assert_eq!(third.client().delete("/admin/nodes/b").status, 202);
    until_all(&[&second, &third], "b", "");
    nodes[1].kill();
    assert_eq!(load.finish(), Default::default());
    assert_all_kept(&mut second.client(), 5000);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn when_one_router_is_cut_from_a_node_the_view_settles_and_neither_is_stale() {
    let (etcd, (nodes, list)) = (Etcd::start(), three_nodes());
    let (relay, other) = (Relay::to(nodes[0].address), etcd.router(&list));
    let mut cut = etcd.router(&format!("a={}", relay.address));
    let (mut through_cut, mut through_other) = (cut.client(), other.client());
    through_other.fill(0..3000, number);
    let key = through_other.key_on(&["a"]);
    through_other.set(&key, "old");

    relay.cut();
    through_cut.set(&key, "new");
    assert_eq!(through_other.value(&key).as_deref(), Some("new"));
    through_cut.fill(1000..2000, |_| "new".into());
    through_other.fill(2000..3000, |_| "new".into());
    let findings = Load::on(&[cut.address, other.address]).finish();
    assert_eq!((findings, through_other.metric("ejections_total")), (Default::default(), 1.0));

    // The node returns warm, without what either router wrote.
    relay.restore();
    until_all(&[&cut, &other], "a", "up");
    assert_all_kept(&mut through_other, 1000);
    assert!(through_cut.values(1000..3000).iter().flatten().all(|value| value == "new"));

    relay.cut();
    other.client().until_state("a", "down");
    cut.kill();
    other.client().until_state("a", "up");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_router_that_is_cut_from_every_node_empties_nothing() {
    let (etcd, (nodes, list)) = (Etcd::start(), three_nodes());
    let (relays, other) =
        (nodes.each_ref().map(|node| Relay::to(node.address)), etcd.router(&list));
    let mut cut = etcd.router(&named(relays.iter().map(|relay| relay.address)));
    other.client().fill(0..1000, number);
    relays.iter().for_each(Relay::cut);
    assert_eq!(cut.exit().0, 1);
    eventually("all are up", || other.client().states().values().all(|state| state == "up"));
    assert_all_kept(&mut other.client(), 1000);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_router_that_is_cut_from_etcd_does_not_serve_from_an_ejected_node() {
    for is_cut_from_the_rest in [false, true] {
        let (etcd, (nodes, _)) = (Etcd::start(), three_nodes());
        let [a, b, c] = nodes.each_ref().map(|node| node.address);
        let [to_a, to_b, to_c, to_etcd] = [a, b, c, etcd.program.address].map(Relay::to);
        let writer = etcd.router(&named([to_a.address, b, c]));
        let reader = router(&format!(
            "--etcd {} {}",
            to_etcd.address,
            named([a, to_b.address, to_c.address])
        ));
        let key = writer.client().key_on(&["a"]);
        writer.client().set(&key, "old");
        [&to_etcd, &to_a, &to_b, &to_c]
            .iter()
            .take(if is_cut_from_the_rest { 4 } else { 2 })
            .for_each(|relay| relay.cut());
        writer.client().set(&key, "new");
        let read = reader.client().get(&format!("/cache/{key}"));
        match is_cut_from_the_rest {
            true => read.assert_refused(503, "etcd"),
            false => assert_eq!(read.brief(), (200, "new")),
        }
    }
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn the_smaller_side_of_a_partition_ejects_nothing_until_told_to() {
    let (etcd, (nodes, _)) = (Etcd::start(), three_nodes());
    let [a, b, c] = nodes.each_ref().map(|node| node.address);
    let [to_a, to_b, to_c, to_etcd] = [a, b, c, etcd.program.address].map(Relay::to);
    let minority = etcd.router(&named([to_a.address, to_b.address, c]));
    let majority = router(&format!("--etcd {} {}", to_etcd.address, named([a, b, to_c.address])));
    let (mut client, key) = (minority.client(), majority.client().key_on(&["a"]));
    client.set(&key, "old");
    [&to_a, &to_b, &to_c, &to_etcd].into_iter().for_each(Relay::cut);
    assert_eq!(client.post(&format!("/cache/{key}"), "new").status, 503);
    assert_eq!(majority.client().value(&key).as_deref(), Some("old"));

    // A drain does not show that they have stopped serving the other router.
    assert_eq!(
        ["a", "b"].map(|name| client.delete(&format!("/admin/nodes/{name}")).status),
        [202; 2]
    );
    assert_eq!(client.post(&format!("/cache/{key}"), "new").status, 503);

    drop(majority);
    client.delete("/admin/nodes/a?froce=true").assert_refused(400, "force=true");
    assert_eq!(client.delete("/admin/nodes/a?force=true").status, 202);
    let drain = format!("drain b --force --router {}", minority.address);
    assert_eq!(Program::spawn(&mut command(ROUTER, &drain)).exit().0, 0);
    client.until_state("a", "");
    client.until_state("b", "");
    client.set(&key, "new");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn without_etcd_the_view_stands_and_only_a_dead_nodes_keys_fail() {
    let (mut etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
    let router = etcd.router(&list);
    let mut client = router.client();
    let (doomed, safe) = (client.key_on(&["a"]), client.key_on(&["b"]));
    client.set(&safe, "v");
    etcd.program.signal(Signal::SIGSTOP);
    router.until_logged("serving on the last view");
    nodes[0].kill();
    client.post(&format!("/cache/{doomed}"), "v").assert_refused(503, "etcd");
    assert_eq!(
        (client.value(&safe).as_deref(), client.metric("ejections_total")),
        (Some("v"), 0.0)
    );

    // Even an etcd that comes back empty gets the view again from the router.
    etcd.program.kill();
    std::fs::remove_dir_all(etcd.files.path("data")).unwrap();
    etcd.restart();
    router.until_logged("node a was ejected");
    assert_eq!(etcd.router("--startup-timeout 0").client().value(&safe).as_deref(), Some("v"));
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_watch_resumes_after_a_reset_and_a_compaction() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let (relay, first, new) = (Relay::to(etcd.program.address), etcd.router(&list), node(""));
    let second = router(&format!("--etcd {},http://{}", free_address(), relay.address));
    let mut direct = etcd.program.client();
    let watchers = |count| {
        let line = format!("etcd_debugging_mvcc_watcher_total {count}");
        let output = Command::new("curl")
            .args(["-s", "--noproxy", "*", &format!("http://{}/metrics", etcd.program.address)])
            .output();
        String::from_utf8(output.unwrap().stdout).unwrap().lines().any(|sample| sample == line)
    };
    eventually("both watch", || watchers(2));
    relay.reset_connections();
    relay.cut();
    assert_eq!(
        first
            .client()
            .post("/admin/nodes", json!({"name": "d", "address": new.address}).to_string())
            .status,
        202
    );
    let revision =
        direct.post("/v3/kv/put", r#"{"key": "eA=="}"#).json()["header"]["revision"].clone();
    assert_eq!(
        direct.post("/v3/kv/compaction", json!({"revision": revision}).to_string()).status,
        200
    );
    relay.restore();
    second.client().until_state("d", "up");
    eventually("both watch again", || watchers(2));
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn misses_on_all_routers_make_one_origin_request() {
    let (etcd, (_nodes, list), origin) = (Etcd::start(), three_nodes(), Mock::new(|_| (200, "v")));
    let config = etcd.files.write(
        "c.toml",
        format!("[groups.g]\norigin = 'http://{}/{{key}}'\norigin_timeout = '1m'", origin.address),
    );
    let routers = [(); 3].map(|()| etcd.router(&format!("{list} --config {config}")));
    origin.hold(true);
    in_parallel(61, |n| match n {
        0 => {
            eventually("all have come", || {
                routers.iter().all(|router| router.client().metric("connections") > 20.0)
            });
            origin.hold(false);
        }
        _ => assert_eq!(routers[n % 3].client().get("/groups/g/k").brief(), (200, "v")),
    });
    assert_eq!(origin.targets(), ["/k"]);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_router_that_disagrees_or_cannot_read_the_view_refuses_to_join() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    // A router without etcd hands its keys over to the first one with it, and exits.
    let mut alone = router(&list);
    alone.client().fill(0..100, number);
    let first = etcd.router(&list);
    assert!(matches!(alone.exit(), (1, cause) if cause.contains("--etcd")));
    assert_all_kept(&mut first.client(), 100);

    // `/ringcache/future/view` is `{"format":4}`.
    etcd.program.client().post(
        "/v3/kv/put",
        r#"{"key": "L3JpbmdjYWNoZS9mdXR1cmUvdmlldw==", "value": "eyJmb3JtYXQiOjR9"}"#,
    );
    let cases = [
        ("--copies 2", 2, "--copies"),
        ("--strict", 2, "--strict"),
        ("--vnodes 9", 2, "--vnodes"),
        ("--cluster new", 1, "first router"),
        ("--cluster future", 1, "format 4"),
    ];
    for (flags, status, cause) in cases {
        let exit = Program::spawn(&mut server(
            ROUTER,
            &format!("--etcd {} --startup-timeout 0 {flags}", etcd.program.address),
        ))
        .exit();
        assert!(exit.0 == status && exit.1.contains(cause), "{exit:?}");
    }
    for stray in [list.clone(), format!("{list} --etcd {} --cluster typo", etcd.program.address)] {
        assert!(
            matches!(Program::spawn(&mut server(ROUTER, &stray)).exit(), (2, cause) if cause.contains("--cluster default"))
        );
    }
    assert_all_kept(&mut first.client(), 100);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn etcd_may_need_tls_and_a_password() {
    let (files, address, (_nodes, list)) = (Files::new(), free_address(), three_nodes());
    let (cert, key) = files.certificate(&address.ip().to_string());
    let mut etcd = Etcd::with(
        address,
        "https",
        &format!("--cert-file {cert} --key-file {key} --bcrypt-cost 4"),
    );
    let setup = [
        ("user/add", json!({"name": "root", "password": "root"})),
        ("role/add", json!({"name": "root"})),
        ("user/grant", json!({"user": "root", "role": "root"})),
        ("user/add", json!({"name": "cache", "password": "open sesame"})),
        ("role/add", json!({"name": "cache"})),
        ("user/grant", json!({"user": "cache", "role": "cache"})),
        // From `/ringcache/` to `/ringcache0`.
        (
            "role/grant",
            json!({"name": "cache", "perm": {"permType": "READWRITE", "key": "L3JpbmdjYWNoZS8=", "range_end": "L3JpbmdjYWNoZTA="}}),
        ),
        ("enable", json!({})),
    ];
    for (call, body) in setup {
        let mut curl = Command::new("curl");
        curl.args([
            "-sSf",
            "--noproxy",
            "*",
            "--cacert",
            &cert,
            "-d",
            &body.to_string(),
            &format!("https://{address}/v3/auth/{call}"),
        ]);
        assert!(curl.output().unwrap().status.success(), "{call}");
    }
    let flags = |password| {
        format!(
            "{list} --etcd https://{address} --etcd-ca {cert} --etcd-user cache --etcd-password-file {}",
            files.write("password", password)
        )
    };
    let (status, cause) =
        Program::spawn(&mut server(ROUTER, &(flags("wrong") + " --startup-timeout 0"))).exit();
    assert!(status == 1 && cause.contains("authentication failed"), "{cause}");

    // A restart of etcd voids the router's token.
    let router = router(&flags("open sesame\r\n"));
    etcd.program.kill();
    router.until_logged("serving on the last view");
    etcd.restart();
    router.until_logged("etcd is reachable again");
    assert_eq!(router.client().delete("/admin/nodes/a").status, 202);
}
