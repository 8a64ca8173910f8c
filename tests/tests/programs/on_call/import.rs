//! `ringcache-router import`. Where no real Redis is needed, another ringcache stands in for it.

use crate::doors::{DOORS, assert_has, cluster, real_redis, real_redis_at};
use crate::setup::{Cluster, Files, ROUTER, assert_all_kept, command, node, number, subcommand};
use ringcache_tests::{Program, Redis, Relay, eventually, free_address};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};

/// Runs an import that must end well, and returns what it printed.
#[track_caller]
fn import(cluster: &Cluster, arguments: &str) -> String {
    let (status, program) = subcommand(&cluster.router, &format!("import {arguments}"));
    assert_eq!(status, 0, "{}", program.log());
    program.stdout()
}

/// Runs one that must fail, and returns its exit status and its last line.
fn failed_import(cluster: &Cluster, arguments: &str) -> (i32, String) {
    subcommand(&cluster.router, &format!("import {arguments}")).1.exit()
}

#[track_caller]
fn assert_every_kind_is_copied(source: SocketAddr) {
    let (cluster, mut old) = (cluster("--max-value 100KiB --copies 2"), Redis::new(source));
    let mut new = cluster.router.redis();
    let many = String::from_iter((0..3000).map(|n| format!(" {n} m{n}")));
    old.call(
        "SELECT 2; SET plain v; SET timed v EX 1000; SET empty ; SET a\r\n\0b \0\r\n; SET here old",
    );
    old.call(
        "HSET hash f 1 g 2; EXPIRE hash 2000; SADD set 1 2 3; ZADD scores -inf a 0.1 b 1e300 c",
    );
    old.call(&format!(
        "HSET large-hash{many}; SADD large-set{many}; ZADD large-scores{many}; SADD kept a"
    ));
    old.call(&format!("SET too-large {0}; HSET too-large-hash f {0}", "x".repeat(200_000)));
    new.call("SELECT 2; SET here new; SADD kept b");

    let printed = import(&cluster, &format!("redis://{source}/2"));
    assert_has(&printed, "group db2: 10 copied, 2 already here, 2 could not be taken\n");
    assert_has(
        &printed,
        "2 since the value is over 100KiB, the router's --max-value, such as \"too-large",
    );
    let reads = "MGET plain timed empty a\r\n\0b; HMGET hash f g; SMISMEMBER set 1 3 4; TTL plain; \
        ZRANGE scores 0 -1 WITHSCORES; HLEN large-hash; HGET large-hash 2999; SCARD large-set; \
        ZRANGE large-scores 0 -1 WITHSCORES; TYPE set";
    assert_eq!(new.call(reads), old.call(reads));
    assert_eq!(new.call("GET here; SMEMBERS kept; EXISTS too-large"), r#""new"; *["b"]; :0"#);
    for key in ["timed", "hash"] {
        let [copy, original] = [&mut new, &mut old]
            .map(|it| it.call(&format!("TTL {key}"))[1..].parse::<i64>().unwrap());
        assert!(copy.abs_diff(original) <= 5, "{copy} for {original}");
    }
    assert_has(
        import(&cluster, &format!("redis://{source}/2")),
        " 0 copied, 12 already here, 2 could",
    );
}

#[test]
fn every_kind_is_copied_with_its_ttl_and_no_key_is_replaced() {
    let source = cluster("");
    assert_every_kind_is_copied(source.router.door("redis"));
}

#[test]
#[ignore = "needs redis-server"]
fn the_same_from_a_real_redis_whose_lists_and_odd_keys_are_reported() {
    let (source, cluster) = (real_redis(), cluster(""));
    assert_every_kind_is_copied(source.address);
    let long_key = "k".repeat(5000);
    Redis::new(source.address)
        .call(&format!("RPUSH queue a; XADD log * a b; SET  v; SET {long_key} v; SET k v"));
    let printed = import(&cluster, &format!("redis://{}", source.address));
    for part in [
        "1 copied, 0 already here, 4 could not",
        "of the type list, such as \"queue\"",
        "type stream",
    ] {
        assert_has(&printed, part);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_real_redis_may_need_a_user_a_password_and_tls() {
    let (files, cluster) = (Files::new(), cluster(""));
    let address = free_address();
    let secure_address = SocketAddr::new(address.ip(), address.port() ^ 1);
    let ((certificate, key), secure_port) =
        (files.certificate(&address.ip().to_string()), secure_address.port());
    let source = real_redis_at(
        address,
        &format!(
            "--tls-port {secure_port} --tls-cert-file {certificate} --tls-key-file {key} \
        --tls-auth-clients no --requirepass se@same --user app on >other ~* +@read +select"
        ),
    );
    Redis::new(source.address).call("AUTH se@same; SET k v");
    let secure = format!("{secure_address} --redis-ca {certificate}");
    assert_has(import(&cluster, &format!("rediss://app:other@{secure}")), "1 copied");
    let password = format!("--password-file {}", files.write("password", "se@same\r\n"));
    assert_has(import(&cluster, &format!("rediss://{secure} {password}")), "1 already here");
    for (arguments, cause) in [
        (format!("rediss://{secure}"), "it needs a password"),
        (format!("rediss://:wrong@{secure}"), "WRONGPASS"),
        (format!("rediss://{secure_address}"), "not trusted"),
        (
            format!("redis://:se%40same@{}/99 --group default", source.address),
            "DB index is out of range",
        ),
    ] {
        assert_has(failed_import(&cluster, &arguments).1, cause);
    }
}

#[test]
fn max_ttl_bounds_every_copy_except_the_indexes_of_a_protected_group() {
    let (source, files) = (cluster(""), Files::new());
    let config = "[groups.db1]\nprotect_indexes = true\nindex_keys = ['gen']";
    let cluster = cluster(&format!("--config {}", files.write("c.toml", config)));
    source.router.redis().call(
        "SET forever v; SET long v EX 99999; SET short v EX 500; SADD tag m; SET gen 1 EX 99999",
    );
    let (url, mut redis) =
        (format!("redis://{}", source.router.door("redis")), cluster.router.redis());
    let mut ttls_in = |database: u32| {
        redis.call(&format!("SELECT {database}"));
        let ttls =
            ["forever", "long", "short", "tag", "gen"].map(|key| redis.call(&format!("TTL {key}")));
        ttls.map(|ttl| match ttl[1..].parse().unwrap() {
            3150..=3600 => "bounded",
            -1 | 400..=500 | 99_900..=99_999 => "own",
            other => panic!("a TTL of {other}"),
        })
    };
    import(&cluster, &format!("{url} --max-ttl 1h"));
    assert_eq!(ttls_in(0), ["bounded", "bounded", "own", "bounded", "bounded"]);
    import(&cluster, &format!("{url} --max-ttl 1h --group db1"));
    assert_eq!(ttls_in(1), ["own", "bounded", "own", "own", "own"]);
    let (_, again) = subcommand(&cluster.router, &format!("import {url} --group db1"));
    assert_has(again.log(), "the group is protected");
}

#[test]
fn an_import_outlasts_a_failover_and_can_run_again_after_a_break() {
    let (source, mut cluster) = (Cluster::new(1, DOORS), Cluster::new(3, "--copies 2"));
    (0..4).for_each(|part| source.client().fill(part * 5000..(part + 1) * 5000, number));
    let (relay, mut client) = (Relay::to(source.router.door("redis")), cluster.client());
    client.until_synced();
    relay.throttle(500_000);
    let arguments = format!("import redis://{} --router {}", relay.address, cluster.router.address);
    let mut broken = Program::spawn(&mut command(ROUTER, &arguments));
    eventually("it has begun", || client.stat("items") > 0);
    relay.throttle(1000);
    relay.reset_connections();
    let (status, last_line) = broken.exit();
    assert_eq!((status, last_line.ends_with("can be run again")), (1, true), "{last_line}");
    assert_has(broken.stdout(), " copied, 0 already here");

    cluster.nodes[0].kill();
    assert_has(
        import(&cluster, &format!("redis://{}", source.router.door("redis"))),
        " 0 could not be taken",
    );
    assert_all_kept(&mut client, 20_000);
}

#[test]
fn a_key_that_a_node_has_no_room_for_is_reported() {
    let (source, cluster) = (cluster(""), Cluster::of(vec![node("--capacity 100KiB")], ""));
    source.router.redis().call(&format!("SET large {}; SET small v", "x".repeat(200_000)));
    let printed = import(&cluster, &format!("redis://{}", source.router.door("redis")));
    assert_has(&printed, "1 copied, 0 already here, 1 could not be taken");
    assert_has(&printed, "--capacity");
}

#[test]
fn an_import_into_a_protected_group_fails_if_an_index_is_lost_or_not_taken() {
    let (source, url) =
        (cluster(""), |source: &Cluster| format!("redis://{}", source.router.door("redis")));
    source.router.redis().call(&format!("SET page v EX 999; SADD tag page {}", "x".repeat(90_000)));
    let small = Cluster::of(vec![node("--capacity 100KiB")], &format!("{DOORS} --protect-indexes"));
    assert_has(
        failed_import(&small, &url(&source)).1,
        "has been emptied: an index could not be stored",
    );
    assert_eq!(small.router.redis().call("EXISTS page"), ":0");
    let strict = cluster("--protect-indexes --max-value 10KiB");
    assert_has(failed_import(&strict, &url(&source)).1, "is protected and lacks an index");
    let files = Files::new();
    let config = files.write("c.toml", "[groups.default]\nindex_keys = ['gen*']");
    let named = cluster(&format!("--protect-indexes --max-value 10KiB --config {config}"));
    let leave_only = |key: &str, expiry: &str| {
        source.router.redis().call(&format!("FLUSHALL; SET {key} {}{expiry}", "x".repeat(20_000)))
    };
    for (key, expiry) in [("generation", " EX 999"), ("list", "")] {
        leave_only(key, expiry);
        assert_has(failed_import(&named, &url(&source)).1, "is protected and lacks an index");
    }
    leave_only("page", " EX 999");
    assert_has(import(&named, &url(&source)), "1 could not be taken");

    let mut client = strict.client();
    let serial = client.post("/admin/import", [1]).json()["view_serial"].take();
    let path = format!("/admin/import?since={serial}");
    assert_eq!(client.post(&path, [1]).status, 200);
    client.delete("/admin/groups/default");
    client.post(&path, [1]).assert_refused(409, "has been emptied");
}

#[test]
fn mistakes_and_strange_servers_get_a_cause_that_has_no_password() {
    let cluster = cluster("");
    let (redis, http) = (cluster.router.door("redis"), cluster.router.address);
    for (arguments, status, cause) in [
        ("http://:sesame@cache".into(), 2, "must start with redis://"),
        ("redis://:sesame@cache:0".into(), 2, "may have a port"),
        (format!("redis://{redis} --password-file /no/such"), 2, "--password-file"),
        (format!("redis://{redis} --group nosuch"), 1, "no such group"),
        (format!("redis://{redis}/99"), 1, "name one with --group"),
        (format!("redis://:sesame@{}", free_address()), 1, "refused"),
        (format!("redis://{http}"), 1, "does not answer as a Redis does"),
    ] {
        let (exit_status, line) = failed_import(&cluster, &arguments);
        assert!(
            exit_status == status && line.contains(cause) && !line.contains("sesame"),
            "{line}"
        );
    }
    for replies in [
        ":1\r\n*2\r\n$1\r\n0\r\n*99999999999\r\n:1\r\n",
        ":1\r\n*2\r\n$1\r\n0\r\n*1\r\n$99999999999\r\nshort",
        ":1\r\n*2\r\n$1\r\n0\r\n*1\r\n$1\r\nk\r\n:1\r\n*1\r\n",
    ] {
        let listener = TcpListener::bind(free_address()).unwrap();
        let url = format!("redis://{}", listener.local_addr().unwrap());
        std::thread::spawn(move || {
            let mut stream = listener.accept()?.0;
            stream.write_all(replies.as_bytes())?;
            stream.shutdown(std::net::Shutdown::Write)?;
            stream.read_to_end(&mut Vec::new())
        });
        assert_eq!(failed_import(&cluster, &url).0, 1, "{replies}");
    }
    cluster.client().post("/admin/import", "{}").assert_refused(400, "not the format of an import");
}
