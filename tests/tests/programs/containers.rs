//! What containers and their hosts do to a process.

use crate::doors::DOORS;
use crate::setup::{
    Cluster, Files, NODE, ROUTER, assert_all_kept, command, node, number, router, server,
    three_nodes,
};
use ringcache_tests::{Program, Signal, eventually, free_address};
use std::fs::{self, File};
use std::io::{BufRead, Write};
use std::process::Command;

/// Runs a shell script that has mounts of its own.
fn with_own_mounts(script: &str) -> Command {
    let mut command = Command::new("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-ec", script]);
    command
}

#[test]
fn the_variables_that_kubernetes_sets_for_a_service_are_ignored() {
    for (program, flags) in [(NODE, "--check"), (ROUTER, "h:1 --check")] {
        let mut command = server(program, flags);
        command.env("RINGCACHE_PORT", "tcp://10.0.0.1:8000");
        command.env("RINGCACHE_REDIS_PORT", "tcp://10.0.0.2:6379");
        let mut checked = Program::spawn(&mut command);
        let (status, line) = checked.exit();
        assert_eq!((status, checked.log().lines().count()), (0, 1), "{line}");
        assert!(line.contains("ignoring RINGCACHE_PORT"), "{line}");
        assert_eq!(Program::spawn(command.env("RINGCACHE_PORT", "eighty")).exit().0, 2);
    }
}

#[test]
fn with_few_files_only_the_surplus_connections_are_refused() {
    let (_nodes, list) = three_nodes();
    let script = format!("ulimit -n 256; exec {ROUTER} {list} --port 0 --threads 2 {DOORS}");
    let router = Program::serve(Command::new("bash").args(["-c", &script]).env_clear());
    router.until_logged("the open-file limit of 256 allows");
    let mut clients = Vec::from_iter((0..400).map(|_| router.redis()));
    clients.iter_mut().for_each(|client| client.0.send_raw("PING\r\n").unwrap());
    clients.retain_mut(|client| match &*client.receive().unwrap().to_string() {
        "+PONG" => true,
        "-ERR max number of clients reached" => false,
        other => panic!("{other}"),
    });
    assert!((128..200).contains(&clients.len()), "{}", clients.len());
    // No link has been opened yet, of either kind.
    let large = "x".repeat(100_000);
    for (n, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.call(&format!("SET {n} {large}; SET {n} v; GET {n}")), "+OK; +OK; \"v\"");
    }
    let (mut silent, mut line) = (router.redis(), String::new());
    silent.0.stream().unwrap().read_line(&mut line).unwrap();
    assert_eq!(line, "-ERR max number of clients reached\r\n");
}

/// Whether the kernel's keepalive timer runs on the sockets of `program` that are connected.
fn keepalives(program: &Program) -> Vec<bool> {
    let files = fs::read_dir(format!("/proc/{}/fd", program.id())).unwrap();
    let open = Vec::from_iter(files.filter_map(|file| fs::read_link(file.ok()?.path()).ok()));
    let table = fs::read_to_string("/proc/net/tcp").unwrap();
    let rows = table.lines().map(|row| Vec::from_iter(row.split_whitespace()));
    let own = rows.filter(|row| open.contains(&format!("socket:[{}]", row[9]).into()));
    own.filter(|row| row[3] == "01").map(|row| row[5].starts_with("02:")).collect()
}

#[test]
fn every_connection_has_tcp_keepalive() {
    let cluster = Cluster::new(1, DOORS);
    let (mut http, mut redis) = (cluster.client(), cluster.router.redis());
    http.set("k", "v");
    redis.call("GET k");
    for (program, least) in [(&cluster.router, 4), (&cluster.nodes[0], 2)] {
        eventually("all have the timer", || {
            let timers = keepalives(program);
            timers.len() >= least && !timers.contains(&false)
        });
    }
}

#[test]
fn a_node_that_waits_for_anothers_state_file_can_be_stopped() {
    let files = Files::new();
    let mut part = File::create(files.path("state.part")).unwrap();
    part.write_all(b"ringcache state\n").and_then(|()| part.lock()).unwrap();
    let mut waiting =
        Program::spawn(&mut server(NODE, &format!("--state-file {}", files.path("state"))));
    waiting.until_logged("waiting for another node");
    waiting.stop();
    assert_eq!(fs::read(files.path("state.part")).unwrap(), b"ringcache state\n");
}

