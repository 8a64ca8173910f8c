//! Limits on connections, bytes, queues and time.

use crate::setup::{Cluster, ROUTER, named, node, on_node_and_router, server};
use ringcache_tests::{Client, Program, Signal, eventually, in_parallel};
use std::io::Read;
use std::process::Command;

fn stall(server: &Program, count: usize, request: &[u8]) -> Vec<Client> {
    let start = |_| {
        let mut client = server.client();
        client.send_raw(request).unwrap();
        client
    };
    (0..count).map(start).collect()
}

#[test]
fn stalled_readers_and_writers_neither_exhaust_memory_nor_starve_others() {
    on_node_and_router("", |server| {
        let mut client = server.client();
        for (count, size) in [(50, 1 << 20), (200, 8 << 20)] {
            client.set("large", vec![1; size]);
            let upload = format!(
                "POST /cache/k HTTP/1.1\r\nhost: h\r\ncontent-length: {size}\r\n\r\n{}",
                "x".repeat(50_000)
            );
            for request in ["GET /cache/large HTTP/1.1\r\nhost: h\r\n\r\n", &upload] {
                let mut stalled = stall(server, count, request.as_bytes());
                if request.starts_with("GET") {
                    stalled
                        .iter_mut()
                        .for_each(|client| client.stream().unwrap().read_exact(&mut [0]).unwrap());
                } else {
                    eventually("they hold their share", || {
                        client.metric("in_flight_bytes") as usize == (count * size).min(192 << 20)
                    });
                }
                client.set("small", vec![b'x'; 20_000]);
                assert_eq!(client.value("small").unwrap().len(), 20_000);
                assert!(server.resident() < 384 << 20 && client.stat("evictions") == 0);
                drop(stalled);
                eventually("their memory is free", || client.metric("in_flight_bytes") == 0.0);
            }
        }
    });
}

#[test]
fn past_the_bytes_in_flight_large_requests_get_503() {
    on_node_and_router("--max-in-flight 2MiB", |server| {
        let mut client = server.client();
        client.set("large", vec![1; 1 << 20]);
        let _stalled = stall(
            server,
            1,
            b"POST /cache/k HTTP/1.1\r\nhost: h\r\ncontent-length: 1500000\r\n\r\n",
        );
        eventually("it holds its share", || client.metric("in_flight_bytes") == 1_500_000.0);
        client.get("/cache/large").assert_refused(503, "--max-in-flight");
        client.post("/cache/k", vec![1; 1 << 20]).assert_refused(503, "--max-in-flight");
    });
}

#[test]
fn a_client_has_a_bounded_time_to_send_and_to_read() {
    on_node_and_router("--client-timeout 1s --idle-timeout 2s", |server| {
        server.client().set("large", vec![1; 16 << 20]);
        let requests = [
            "GET /cache/k HTT",
            "POST /cache/k HTTP/1.1\r\nhost: h\r\ncontent-length: 9\r\n\r\nhalf",
            "GET /cache/large HTTP/1.1\r\nhost: h\r\n\r\n",
            "",
        ];
        let [mut head, mut body, mut reader, mut silent] =
            requests.map(|request| stall(server, 1, request.as_bytes()).remove(0));
        assert_eq!(head.receive("GET").unwrap().status, 408);
        body.receive("POST").unwrap().assert_refused(408, "--client-timeout");
        assert_eq!(silent.stream().unwrap().read(&mut [0]).unwrap(), 0);
        eventually("the reply is given up", || server.client().metric("in_flight_bytes") == 0.0);
        assert!(reader.receive("GET").is_err());
    });
}

#[test]
fn a_refused_chunked_upload_cannot_hold_its_connection() {
    on_node_and_router("--client-timeout 1s", |server| {
        for path in ["/cache/", "/cache/k", "/health"] {
            let request =
                format!("POST {path} HTTP/1.1\r\nhost: h\r\ntransfer-encoding: chunked\r\n\r\n");
            let mut reply = String::new();
            stall(server, 1, request.as_bytes())[0]
                .stream()
                .unwrap()
                .read_to_string(&mut reply)
                .unwrap();
            assert!(reply.starts_with("HTTP/1.1 4"), "{reply}");
        }
    });
}

