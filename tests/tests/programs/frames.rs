//! The framed link. The other tests run over it too, with tokens, TLS, cuts and large values.

use crate::setup::{Files, assert_all_kept, node, number, router};
use ringcache_tests::{Client, Mock, Program};
use std::io::Read;
use std::sync::{Mutex, Once};

/// Asks for the upgrade, and returns the status.
fn upgrade(client: &mut Client, authorization: &str) -> u16 {
    let head = "GET /link/frames/v1 HTTP/1.1\r\nhost: h\r\nconnection: upgrade\r\nupgrade: ringcache-link\r\n";
    client.send_raw(format!("{head}{authorization}\r\n")).unwrap();
    client.receive("GET").unwrap().status
}

/// Sends a batch, and returns the kind and the bytes of the answer.
fn exchange(client: &mut Client, batch: &[u8]) -> (u8, String) {
    client.send_raw([&[0][..], &(batch.len() as u32).to_be_bytes(), batch].concat()).unwrap();
    let (stream, mut header) = (client.stream().unwrap(), [0; 5]);
    stream.read_exact(&mut header).unwrap();
    let [kind, length @ ..] = header;
    let mut answer = vec![0; u32::from_be_bytes(length) as usize];
    stream.read_exact(&mut answer).unwrap();
    (kind, String::from_utf8_lossy(&answer).into())
}

fn falls_back(router: &Program) -> usize {
    router.log().matches("go by /link/v1/").count()
}

#[test]
fn version_1_needs_the_token_and_bounds_its_frames() {
    let files = Files::new();
    let node = node(&format!(
        "--max-value 1KiB --token-file {}",
        files.write("t", "token-of-sixteen-bytes")
    ));
    assert_eq!(upgrade(&mut node.client(), ""), 401);
    let mut link = node.client();
    assert_eq!(upgrade(&mut link, "authorization: Bearer token-of-sixteen-bytes\r\n"), 101);
    let (too_large, malformed) =
        (exchange(&mut link, &vec![0; 2 << 20]), exchange(&mut link, &[0xff]));
    assert!(too_large.0 == 2 && too_large.1.contains("--max-value") && malformed.0 == 3);
    // An empty batch names no boot id, so the reply has only field 4, `is_from_another_process`.
    assert_eq!(exchange(&mut link, &[]), (0, "\x20\x01".into()));
    link.send_raw([9; 5]).unwrap();
    assert_eq!(link.rest(), "");
}

#[test]
fn a_router_falls_back_behind_a_proxy_that_refuses_the_upgrade_and_says_so_once() {
    let (behind, direct) = (node(""), node(""));
    let address = behind.address;
    let proxy = Mock::new(move |request| match request.target.starts_with("/link/v1/") {
        true => (200, Client::new(address).post(&request.target, request.body).body),
        false => (403, Vec::new()),
    });
    let routers =
        [proxy.address, direct.address].map(|node| router(&format!("{node} --timeout 5s")));
    for router in &routers {
        // Each connection lands on another thread, with links of its own.
        router.client().fill(0..3000, number);
        assert_all_kept(&mut router.client(), 3000);
    }
    routers[0].until_logged("go by /link/v1/");
    assert_eq!(routers.each_ref().map(falls_back), [1, 0]);
}

#[test]
fn an_increment_that_a_proxy_repeats_to_a_restarted_node_does_not_count_twice() {
    let files = Files::new();
    let flag = format!("--state-file {}", files.path("state"));
    let behind = Mutex::new(node(&flag));
    let first_increment = Once::new();
    let proxy = Mock::new(move |request| {
        if !request.target.starts_with("/link/v1/") {
            return (403, Vec::new());
        }
        let mut behind = behind.lock().unwrap();
        if String::from_utf8_lossy(&request.body).contains("counter") {
            // The proxy loses the first reply as the node stops, and sends the request again.
            first_increment.call_once(|| {
                behind.client().post(&request.target, &request.body);
                behind.stop();
                *behind = node(&flag);
            });
        }
        (200, behind.client().post(&request.target, request.body).body)
    });
    let router = router(&format!("{} --timeout 30s --redis-port 0", proxy.address));
    let reply = router.redis().call("INCR counter");
    assert!(reply.contains("may or may not have happened"), "{reply}");
    assert_eq!(router.client().value("counter").as_deref(), Some("1"));
}
