//! Flags, the config file, start-up and exit.

use crate::setup::{Cluster, Files, NODE, ROUTER, command, node, node_at, router, server};
use ringcache_tests::{Client, Mock, Program, Signal, eventually, free_address};
use std::process::Command;

#[track_caller]
fn assert_exits(program: &str, flags: &str, status: i32, cause: &str) {
    let mut program = Program::spawn(&mut server(program, flags));
    let (code, last_line) = program.exit();
    assert!(
        code == status && last_line.contains(cause) && program.stdout().is_empty(),
        "{flags}: {code}, {last_line}"
    );
}

#[test]
fn bad_flags_exit_2_with_the_cause_on_the_last_line() {
    let cases = [
        (NODE, "--capacity lots", "not a size"),
        (NODE, "--capacity 0", "at least 1 byte"),
        (NODE, "--capcity 1M", "found; tip: a similar argument exists: '--capacity'"),
        (NODE, "--port 70000", "--port"),
        (NODE, "--threads 0", "--threads"),
        (NODE, "--bind somewhere", "IP address"),
        (NODE, "--bind 0.0.0.0", "--no-auth"),
        (NODE, "--tls-cert x.pem", "--tls-key"),
        (NODE, "--token-file /no/such/file", "--token-file"),
        (ROUTER, "", "no nodes given"),
        (ROUTER, "localhost", "host:port"),
        (ROUTER, "--port 1 nodes", "come before any flag"),
        (ROUTER, "ringcache.toml", "needs --config"),
        (ROUTER, "a=localhost:1,a=localhost:2", "name a is repeated"),
        (ROUTER, "localhost:1 --timeout 0", "--timeout"),
        (ROUTER, "localhost:1 --replicas 0", "--vnodes"),
        (ROUTER, "localhost:1 --bind ::", "--no-auth"),
        (ROUTER, "--config /no/such/file", "/no/such/file"),
    ];
    cases.into_iter().for_each(|(program, flags, cause)| assert_exits(program, flags, 2, cause));
}

#[test]
fn a_bad_value_from_the_environment_names_its_variable() {
    for (flags, is_named) in [("", true), ("--capacity much", false)] {
        let (code, cause) =
            Program::spawn(server(NODE, flags).env("RINGCACHE_CAPACITY", "lots")).exit();
        assert_eq!((code, cause.ends_with("(from RINGCACHE_CAPACITY)")), (2, is_named), "{cause}");
    }
}

#[test]
fn a_taken_port_exits_1() {
    let taken = node("");
    let flags = format!("--bind={} --port={}", taken.address.ip(), taken.address.port());
    assert_exits(NODE, &flags, 1, &format!("cannot listen on {}", taken.address));
    assert_exits(ROUTER, &format!("{flags} {}", taken.address), 1, "in use");
}

