//! Unix sockets.

use crate::setup::{Cluster, Files, ROUTER, node, server};
use ringcache_tests::{DEADLINE, Program};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;

fn connect(path: &str) -> UnixStream {
    let stream = UnixStream::connect(path).unwrap();
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    stream
}

/// Sends a request after which the server closes, and returns the reply.
fn ask(path: &str, request: &str) -> String {
    let (mut stream, mut reply) = (connect(path), String::new());
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

fn mode(path: &str) -> u32 {
    std::fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn each_protocol_has_its_socket_with_tokens_and_without_tls() {
    let files = Files::new();
    let [http, redis, memcached] = ["h", "r", "m"].map(|name| files.path(name));
    let (cert, key) = files.certificate("localhost");
    let mut cluster = Cluster::new(
        1,
        &format!(
            "--socket {http} --redis-socket {redis} --memcached-socket {memcached} --token-file {} \
            --tls-cert {cert} --tls-key {key}",
            files.write("token", "secret")
        ),
    );
    assert!(cluster.router.stdout().contains(&format!("\nredis at {redis}\n")));
    assert_eq!([&http, &redis, &memcached].map(|path| mode(path)), [0o600; 3]);
    assert!(ask(&redis, "GET k\r\nQUIT\r\n").starts_with("-NOAUTH"));
    assert_eq!(ask(&redis, "AUTH secret\r\nSET k v\r\nSELECT 1\r\nQUIT\r\n"), "+OK\r\n".repeat(4));
    assert_eq!(
        ask(&memcached, "set auth 0 0 8\r\nu secret\r\nget k\r\nquit\r\n"),
        "STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"
    );
    let get =
        |header| format!("GET /cache/k HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{header}\r\n");
    assert!(ask(&http, &get("")).starts_with("HTTP/1.1 401"));
    assert!(ask(&http, &get("authorization: Bearer secret\r\n")).ends_with("\r\n\r\nv"));
    cluster.router.stop();
    assert_eq!([&http, &redis, &memcached].map(|path| Path::new(path).exists()), [false; 3]);
}

#[test]
fn a_socket_of_a_dead_router_is_replaced_and_anything_else_is_left_alone() {
    let (files, other_node) = (Files::new(), node(""));
    let (socket, file) = (files.path("socket"), files.write("file", "precious"));
    let mut cluster = Cluster::new(1, &format!("--redis-socket {socket}"));
    for (path, status, cause) in
        [(&socket, 1, "the socket is in use"), (&file, 2, "a file that is no socket")]
    {
        let flags = format!("{} --redis-socket {path}", other_node.address);
        let (code, line) = Program::spawn(&mut server(ROUTER, &flags)).exit();
        assert!(
            code == status && line.contains(cause) && line.contains("--redis-socket"),
            "{line}"
        );
    }
    assert_eq!(std::fs::read_to_string(file).unwrap(), "precious");
    assert_eq!(ask(&socket, "QUIT\r\n"), "+OK\r\n");
    cluster.restart_router();
    assert_eq!(ask(&socket, "QUIT\r\n"), "+OK\r\n");
}

#[test]
fn a_path_that_can_never_work_is_a_bad_config_at_the_start_and_for_the_check() {
    let files = Files::new();
    let (file, twice) = (files.write("file", ""), files.path("twice"));
    let mut cases =
        vec![(format!("--socket {twice} --redis-socket {twice}"), "--socket", "same path")];
    for flag in ["--socket", "--redis-socket", "--memcached-socket"] {
        for (path, cause) in [
            (&files.path("none/socket"), "none: No such file or directory"),
            (&file, "a file that is no socket"),
            (&format!("{file}/socket"), "folder"),
            (&files.path(&"x".repeat(120)), "shorter"),
        ] {
            cases.push((format!("{flag} {path}"), flag, cause));
        }
    }
    let node = node("");
    for (flags, flag, cause) in cases {
        for check in ["--check", ""] {
            let flags = format!("{} {flags} {check}", node.address);
            let (code, line) = Program::spawn(&mut server(ROUTER, &flags)).exit();
            assert!(code == 2 && line.contains(flag) && line.contains(cause), "{flags}: {line}");
        }
    }
}

#[test]
fn the_check_before_a_reload_passes_and_leaves_the_sockets_alone() {
    let files = Files::new();
    let path = files.path("socket");
    let cluster = Cluster::new(1, &format!("--redis-socket {path}"));
    let flags = format!("{} --check --redis-socket {path} --socket new", cluster.nodes[0].address);
    assert_eq!(Program::spawn(server(ROUTER, &flags).current_dir(files.path(""))).exit().0, 0);
    assert_eq!(ask(&path, "QUIT\r\n"), "+OK\r\n");
    assert!(!Path::new(&files.path("new")).exists());
}

#[test]
fn the_example_configs_put_their_socket_in_the_folder_that_the_systemd_unit_makes() {
    let unit = include_str!("../../../deploy/systemd/ringcache-router.service");
    let setting = |name: &str| unit.lines().find_map(|line| line.strip_prefix(name));
    let folder = setting("RuntimeDirectory=").unwrap();
    // A preserved folder is private to the unit.
    assert_eq!(setting("RuntimeDirectoryPreserve="), None);
    assert_eq!(setting("RuntimeDirectoryMode="), Some("0755"));
    for config in [
        include_str!("../../../deploy/ringcache.toml"),
        include_str!("../../../deploy/debian/etc/ringcache.toml"),
    ] {
        assert!(config.contains(&format!("redis_socket = \"/run/{folder}/")));
    }
}

#[test]
fn the_mode_is_octal_however_the_config_writes_it() {
    for written in ["660", "'0660'", "0o660"] {
        let files = Files::new();
        let config = files.write("c.toml", format!("socket = 'here'\nsocket_mode = {written}"));
        let _cluster = Cluster::new(1, &format!("--config {config}"));
        assert_eq!(mode(&files.path("here")), 0o660, "{written}");
    }
    for bad in ["668", "1777", "rw", "6"] {
        let flags = format!("127.0.0.1:1 --check --socket-mode {bad}");
        let mut router = Program::spawn(&mut server(ROUTER, &flags));
        assert!(router.exit().0 == 2 && router.log().contains("three octal digits"), "{bad}");
    }
}

#[test]
fn the_limit_on_connections_holds() {
    let files = Files::new();
    let path = files.path("socket");
    let _cluster = Cluster::new(1, &format!("--redis-socket {path} --max-connections 1"));
    let mut first = connect(&path);
    first.write_all(b"PING\r\n").unwrap();
    first.read_exact(&mut [0; 7]).unwrap();
    assert_eq!(ask(&path, ""), "-ERR max number of clients reached\r\n");
}

#[test]
fn a_router_that_stops_leaves_the_socket_of_its_successor() {
    let files = Files::new();
    let path = files.path("socket");
    let mut cluster = Cluster::new(1, &format!("--redis-socket {path}"));
    std::fs::remove_file(&path).unwrap();
    let _successor = cluster.second_router();
    cluster.router.stop();
    assert_eq!(ask(&path, "QUIT\r\n"), "+OK\r\n");
}
