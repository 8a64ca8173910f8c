//! An etcd that is full, misconfigured, or whose replies get lost.

use crate::setup::{Etcd, Files, ROUTER, node, router, server, three_nodes};
use ringcache_tests::{Mock, Program, Relay, eventually, free_address, in_parallel};
use serde_json::json;
use std::process::Command;
use std::time::Duration;

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn over_its_quota_the_view_stays_stuck_and_one_line_says_why() {
    let (etcd, (mut nodes, list)) = (Etcd::start(), three_nodes());
    let (router, mut direct) = (etcd.router(&list), etcd.program.client());
    let (mut client, key) = (router.client(), router.client().key_on(&["a"]));
    let member = direct.post("/v3/maintenance/status", "{}").json()["header"]["member_id"].take();
    let mut alarm = |action| {
        let body = json!({"action": action, "alarm": "NOSPACE", "memberID": member});
        assert_eq!(direct.post("/v3/maintenance/alarm", body.to_string()).status, 200);
    };
    alarm("ACTIVATE");
    nodes[0].kill();
    router.until_logged("over its quota");
    // Each of these waits for the timeout, in which etcd answers several reads.
    for _ in 0..4 {
        client.post(&format!("/cache/{key}"), "v").assert_refused(503, "etcd");
        assert_eq!(client.metric("view_stuck"), 1.0);
    }
    assert_eq!(router.log().matches("etcd").count(), 1, "{}", router.log());

    alarm("DEACTIVATE");
    router.until_logged("node a was ejected");
    assert_eq!(client.metric("view_stuck"), 0.0);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn an_add_whose_reply_from_etcd_was_lost_is_accepted() {
    let (etcd, (_nodes, list), new) = (Etcd::start(), three_nodes(), node(""));
    let relay = Relay::to(etcd.program.address);
    let router = router(&format!("{list} --etcd {},{}", relay.address, etcd.program.address));
    let mut client = router.client();
    client.until_synced();
    relay.lose_reply_to("request_put");
    let body = json!({"name": "d", "address": new.address}).to_string();
    assert_eq!((client.post("/admin/nodes", &body).status, relay.has_lost_it()), (202, true));
    client.until_state("d", "up");
    client.post("/admin/nodes", &body).assert_refused(409, "member already");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn a_user_may_be_given_while_authentication_is_off() {
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let password = etcd.files.write("password", "secret");
    let router = etcd.router(&format!("{list} --etcd-user u --etcd-password-file {password}"));
    assert_eq!(router.client().delete("/admin/nodes/a").status, 202);
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn without_the_json_gateway_the_error_names_the_setting() {
    let (files, clients, peers) = (Files::new(), free_address(), free_address());
    let config = json!({
        "data-dir": files.path("data"),
        "listen-client-urls": format!("http://{clients}"),
        "advertise-client-urls": format!("http://{clients}"),
        "listen-peer-urls": format!("http://{peers}"),
        "initial-advertise-peer-urls": format!("http://{peers}"),
        "initial-cluster": format!("default=http://{peers}"),
    });
    let config = files.write("etcd.yaml", config.to_string());
    let etcd = Program::serve_at(Command::new("etcd").args(["--config-file", &config]), clients);
    etcd.until_logged("ready to serve client requests");
    let (status, cause) = Program::spawn(&mut server(ROUTER, &format!("--etcd {clients}"))).exit();
    assert!(status == 1 && cause.contains("enable-grpc-gateway"), "{cause}");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn readers_of_a_value_that_cannot_be_stored_do_not_queue_behind_other_routers() {
    let origin = Mock::new(|_| {
        std::thread::sleep(Duration::from_millis(700));
        (200, "x".repeat(200_000))
    });
    let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
    let group = "capacity = '100KiB'\norigin_timeout = '2s'";
    let config = format!("[groups.g]\norigin = 'http://{}/{{key}}'\n{group}", origin.address);
    let flags = format!("{list} --config {}", etcd.files.write("c.toml", config));
    let routers = [(); 3].map(|()| etcd.router(&flags));
    eventually("all are ready", || {
        routers.iter().all(|router| router.client().metric("synced") == 1.0)
    });
    in_parallel(24, |reader| {
        let mut client = routers[reader % 3].client();
        for _ in 0..10 {
            let response = client.get("/groups/g/k");
            assert_eq!((response.status, response.body.len()), (200, 200_000));
        }
    });
}