#[test]
fn a_client_that_pipelines_and_never_reads_is_stopped_by_its_own_replies() {
    let node = node("");
    let (mut client, requests) =
        (node.client(), "DELETE /cache/k HTTP/1.1\r\nhost: h\r\n\r\n".repeat(1000));
    client
        .stream()
        .unwrap()
        .get_ref()
        .set_write_timeout(Some(std::time::Duration::from_millis(500)))
        .unwrap();
    assert!((0..2000).any(|_| client.send_raw(&requests).is_err()));
    assert!(node.resident() < 32 << 20);
    (0..100_000).for_each(|_| assert_eq!(client.receive("DELETE").unwrap().status, 200));
}

#[test]
fn connections_past_the_limit_get_503() {
    on_node_and_router("--max-connections 20", |server| {
        let mut held = stall(server, 20, b"GET /health HTTP/1.1\r\nhost: h\r\n\r\n");
        held.iter_mut().for_each(|client| assert_eq!(client.receive("GET").unwrap().status, 200));
        server.client().get("/health").assert_refused(503, "--max-connections");
        held[0].set("k", "v");
        drop(held);
        eventually("there is room again", || server.client().get("/health").status == 200);
    });
}

#[test]
fn ops_past_a_links_queue_get_503() {
    let cluster = Cluster::new(1, "--max-queue 5 --threads 1 --timeout 1h");
    cluster.nodes[0].signal(Signal::SIGSTOP);
    let statuses = in_parallel(21, |n| match n {
        0 => {
            let refused = "requests_total{operation=\"set\",result=\"unavailable\"}";
            eventually("most are refused", || cluster.client().metric(refused) >= 10.0);
            cluster.nodes[0].signal(Signal::SIGCONT);
            200
        }
        _ => {
            let response = cluster.client().post(&format!("/cache/{n}"), "v");
            assert!(response.status == 200 || response.text().contains("--max-queue"));
            response.status
        }
    });
    assert_eq!(
        cluster.client().stat("items") as usize,
        statuses[1..].iter().filter(|&&status| status == 200).count()
    );
}

/// The same command, under a shell's `ulimit`.
fn limited(ulimit: &str, command: &Command) -> Program {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", &format!("ulimit {ulimit} && exec \"$0\" \"$@\"")])
        .arg(command.get_program())
        .args(command.get_args());
    Program::serve(shell.envs(command.get_envs().map(|(name, value)| (name, value.unwrap()))))
}

#[test]
fn ten_thousand_idle_connections_are_held_while_serving() {
    // As many as this machine allows, if that is fewer.
    let count = (rlimit::increase_nofile_limit(u64::MAX).unwrap() as usize * 5 / 8).min(10_000);
    let node = node("");
    let router = limited("-S -n 256", &server(ROUTER, &node.address.to_string()));
    let mut idle = Vec::new();
    while idle.len() < count {
        idle.extend(stall(&router, 500, b""));
        eventually("they are accepted", || {
            router.client().metric("connections") > idle.len() as f64
        });
    }
    router.client().set("k", "v");
    idle.iter_mut().for_each(|client| assert_eq!(client.value("k").as_deref(), Some("v")));
}

#[test]
fn running_out_of_files_is_survived_and_ejects_nobody() {
    let nodes = [node(""), node("")];
    let router = Program::serve(&mut server(ROUTER, &named(nodes.iter().map(|node| node.address))));
    for server in [&router, &nodes[0]] {
        // Lowered only now, or it would keep files back.
        rlimit::prlimit(server.id() as i32, rlimit::Resource::NOFILE, Some((64, 64)), None)
            .unwrap();
        let mut client = server.client();
        assert_eq!(client.get("/health").status, 200);
        let flood = stall(server, 100, b"");
        server.until_logged("Too many open files");
        let response = client.post("/cache/k", "v");
        assert!(
            response.status == 200 || response.text().starts_with("overloaded: "),
            "{:?}",
            response.brief()
        );
        drop(flood);
        eventually("it serves again", || server.client().post("/cache/k", "v").status == 200);
    }
    assert_eq!(router.client().metric("ejections_total"), 0.0);
}
