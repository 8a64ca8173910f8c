//! `--state-file`.

use crate::doors::DOORS;
use crate::load::Load;
use crate::setup::{
    Cluster, Etcd, Files, NAMES, NODE, assert_all_kept, named, node, node_in_place_of, number,
    server,
};
use ringcache_tests::{Program, Signal, eventually};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

/// The flag for a file that holds `key-0` to `key-999`, and the file's path.
fn saved(files: &Files) -> (String, String) {
    let flag = format!("--state-file {}", files.path("state"));
    let mut first = node(&flag);
    let mut client = first.client();
    (0..1000).for_each(|n| client.set(&format!("key-{n}"), number(n)));
    first.stop();
    (flag, files.path("state"))
}

#[track_caller]
fn assert_starts_empty(flag: &str, cause: &str) {
    let node = node(flag);
    node.until_logged(cause);
    assert_eq!((node.client().stat("items"), node.log().matches("starts empty").count()), (0, 1));
}

fn stateful_nodes(files: &Files) -> (Vec<Program>, Vec<String>) {
    let flags =
        Vec::from_iter(NAMES[..3].iter().map(|name| format!("--state-file {}", files.path(name))));
    (flags.iter().map(|flag| node(flag)).collect(), flags)
}

#[test]
fn a_node_alone_comes_back_with_values_tags_flags_and_expiry() {
    let files = Files::new();
    let flag = format!("--state-file {}", files.path("state"));
    let mut first = node(&flag);
    let (mut client, large) = (first.client(), "x".repeat(3 << 20));
    let tag = client
        .call("PUT", "/cache/k?ttl=1000s", &[("x-cache-flags", "7")], &large)
        .header("etag")
        .to_owned();
    client.post("/cache/brief?ttl=1ms", "v");
    eventually("it has expired", || client.value("brief").is_none());
    first.signal(Signal::SIGINT);
    assert_eq!(first.exit().0, 0);
    let listing = Vec::from_iter(
        fs::read_dir(files.path(""))
            .unwrap()
            .map(|entry| entry.unwrap().metadata().unwrap().permissions().mode() & 0o777),
    );
    assert_eq!(listing, [0o600]);

    assert!(server(NODE, &format!("{flag} --check")).output().unwrap().status.success());
    let second = node(&flag);
    let read = second.client().get("/cache/k");
    assert_eq!(
        (read.text() == large, read.header("etag"), read.header("x-cache-flags")),
        (true, &*tag, "7")
    );
    assert!((940..=1000).contains(&read.header("x-cache-ttl").parse().unwrap()));
    assert_eq!(second.client().stat("items"), 1);
}

#[test]
fn a_smaller_capacity_keeps_the_most_recently_used() {
    let files = Files::new();
    let flag = saved(&files).0;
    let mut second = node(&flag);
    assert!(second.client().value("key-0").is_some());
    second.stop();
    // Each of these entries takes 44 bytes, and key-0 takes 40.
    let third = node(&format!("{flag} --capacity 440"));
    let mut client = third.client();
    let kept = Vec::from_iter((0..1000).filter(|n| client.value(&format!("key-{n}")).is_some()));
    assert_eq!(kept, Vec::from_iter([0].into_iter().chain(991..1000)));
}

#[test]
fn a_file_is_good_for_one_start_and_only_in_its_own_place() {
    let files = Files::new();
    let (flag, path) = saved(&files);
    fs::copy(&path, files.path("backup")).unwrap();
    fs::copy(&path, files.path("copy")).unwrap();
    fs::hard_link(&path, files.path("link")).unwrap();
    let mut crashing = node(&flag);
    assert_eq!(crashing.client().stat("items"), 1000);
    crashing.kill();
    assert_starts_empty(&flag, "there is no state");
    assert_starts_empty(&format!("--state-file {}", files.path("copy")), "it is a copy");
    assert_starts_empty(&format!("--state-file {}", files.path("link")), "cut short");
    fs::copy(files.path("backup"), &path).unwrap();
    assert_starts_empty(&flag, "restored backup");
}

#[test]
fn a_cut_damaged_or_newer_file_gives_one_line_and_an_empty_node() {
    type Harm = fn(&mut Vec<u8>);
    let cases: [(Harm, &str); 5] = [
        (|bytes| bytes.truncate(20_000), "cut short"),
        (|bytes| bytes.truncate(5), "cut short"),
        (|bytes| bytes[3] ^= 1, "damaged"),
        (|bytes| *bytes.iter_mut().rev().nth(5).unwrap() ^= 1, "damaged"),
        (|bytes| bytes[16] = 4, "format 4, which is newer"),
    ];
    for (harm, cause) in cases {
        let files = Files::new();
        let (flag, path) = saved(&files);
        let mut bytes = fs::read(&path).unwrap();
        harm(&mut bytes);
        fs::write(&path, bytes).unwrap();
        assert_starts_empty(&flag, cause);
    }
}

