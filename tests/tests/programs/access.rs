//! Tokens, TLS, and pages from other sites.

use crate::setup::{Cluster, Files, ROUTER, node, on_node_and_router, router, server};
use base64::prelude::{BASE64_STANDARD, Engine};
use ringcache_tests::Program;
use std::process::Command;

fn status(server: &Program, method: &str, path: &str, token: &str) -> u16 {
    server.client().call(method, path, &[("authorization", &format!("Bearer {token}"))], "").status
}

#[test]
fn each_token_opens_only_its_own_routes() {
    let files = Files::new();
    let [clients, admins, nodes] =
        [("c", "client-secret\n"), ("a", "admin-secret\r\n"), ("n", "\u{feff}node-secret")]
            .map(|(name, token)| files.write(name, token));
    let flags = format!("--token-file {clients} --node-token-file {nodes}");
    let mut cluster = Cluster::of(
        vec![node(&format!("--token-file {nodes}"))],
        &format!("{flags} --admin-token-file {admins}"),
    );
    let routes = [
        (&cluster.router, "POST", "/cache/k", "client-secret"),
        (&cluster.router, "GET", "/groups/default/k", "client-secret"),
        (&cluster.router, "GET", "/stats", "client-secret"),
        (&cluster.router, "GET", "/metrics", "client-secret"),
        (&cluster.router, "GET", "/admin/nodes", "admin-secret"),
        (&cluster.router, "GET", "/admin/status", "admin-secret"),
        (&cluster.nodes[0], "GET", "/cache/k", "node-secret"),
        (&cluster.nodes[0], "GET", "/metrics", "node-secret"),
        (&cluster.nodes[0], "POST", "/link/v1/control", "node-secret"),
    ];
    for (server, method, path, right) in routes {
        for token in
            ["client-secret", "admin-secret", "node-secret", "client-secre", "client-secrets", ""]
        {
            assert_eq!(
                status(server, method, path, token),
                if token == right { 200 } else { 401 },
                "{path} with {token}"
            );
        }
        assert_eq!(server.client().get("/health").status, 200);
        assert!(!server.log().contains("secret"));
    }
    let refused = cluster.client().post("/batch", "{}");
    refused.assert_refused(401, "the one in --token-file");
    cluster.client().get("/admin/nodes").assert_refused(401, "the one in --admin-token-file");
    assert_eq!(refused.header("www-authenticate"), "Bearer");

    cluster.router.kill();
    let address = cluster.nodes[0].address;
    let without_admin_token = router(&format!("{address} {flags}"));
    assert_eq!(
        ["client-secret", ""].map(|token| status(
            &without_admin_token,
            "GET",
            "/admin/nodes",
            token
        )),
        [200, 401]
    );
    let (code, cause) =
        Program::spawn(&mut server(ROUTER, &format!("{address} --startup-timeout 0"))).exit();
    assert!(code == 1 && cause.contains("401: it needs its token in --node-token-file"), "{cause}");
}

#[test]
fn a_token_is_also_the_password_of_any_user_but_not_for_another_sites_page() {
    let files = Files::new();
    let token = files.write("token", "top:secret");
    let cluster = Cluster::of(
        vec![node(&format!("--token-file {token}"))],
        &format!("--token-file {token} --node-token-file {token}"),
    );
    let basic = |pair: &str| format!("basic {}", BASE64_STANDARD.encode(pair));
    for server in [&cluster.router, &cluster.nodes[0]] {
        let put = |headers: &[(&str, &str)]| server.client().call("PUT", "/cache/k", headers, "v");
        for (header, status) in [
            (basic("anyone:top:secret"), 200),
            (basic(":top:secret"), 200),
            (basic("top:secret"), 401),
            (basic("anyone:wrong"), 401),
            (basic("no colon"), 401),
            ("Basic top:secret".into(), 401),
        ] {
            assert_eq!(put(&[("authorization", &header)]).status, status, "{header}");
        }
        put(&[("authorization", &basic("u:top:secret")), ("origin", "http://example.com")])
            .assert_refused(403, "another site");
    }
    for (header, is_asked) in [("", true), ("x-requested-with: fetch\r\n", false)] {
        let mut client = cluster.client();
        let request =
            format!("GET /stats HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{header}\r\n");
        client.send_raw(request).unwrap();
        assert_eq!(client.rest().contains("www-authenticate: Basic realm="), is_asked);
    }
}

#[test]
fn tls_covers_clients_and_links() {
    let files = Files::new();
    let ((cert, key), (other, _)) = (files.certificate("localhost"), files.certificate("other"));
    let tls = format!("--bind 127.0.0.1 --tls-cert {cert} --tls-key {key}");
    let node = node(&tls);
    let link = format!("https://localhost:{} --startup-timeout 0", node.address.port());
    let router = router(&format!("{link} --node-ca {cert} {tls}"));
    let curl = |arguments: &[&str]| {
        let url = format!("https://localhost:{}/cache/k", router.address.port());
        Command::new("curl")
            .args(["-sS", "--noproxy", "*", "--max-time", "60", "--cacert", &cert, &url])
            .args(arguments)
            .output()
            .unwrap()
            .stdout
    };
    let value = "630".repeat(1 << 20);
    curl(&["--data-binary", &format!("@{}", files.write("value", &value))]);
    assert!(curl(&[]) == value.as_bytes());
    assert!(router.client().try_call("GET", "/health", &[], b"").is_err());

    let (code, cause) =
        Program::spawn(&mut server(ROUTER, &format!("{link} --node-ca {other}"))).exit();
    assert!(code == 1 && cause.contains("certificate"), "{cause}");
}

#[test]
fn a_page_from_another_site_cannot_write_to_an_unguarded_server() {
    on_node_and_router("", |server| {
        let (mut client, own) = (server.client(), format!("http://{}", server.address));
        let foreign: [&[(&str, &str)]; 5] = [
            &[("origin", "https://site.example")],
            &[("origin", "null")],
            &[("origin", "http://localhost:3000")],
            &[("sec-fetch-site", "cross-site")],
            // The site has pointed its own name at this address.
            &[("origin", "http://site.example:8000"), ("host", "site.example:8000")],
        ];
        for headers in foreign {
            for (method, path) in [
                ("POST", "/cache/k"),
                ("DELETE", "/cache/k"),
                ("POST", "/batch"),
                ("POST", "/admin/nodes"),
                ("POST", "/link/v1/control"),
            ] {
                client.call(method, path, headers, "").assert_refused(403, "another site");
            }
        }
        assert_eq!(client.value("k"), None);
        assert_eq!(client.call("POST", "/cache/k", &[("origin", &own)], "v").status, 200);
    });
}
