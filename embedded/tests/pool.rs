//! Peers that talk over HTTP, in Rust and in Go.

#[allow(dead_code, reason = "its main is not called")]
#[path = "../examples/scores.rs"]
mod scores;

use actix_web::{App, HttpServer};
use futures_util::future::join_all;
use ringcache::{Bytes, Error, Group, HttpPool, Placement, PoolBuilder, Registry};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

struct Member {
    url: String,
    pool: HttpPool,
    group: Group,
}

fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

/// A peer whose values say who loaded them.
fn member(configure: impl Fn(PoolBuilder) -> PoolBuilder) -> Member {
    let (listener, url) = listen();
    let (pool, registry, own) =
        (configure(HttpPool::builder(&url)).build().unwrap(), Registry::new(), url.clone());
    let loader = move |key: String| {
        std::future::ready(match key.as_str() {
            "absent" => Err(Error::NotFound),
            "broken" => Err(Error::failed("the table is locked")),
            "empty" => Ok(Bytes::new()),
            _ => Ok(format!("{own} {key}").into()),
        })
    };
    let group = registry.add(Group::builder("scores", loader).peers(pool.clone()).build()).unwrap();
    let served = pool.clone();
    let server = HttpServer::new(move || App::new().service(served.service(registry.clone())));
    tokio::spawn(server.workers(1).disable_signals().listen(listener).unwrap().run());
    Member { url, pool, group }
}

/// Two peers, of which the second owns every key.
fn pair() -> [Member; 2] {
    let members = [(); 2].map(|()| member(|pool| pool));
    members[0].pool.set_peers([&members[1].url]).unwrap();
    members
}