#[test]
fn a_bad_path_is_an_error_at_start_and_loses_nothing() {
    let files = Files::new();
    let refusal = |flags: &str| Program::spawn(&mut server(NODE, flags)).exit();
    let notes = files.write("notes", "someone's notes\n");
    for (path, cause) in [
        (files.path("no/folder"), "No such file"),
        (files.path(""), "not a plain file"),
        (notes.clone(), "not a state file"),
    ] {
        for check in ["", "--check"] {
            let (status, line) = refusal(&format!("--state-file {path} {check}"));
            assert!(status == 2 && line.contains(cause) && line.contains("--state-file"), "{line}");
        }
    }
    assert_eq!(fs::read_to_string(notes).unwrap(), "someone's notes\n");

    let ((flag, path), other) = (saved(&files), node(""));
    assert_eq!(
        refusal(&format!("{flag} --bind {} --port {}", other.address.ip(), other.address.port())).0,
        1
    );
    let mut running = node(&flag);
    assert_eq!(running.client().stat("items"), 1000);
    assert!(refusal(&flag).1.contains("another node is using it"));
    fs::write(&path, "put here meanwhile").unwrap();
    running.signal(Signal::SIGTERM);
    assert_eq!((running.exit().0, &*fs::read_to_string(&path).unwrap()), (1, "put here meanwhile"));
}

#[test]
fn a_disk_with_no_room_at_the_stop_is_reported_and_leaves_no_file() {
    let files = Files::new();
    let script = format!(
        "trap '' XFSZ; ulimit -f 16; exec {NODE} --port 0 --state-file {}",
        files.path("state")
    );
    let mut node = Program::serve(Command::new("bash").args(["-c", &script]).env_clear());
    node.client().set("k", vec![0; 1 << 20]);
    node.signal(Signal::SIGTERM);
    let (status, line) = node.exit();
    assert!(status == 1 && line.contains("could not be saved"), "{line}");
    assert_eq!(fs::read_dir(files.path("")).unwrap().count(), 0);
}

#[test]
fn a_router_takes_it_back_without_what_was_written_meanwhile() {
    let files = Files::new();
    let (nodes, flags) = stateful_nodes(&files);
    let mut cluster = Cluster::of(nodes, DOORS);
    let (mut client, mut redis) = (cluster.client(), cluster.router.redis());
    client.fill(0..1000, number);
    let key = client.key_on(&["a"]);
    redis.call(&format!("SELECT 1; SET {key} in-a-group"));
    cluster.nodes[0].stop();
    client.until_state("a", "down");
    client.fill(0..100, |_| "new".into());
    (100..200).for_each(|n| drop(client.delete(&format!("/cache/key-{n}"))));
    cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &flags[0]);
    client.until_state("a", "up");
    cluster.router.until_logged("node a restarted from its state file");
    for (n, value) in client.values(0..1000).into_iter().enumerate() {
        match n {
            ..100 => assert!(value.is_none_or(|value| value == "new")),
            _ => assert_eq!(value, (n >= 200).then(|| number(n))),
        }
    }
    assert_eq!(redis.call(&format!("GET {key}")), "\"in-a-group\"");
}

#[test]
fn a_router_recognises_an_old_file_that_the_node_cannot() {
    let files = Files::new();
    let (nodes, flags) = stateful_nodes(&files);
    let mut cluster = Cluster::of(nodes, "");
    let (mut client, key) = (cluster.client(), cluster.client().key_on(&["a"]));
    for (value, from, to) in [("old", "a", "aside"), ("new", "aside", "a")] {
        client.set(&key, value);
        cluster.nodes[0].stop();
        fs::rename(files.path(from), files.path(to)).unwrap();
        cluster.nodes[0] = node_in_place_of(&cluster.nodes[0], &flags[0]);
        client.until_state("a", "up");
    }
    cluster.nodes[0].until_logged("read 1 entries");
    assert_eq!(client.value(&key), None);
}

#[test]
fn a_whole_cluster_that_is_stopped_comes_back_warm() {
    let files = Files::new();
    let (nodes, flags) = stateful_nodes(&files);
    let mut cluster = Cluster::of(nodes, "");
    cluster.client().fill(0..1000, number);
    cluster.router.stop();
    cluster.nodes.iter_mut().for_each(Program::stop);
    cluster.nodes =
        cluster.nodes.iter().zip(&flags).map(|(old, flag)| node_in_place_of(old, flag)).collect();
    cluster.restart_router();
    assert_all_kept(&mut cluster.client(), 1000);
}

fn roll_under_load(nodes: &mut [Program], flags: &[String], routers: &[&Program]) {
    routers[0].client().fill(0..5000, number);
    let load = Load::on(&Vec::from_iter(routers.iter().map(|router| router.address)));
    for (at, node) in nodes.iter_mut().enumerate() {
        node.stop();
        *node = node_in_place_of(node, &flags[at]);
        for router in routers {
            router.client().until_state(NAMES[at], "up");
            router.client().until_synced();
        }
    }
    let findings = load.finish();
    assert_eq!((findings.stale, findings.failed), (vec![], vec![]));
    assert_all_kept(&mut routers[0].client(), 5000);
}

#[test]
fn a_plain_restart_of_each_node_keeps_the_keys() {
    let files = Files::new();
    let (nodes, flags) = stateful_nodes(&files);
    let mut cluster = Cluster::of(nodes, "--timeout 2s");
    roll_under_load(&mut cluster.nodes, &flags, &[&cluster.router]);
}

#[test]
#[ignore = "needs etcd"]
fn it_does_with_two_routers_on_etcd_too() {
    let (files, etcd) = (Files::new(), Etcd::start());
    let (mut nodes, flags) = stateful_nodes(&files);
    let routers = [(); 2]
        .map(|()| etcd.router(&(named(nodes.iter().map(|node| node.address)) + "--timeout 2s")));
    roll_under_load(&mut nodes, &flags, &routers.each_ref());
}