#[test]
#[ignore = "needs user namespaces"]
fn under_a_new_boot_id_a_state_file_is_used_if_a_router_can_vouch_for_it() {
    let files = Files::new();
    let flag = |name: &str| format!("--state-file {}", files.path(name));
    let mut cluster = Cluster::of(vec![node(&flag("routed")), node("")], "");
    let mut alone = node(&flag("alone"));
    cluster.client().fill(0..1000, number);
    alone.client().set("k", "v");
    let boot_id = files.write("boot_id", "another\n");
    for (old, name) in [(&mut cluster.nodes[0], "routed"), (&mut alone, "alone")] {
        old.stop();
        let (ip, port) = (old.address.ip(), old.address.port());
        *old = Program::serve(&mut with_own_mounts(&format!(
            "mount --bind {boot_id} /proc/sys/kernel/random/boot_id
            exec {NODE} --bind {ip} --port {port} {}",
            flag(name)
        )));
    }
    cluster.router.until_logged("node a restarted from its state file");
    assert_all_kept(&mut cluster.client(), 1000);
    alone.until_logged("its age is not known");
    assert_eq!(alone.client().value("k"), None);
}

#[test]
#[ignore = "needs user namespaces"]
fn with_no_inode_left_a_node_serves_and_saves_if_there_is_one_by_the_stop() {
    let files = Files::new();
    let disk = files.path("disk");
    fs::create_dir(&disk).unwrap();
    let node = Program::serve(&mut with_own_mounts(&format!(
        "mount -t tmpfs -o nr_inodes=2 small {disk}; touch {disk}/last
        {NODE} --check --state-file {disk}/state >&2
        {NODE} --port 0 --state-file {disk}/state & trap 'rm {disk}/last; kill $!' TERM
        wait $! || wait $!"
    )));
    node.client().set("k", "some value");
    eventually("both have warned", || node.log().matches("no space or no inodes").count() == 2);
    node.signal(Signal::SIGTERM);
    node.until_logged("wrote 1 entries");
}

#[test]
#[ignore = "needs user namespaces"]
fn a_state_file_that_is_itself_mounted_is_refused_with_what_to_mount() {
    let files = Files::new();
    let (outside, path) = (files.write("outside", ""), files.write("the state", ""));
    for flag in ["--check", "--port 0"] {
        let script =
            format!("mount --bind {outside} '{path}'; exec {NODE} {flag} --state-file '{path}'");
        let (status, line) = Program::spawn(&mut with_own_mounts(&script)).exit();
        assert!(status == 2 && line.contains("mount a directory"), "{line}");
    }
}

#[test]
#[ignore = "needs user namespaces"]
fn the_check_notices_a_socket_in_a_read_only_folder() {
    let files = Files::new();
    let folder = files.path("");
    let script = format!(
        "mount -t tmpfs -o ro none {folder}; exec {ROUTER} h:1 --check --socket {folder}socket"
    );
    let (status, line) = Program::spawn(&mut with_own_mounts(&script)).exit();
    assert!(status == 2 && line.contains("Read-only file system"), "{line}");
}

#[test]
#[ignore = "needs user namespaces"]
fn a_node_warns_if_it_cannot_fit_its_memory_limit() {
    for (capacity, is_warned) in [("431MiB", false), ("432MiB", true)] {
        // The files of both versions of control groups.
        let mut node = Program::spawn(&mut with_own_mounts(&format!(
            "mount -t tmpfs none /sys/fs/cgroup; cd /sys/fs/cgroup; mkdir memory
            echo {} | tee memory.max > memory/memory.limit_in_bytes
            exec {NODE} --check --capacity {capacity}",
            512 << 20
        )));
        let (status, line) = node.exit();
        assert_eq!((status, line.contains("give it 431MiB at most")), (0, is_warned), "{line}");
    }
}

#[test]
fn the_health_check_asks_either_program() {
    let health =
        |address: &str| Program::spawn(&mut command(ROUTER, &format!("health {address}"))).exit();
    let mut cluster = Cluster::new(1, "--keep-running");
    let [router, node_address] =
        [&cluster.router, &cluster.nodes[0]].map(|it| it.address.to_string());
    assert_eq!([health(&router).0, health(&node_address).0], [0, 0]);
    cluster.nodes[0].kill();
    assert_eq!(health(&node_address).0, 1);
    eventually("the router is unhealthy", || health(&router).1.contains("no node is up"));

    let local = node("--bind 127.0.0.1");
    let mut check = command(ROUTER, "health");
    check.env("RINGCACHE_PORT", local.address.port().to_string());
    assert_eq!(Program::spawn(&mut check).exit().0, 0);
}

#[test]
fn a_wait_for_copies_outlasts_the_routers_absence_and_a_node_that_is_down() {
    let ((mut nodes, list), address) = (three_nodes(), free_address());
    let wait = |flags| {
        Program::spawn(&mut command(ROUTER, &format!("wait --synced --router {address} {flags}")))
    };
    let mut waiting = wait("");
    let (status, line) = wait("--wait 300ms").exit();
    assert!(status == 1 && line.contains("connection refused"), "{line}");
    nodes[0].kill();
    let place = format!("--bind {} --port {}", address.ip(), address.port());
    let _router = router(&format!("{list} {place} --copies 2 --startup-timeout 1s"));
    assert_eq!(waiting.exit().0, 0);
}