async fn http_get(url: &str, path: &str) -> (u16, Vec<u8>) {
    let mut stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let read = move || {
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        let body = reply.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4;
        (str::from_utf8(&reply[9..12]).unwrap().parse().unwrap(), reply.split_off(body))
    };
    tokio::task::spawn_blocking(read).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_reads_on_all_peers_make_one_load_on_the_owner() {
    let members = [(); 3].map(|()| member(|pool| pool));
    members.iter().for_each(|member| {
        member.pool.set_peers(members.iter().map(|member| &member.url)).unwrap()
    });
    let keys = ["a b", "a+b", "a/b", "..", "a%2Fb", "line\nfeed", "é?#", "Tom", "Jack", "Sam"];
    for key in keys {
        let read = |member: &Member| {
            let group = member.group.clone();
            tokio::spawn(async move { group.get(key).await.unwrap() })
        };
        for value in join_all(members.iter().cycle().take(30).map(read)).await {
            assert_eq!(value.unwrap(), format!("{} {key}", members[0].pool.owner(key).unwrap()));
        }
    }
    assert_eq!(
        members.iter().map(|member| member.group.stats().loads).sum::<u64>(),
        keys.len() as u64
    );
}

#[tokio::test]
async fn the_owners_not_found_or_failure_is_final() {
    let [asker, owner] = pair();
    assert!(matches!(asker.group.get("absent").await, Err(Error::NotFound)));
    let failure = asker.group.get("broken").await.unwrap_err();
    assert_eq!(failure.to_string(), "the load failed: on its owner: the table is locked");
    assert_eq!(asker.group.get("empty").await.unwrap(), "");
    assert_eq!((asker.group.stats().loads, owner.group.stats().loads), (0, 3));
}

#[tokio::test]
async fn peers_that_each_take_the_other_for_the_owner_still_answer() {
    let [a, b] = pair();
    b.pool.set_peers([&a.url]).unwrap();
    let (from_a, from_b) = tokio::join!(a.group.get("k"), b.group.get("k"));
    assert!(from_a.unwrap().ends_with(b" k") && from_b.unwrap().ends_with(b" k"));
    assert_eq!((a.group.stats().peer_errors, b.group.stats().peer_errors), (0, 0));
}

#[tokio::test]
async fn a_silent_peer_or_one_without_the_route_is_passed_over() {
    let asker = member(|pool| pool.timeout(Duration::from_millis(200)));
    let (silent, stranger) = (listen(), member(|pool| pool.base_path("/elsewhere")));
    for (url, key) in [(&silent.1, "a"), (&stranger.url, "b")] {
        asker.pool.set_peers([url]).unwrap();
        assert_eq!(asker.group.get(key).await.unwrap(), format!("{} {key}", asker.url));
    }
    assert_eq!(asker.group.stats().peer_errors, 2);
    assert!(asker.pool.set_peers(["10.0.0.1:80"]).is_err());
    assert_eq!(asker.pool.owner("k"), Some(stranger.url));
}

#[tokio::test]
async fn the_route_speaks_geecaches_protocol() {
    let Member { url, .. } = member(|pool| pool);
    let value = format!("{url} a b+c");
    let message = [&[0x0a, value.len() as u8], value.as_bytes()].concat();
    assert_eq!(http_get(&url, "/_geecache/scores/a+b%2Bc").await, (200, message));
    assert_eq!(http_get(&url, "/_geecache/other/k").await, (404, b"no such group: other".into()));
    assert_eq!(http_get(&url, "/_geecache/scores/absent").await, (404, b"not found".into()));
    for bad in ["/_geecache/scores", "/_geecache/scores/", "/_geecache/scores/%zz"] {
        assert_eq!(http_get(&url, bad).await.0, 400, "{bad}");
    }
}

#[test]
fn the_hash_and_the_points_can_be_set() {
    // A point is at ten times its index plus the peer's port, and a key at its own number.
    let digits = |text: &[u8]| {
        text.iter()
            .filter(|byte| byte.is_ascii_digit())
            .fold(0, |n, d| n * 10 + u32::from(d - b'0'))
    };
    let pool = HttpPool::builder("http://h:2")
        .placement(Placement::default().hash(digits).points(2))
        .build()
        .unwrap();
    pool.set_peers(["http://h:2", "http://h:6"]).unwrap();
    let ports = ["2", "3", "11", "13", "17"].map(|key| pool.owner(key).unwrap().pop().unwrap());
    assert_eq!(ports, ['2', '6', '2', '6', '2']);
}

#[tokio::test]
async fn three_simultaneous_requests_to_the_example_cause_one_load() {
    let (url, groups) = scores::start(0).unwrap();
    let replies = join_all((0..3).map(|_| http_get(&url, "/api?key=Tom"))).await;
    assert_eq!(replies, vec![(200, b"630".to_vec()); 3]);
    assert_eq!(groups.iter().map(|group| group.stats().loads).sum::<u64>(), 1);
    assert_eq!(http_get(&url, "/api?key=Bob").await.0, 404);
}

struct Killed(Child);

impl Drop for Killed {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::test]
#[ignore = "needs Go and groupcache (Debian: golang-go, golang-github-golang-groupcache-dev)"]
async fn go_and_rust_peers_agree_on_owners_and_read_each_others_values() {
    let directory = tempfile::tempdir().unwrap();
    let program = directory.path().join("peer");
    let mut build = Command::new("go");
    build
        .envs([("GO111MODULE", "off"), ("GOPATH", "/usr/share/gocode")])
        .env("GOCACHE", directory.path().join("cache"));
    assert!(
        build
            .args(["build", "-o"])
            .arg(&program)
            .arg("tests/go/peer.go")
            .status()
            .unwrap()
            .success()
    );

    let rust = [(); 2]
        .map(|()| member(|pool| pool.placement(Placement::geecache()).base_path("/_groupcache/")));
    let mut go = Killed(
        Command::new(program)
            .args([&rust[0].url, &rust[1].url])
            .stdout(Stdio::piped())
            .spawn()
            .unwrap(),
    );
    let go_url = BufReader::new(go.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    rust.iter()
        .for_each(|member| member.pool.set_peers([&go_url, &rust[0].url, &rust[1].url]).unwrap());

    let mut owned_by_go = 0;
    for n in 0..300 {
        let (key, query) = (format!("key {n}+/é"), format!("/api?key=key+{n}%2B%2F%C3%A9"));
        let owner = rust[0].pool.owner(&key).unwrap();
        owned_by_go += u64::from(owner == go_url);
        let expected = format!("{owner} {key}");
        assert_eq!(http_get(&go_url, &query).await, (200, expected.clone().into()));
        assert_eq!(rust[n % 2].group.get(&key).await.unwrap(), expected);
    }
    assert!((1..300).contains(&owned_by_go));
    assert_eq!(rust[0].group.stats().loads + rust[1].group.stats().loads, 300 - owned_by_go);
}