#[test]
fn an_https_address_for_a_plain_node_names_tls() {
    let node = node("--client-timeout 1s");
    assert_exits(
        ROUTER,
        &format!("https://{} --startup-timeout 0 --timeout 30s", node.address),
        1,
        "TLS",
    );
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file() {
    let (node, files) = (node(""), Files::new());
    let config = files.write("c.toml", format!("max_value = 1\nnodes = ['{}']", node.address));
    for (environment, flag, limit) in
        [(None, "", 1), (Some("2"), "", 2), (Some("2"), "--max-value=3", 3)]
    {
        let mut command = server(ROUTER, &format!("--config {config} {flag}"));
        let router =
            Program::serve(command.envs(environment.map(|value| ("RINGCACHE_MAX_VALUE", value))));
        router.client().post("/cache/k", "four").assert_refused(413, &format!("is {limit} bytes"));
    }
}

#[test]
fn every_flag_has_an_environment_variable_and_a_line_in_the_manual() {
    let manual = include_str!("../../../docs/flags.md");
    for (program, arguments) in
        [(NODE, "--help"), (ROUTER, "--help"), (ROUTER, "drain --help"), (ROUTER, "wait --help")]
    {
        let help = String::from_utf8(command(program, arguments).output().unwrap().stdout).unwrap();
        let flags: Vec<_> = help
            .lines()
            .filter_map(|line| line.trim().strip_prefix("--")?.split([' ', '[']).next())
            .collect();
        assert!(flags.len() > 3 && (help.contains("Examples:") || arguments != "--help"));
        for flag in flags {
            assert!(
                help.contains(&format!("RINGCACHE_{}", flag.to_uppercase().replace('-', "_"))),
                "{flag}"
            );
            assert!(manual.contains(&format!("`--{flag}")), "--{flag} is not in docs/flags.md");
        }
    }
}

#[test]
fn check_validates_a_config_and_names_the_file_line_and_nearest_setting() {
    let example = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/ringcache.toml");
    let mut check = Program::spawn(command(ROUTER, "--check --config").arg(example));
    assert_eq!(
        (check.exit().0, &*check.stdout()),
        (0, "config ok: 3 nodes, 2 groups besides default\n")
    );
    let files = Files::new();
    let config =
        files.write("c.toml", "nodes = ['localhost:1']\r\n[groups.g]\r\nnegativ_ttl = 5\r\n");
    assert_exits(
        ROUTER,
        &format!("--check --config {config}"),
        2,
        "c.toml:3: negativ_ttl: unknown setting; the nearest is negative_ttl",
    );
}

#[test]
fn the_router_logs_each_node_at_start_and_takes_only_real_ones() {
    let (real, impostor, absent) = (node(""), Mock::new(|_| (200, "")), free_address());
    let nodes = format!(
        "real={} impostor={},absent={absent} --startup-timeout 100ms",
        real.address, impostor.address
    );
    let started = router(&nodes);
    started.until_logged(&format!("node real at {} answered", real.address));
    started.until_logged("did not answer: it is not a ringcache node");
    started.until_logged(&format!("node absent at {absent} did not answer"));
    assert_eq!(Vec::from_iter(started.client().states().into_values()), ["down", "down", "up"]);

    assert_exits(ROUTER, &format!("{nodes} --require-all"), 1, "--require-all");
    assert_exits(
        ROUTER,
        &format!("{} --startup-timeout 0", started.address),
        1,
        "not a ringcache node",
    );
    let twin = ringcache_tests::Relay::to(real.address);
    assert_exits(
        ROUTER,
        &format!("x={} y={}", real.address, twin.address),
        2,
        "x and y are the same node",
    );
}

#[test]
fn the_router_waits_for_a_node_that_is_still_starting() {
    let address = free_address();
    let router = Program::spawn(&mut server(
        ROUTER,
        &format!("{address} --require-all --startup-timeout 1m"),
    ));
    let _node = node_at(address);
    eventually("it listens", || router.stdout().starts_with("listening on "));
}

#[test]
fn a_signal_lets_requests_in_flight_finish_and_exits_0() {
    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut cluster = Cluster::new(1, "");
        for program in [&mut cluster.router, &mut cluster.nodes[0]] {
            let (mut idle, mut busy) = (program.client(), program.client());
            idle.set("idle", "v");
            busy.send_raw("POST /cache/k HTTP/1.1\r\nhost: h\r\nexpect: 100-continue\r\ncontent-length: 2\r\n\r\n").unwrap();
            assert_eq!(busy.receive("POST").unwrap().status, 100);
            program.signal(signal);
            program.until_logged("stopping on");
            busy.send_raw("ok").unwrap();
            assert_eq!(busy.receive("POST").unwrap().status, 200);
            assert_eq!(program.exit().0, 0);
        }
    }
}

#[test]
fn requests_are_not_logged() {
    let cluster = Cluster::new(1, "");
    cluster.router.until_logged("router started");
    let before = cluster.router.log() + &cluster.nodes[0].log();
    let mut client = cluster.client();
    client.set("k", "v");
    client.get("/cache/%zz");
    client.send_raw("garbage\r\n\r\n").unwrap();
    assert_eq!(client.receive("GET").unwrap().status, 400);
    assert_eq!(cluster.router.log() + &cluster.nodes[0].log(), before);
}

fn run_sh(files: &Files, flags: &str) -> Program {
    for (program, name) in [(NODE, "ringcache-node"), (ROUTER, "ringcache-router")] {
        let _ = std::os::unix::fs::symlink(program, files.path(name));
    }
    let mut command = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../run.sh"));
    Program::spawn(command.args(flags.split(' ')).env("RINGCACHE_BIN", files.path("")))
}

#[test]
fn run_sh_starts_a_cluster_and_stops_all_of_it() {
    let files = Files::new();
    let mut script = run_sh(&files, "--port 0 --nodes=2 --capacity 1MiB");
    eventually("it is ready", || script.stdout().contains("curl -X DELETE"));
    let stdout = script.stdout();
    let address = stdout
        .lines()
        .find_map(|line| line.strip_prefix("router")?.split_whitespace().next())
        .unwrap();
    let capacity = Client::new(address.parse().unwrap()).stat("capacity_bytes");
    script.signal(Signal::SIGTERM);
    // The children share its standard error, so this also waits for them.
    assert_eq!(
        (script.exit().0, capacity, script.log().matches("stopping on").count()),
        (0, 2 << 20, 3)
    );
}

#[test]
fn run_sh_is_not_ready_unless_the_router_listens() {
    let files = Files::new();
    let (status, last_line) = run_sh(&files, "--port 0 -- --copis 2").exit();
    assert!(status == 2 && last_line.ends_with("see the error above"), "{last_line}");
    let mut script = run_sh(&files, "--port 0 -- --check");
    assert_eq!(script.exit().0, 0);
    assert_eq!(script.stdout(), "config ok: 3 nodes, 0 groups besides default\n");
}

#[test]
fn run_sh_explains_a_taken_port() {
    let (files, taken) = (Files::new(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let mut script = run_sh(&files, &format!("--port {}", taken.local_addr().unwrap().port() - 1));
    let (status, last_line) = script.exit();
    assert!(
        status == 1 && last_line.contains("--port") && script.log().contains("in use"),
        "{last_line}"
    );
}
