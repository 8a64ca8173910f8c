//! Certificates of all kinds, and SIGHUP.

use crate::setup::{Cluster, Files, NODE, ROUTER, node, router, server};
use ringcache_tests::{Program, Signal, eventually};
use std::process::Command;

fn status(server: &Program, token: &str) -> u16 {
    let header = [("authorization", &*format!("Bearer {token}"))];
    server.client().call("GET", "/cache/k", &header, "").status
}

fn hang_up(program: &Program, answer: &str) {
    let before = program.log().matches(answer).count();
    program.signal(Signal::SIGHUP);
    eventually(answer, || program.log().matches(answer).count() > before);
}

#[test]
fn a_token_changes_on_sighup_with_no_refusal_and_a_bad_file_changes_nothing() {
    let files = Files::new();
    let path = files.write("token", "old");
    let flags = format!("--token-file {path}");
    let cluster = Cluster::of(vec![node(&flags)], &format!("{flags} --node-token-file {path}"));
    let header = [("authorization", "Bearer old")];
    assert_eq!(cluster.client().call("POST", "/cache/k", &header, "v").status, 200);
    let steps = [
        ("old\nnew", "were read again", [200, 200]),
        ("new\nold", "were read again", [200, 200]),
        ("new", "were read again", [401, 200]),
        ("", "the old tokens and certificates stay", [401, 200]),
    ];
    for (tokens, answer, statuses) in steps {
        files.write("token", tokens);
        for program in [&cluster.nodes[0], &cluster.router] {
            hang_up(program, answer);
            assert_eq!(["old", "new"].map(|token| status(program, token)), statuses);
        }
    }
}

#[test]
fn renewed_certificates_are_served_and_trusted_after_sighup() {
    let files = Files::new();
    let (cert, key) = files.certificate("localhost");
    let node = node(&format!("--bind 127.0.0.1 --tls-cert {cert} --tls-key {key}"));
    let flags =
        format!("a=https://localhost:{} --node-ca {cert} --keep-running", node.address.port());
    let first = router(&format!("{flags} --threads 1"));
    files.certificate("localhost");
    hang_up(&node, "were read again");
    // Its worker has yet to open a connection.
    assert_eq!(first.client().states()["a"], "down");
    hang_up(&first, "were read again");
    first.client().set("k", "v");
}

#[test]
fn a_node_is_reached_over_tls_at_an_ipv6_address_and_pem_may_have_a_byte_order_mark() {
    let files = Files::new();
    let (cert, key) = files.certificate("::1");
    for path in [&cert, &key] {
        std::fs::write(path, format!("\u{feff}{}", std::fs::read_to_string(path).unwrap()))
            .unwrap();
    }
    let node = node(&format!("--bind ::1 --tls-cert {cert} --tls-key {key}"));
    router(&format!("https://{} --node-ca {cert}", node.address)).client().set("k", "v");
}

#[test]
#[ignore = "needs openssl"]
fn what_openssl_makes_works_or_the_error_says_what_to_do() {
    let files = Files::new();
    let openssl = |arguments: &str| {
        let mut command = Command::new("openssl");
        let output =
            command.args(arguments.split(' ')).current_dir(files.path("")).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    };
    let make = |name: &str, options: &str| {
        let subject = "-subj /CN=n -addext subjectAltName=IP:127.0.0.1";
        openssl(&format!("req -x509 {subject} -keyout {name}.key -out {name}.crt {options}"));
    };
    let tls = |name: &str| {
        let path = files.path(name);
        format!("--bind 127.0.0.1 --tls-cert {path}.crt --tls-key {path}.key")
    };
    make("plain", "-newkey rsa:2048 -nodes");
    make("other", "-newkey rsa:2048 -nodes");
    let node = node(&tls("plain"));
    let flags = |host: &str, ca: &str| {
        format!(
            "https://{host}:{} --node-ca {} --startup-timeout 0",
            node.address.port(),
            files.path(ca)
        )
    };
    router(&flags("127.0.0.1", "plain.crt")).client().set("k", "v");
    for (flags, advice) in [
        (flags("localhost", "plain.crt"), "subjectAltName"),
        (flags("127.0.0.1", "other.crt"), "self-signed"),
    ] {
        let (status, cause) = Program::spawn(&mut server(ROUTER, &flags)).exit();
        assert!(status == 1 && cause.contains(advice), "{cause}");
    }

    make("locked", "-newkey rsa:2048 -passout pass:secret");
    make("p521", "-newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes");
    openssl("req -new -subj /CN=n -newkey rsa:2048 -nodes -keyout v1.key -out v1.csr");
    openssl("x509 -req -in v1.csr -signkey v1.key -out v1.crt");
    for (name, advice) in [("locked", "decrypt it"), ("p521", "P-256"), ("v1", "version 1")] {
        let (status, cause) = Program::spawn(&mut server(NODE, &tls(name))).exit();
        assert!(status == 2 && cause.contains(advice), "{cause}");
    }
}
