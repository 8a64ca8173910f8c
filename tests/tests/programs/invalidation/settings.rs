//! The settings themselves: the config, reloads, and clusters with older programs.

use super::{PAGES, cache_all_pages, cached_pages, protected};
use crate::doors::DOORS;
use crate::release::VERSION_0_3;
use crate::setup::{Cluster, Etcd, Files, ROUTER, node, node_in_place_of, server, three_nodes};
use ringcache_tests::{Program, Signal, eventually};

const SETTINGS: [&str; 2] = ["--protect-indexes", "--refill-window 2s"];

#[test]
fn the_flag_covers_every_database_but_one_that_has_its_own_setting() {
    let files = Files::new();
    let config =
        files.write("c.toml", "protect_indexes = true\n[groups.db2]\nprotect_indexes = false");
    let cluster = Cluster::new(1, &format!("{DOORS} --config {config}"));
    let mut redis = cluster.router.redis();
    for (database, policy) in [(0, "volatile-lru"), (15, "volatile-lru"), (2, "allkeys-lru")] {
        let replies = redis.call(&format!("SELECT {database}; INFO memory; CONFIG GET *policy"));
        assert_eq!(replies.matches(policy).count(), 2, "{replies}");
    }
}

#[test]
fn a_groups_ttl_is_not_given_to_a_hash_or_a_named_index() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.default]\nttl = 100\nindex_keys = ['gen*']");
    let cluster = Cluster::new(1, &protected(&format!("--config {config}")));
    let mut redis = cluster.router.redis();
    redis.call("HSET tag f v; INCR generation; SET page v");
    assert_eq!(redis.call("TTL tag; TTL generation"), ":-1; :-1");
    assert_ne!(redis.call("TTL page"), ":-1");
}

#[test]
fn a_bad_setting_is_refused_with_its_cause() {
    let files = Files::new();
    let many = format!("index_keys = [{}]", "'a',".repeat(33));
    for (settings, cause) in [
        ("index_keys = ['a']", "index_keys needs protect_indexes"),
        ("index_keys = 'a'", "expected a list of patterns"),
        ("index_keys = ['']", "expected a list of patterns"),
        (&many, "at most 32"),
        ("protect_indexes = 'perhaps'", "true or false"),
        ("refill_window = '1h'", "the most is 600s"),
        ("refill_window = 2\norigin = 'http://h/{key}'", "not for a group with an origin"),
    ] {
        let config = files.write("c.toml", format!("[groups.g]\n{settings}"));
        let (status, line) =
            Program::spawn(&mut server(ROUTER, &format!("h:1 --check --config {config}"))).exit();
        assert!(status == 2 && line.contains(cause), "{settings}: {line}");
    }
}

#[test]
fn a_reload_that_changes_the_indexes_empties_the_group_and_any_other_does_not() {
    let files = Files::new();
    let cluster = Cluster::new(2, &format!("{DOORS} --config {}", files.write("c.toml", "")));
    let mut redis = cluster.router.redis();
    for (reloads, (settings, pages_left)) in (1..).zip([
        ("refill_window = 1", PAGES),
        ("protect_indexes = true", 0),
        ("protect_indexes = true\nrefill_window = 1", PAGES),
        ("protect_indexes = true\nindex_keys = ['gen']", 0),
        ("", 0),
    ]) {
        cache_all_pages(&mut redis);
        let serial = cluster.client().metric("view_serial");
        files.write("c.toml", format!("[groups.default]\n{settings}"));
        cluster.router.signal(Signal::SIGHUP);
        eventually("the view has the settings", || {
            cluster.router.log().matches("config reloaded").count() == reloads
                && cluster.client().metric("view_serial") > serial
        });
        assert_eq!(cached_pages(&mut redis), pages_left, "{settings}");
    }
}

#[test]
#[ignore = "builds the release from the repository's history"]
fn with_a_released_node_the_group_is_refused_until_that_is_upgraded() {
    let old_node = |flags: &str| Program::serve(&mut server(&VERSION_0_3.node(), flags));
    for setting in SETTINGS {
        let mut cluster =
            Cluster::of(vec![node(""), old_node("")], &format!("{DOORS} {setting} --timeout 5s"));
        let mut redis = cluster.router.redis();
        for command in ["SET k v", "GET k", "HSET h f v"] {
            let reply = redis.call(command);
            assert!(
                reply.contains("node b is of version 0.3") && reply.contains("upgrade it"),
                "{reply}"
            );
        }
        cluster.nodes[1].kill();
        cluster.nodes[1] = node_in_place_of(&cluster.nodes[1], "");
        eventually("the group is served", || redis.call("SET k v") == "+OK");
        cache_all_pages(&mut redis);

        let address = cluster.nodes[1].address;
        cluster.nodes[1].kill();
        cluster.nodes[1] = old_node(&format!("--bind {} --port {}", address.ip(), address.port()));
        eventually("the old node is left out", || {
            cluster.client().get("/admin/nodes").text().contains("it is of version 0.3")
        });
        cache_all_pages(&mut redis);
    }
}

#[test]
#[ignore = "builds the release from the repository's history, and needs etcd"]
fn with_a_released_router_the_group_is_refused_and_afterwards_that_router_cannot_start() {
    for setting in SETTINGS {
        let (etcd, (_nodes, list)) = (Etcd::start(), three_nodes());
        let flags = format!("{list} --etcd {} --timeout 5s", etcd.program.address);
        let mut old = Program::serve(&mut server(&VERSION_0_3.router(), &flags));
        let new = Program::serve(&mut server(ROUTER, &format!("{flags} {DOORS} {setting}")));
        assert!(new.redis().call("GET k").contains("a router of this cluster is of version 0.3"));
        old.client().set("k", "v");
        old.stop();
        eventually("the group is served", || new.redis().call("SET k v") == "+OK");
        let (status, line) = Program::spawn(&mut server(&VERSION_0_3.router(), &flags)).exit();
        assert!(status == 1 && line.contains("upgrade it"), "{line}");
    }
}
