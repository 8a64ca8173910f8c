//! `--discover` against dnsmasq, and routers whose groups differ.

use crate::setup::{
    Etcd, Files, ROUTER, assert_all_kept, node, number, router, server, three_nodes,
};
use ringcache_tests::{Program, Signal, eventually, free_address};
use std::net::SocketAddr;
use std::process::Command;

const SERVICE: &str = "_cache._tcp.cluster.internal";

/// A DNS server for `.internal`.
struct Dns {
    program: Program,
}

impl Dns {
    fn at(address: SocketAddr, records: &[String]) -> Self {
        let flags = format!(
            "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --local=/internal/ --log-queries --bind-interfaces --listen-address={} --port={}",
            address.ip(),
            address.port()
        );
        let mut command = Command::new("dnsmasq");
        command
            .env("PATH", "/usr/sbin:/usr/bin")
            .args(flags.split(' '))
            .args(records.iter().flat_map(|record| record.split(' ')));
        Self { program: Program::serve_at(&mut command, address) }
    }

    fn new(records: &[String]) -> Self {
        Self::at(free_address(), records)
    }

    fn change(&mut self, records: &[String]) {
        self.program.kill();
        *self = Self::at(self.program.address, records);
    }

    /// Waits until it has been asked far more often than a change needs.
    fn until_asked_often(&self) {
        let asked = || self.program.log().matches("query[SRV]").count();
        let enough = asked() + 10;
        eventually("it is asked", || asked() > enough);
    }

    fn flags(&self, source: &str) -> String {
        format!(
            "--discover {source} --dns-server {} --discover-interval 30ms",
            self.program.address
        )
    }

    fn srv_flags(&self) -> String {
        self.flags(&format!("srv:{SERVICE}"))
    }
}

fn srv(name: &str, address: SocketAddr) -> String {
    format!(
        "--srv-host={SERVICE},{name}.internal,{} --host-record={name}.internal,{}",
        address.port(),
        address.ip()
    )
}

#[track_caller]
fn until_members(router: &Program, names: &[&str]) {
    let mut client = router.client();
    eventually(&format!("the members are {names:?}"), || {
        let states = client.states();
        states.keys().map(|name| name.trim_end_matches(".internal")).eq(names.iter().copied())
            && states.values().all(|state| state == "up")
    });
    client.until_synced();
}

#[test]
#[ignore = "needs dnsmasq (Debian: dnsmasq-base)"]
fn records_join_and_drain_and_no_key_is_lost() {
    let [a, b, c, hand] = [(); 4].map(|()| node(""));
    let mut dns =
        Dns::new(&[srv("a", a.address), srv("b", b.address), srv("listed-too", hand.address)]);
    let flags = format!("hand={} {}", hand.address, dns.srv_flags());
    let mut first = router(&flags);
    until_members(&first, &["a", "b", "hand"]);
    first.client().fill(0..3000, number);
    dns.change(&[srv("b", b.address), srv("c", c.address)]);
    until_members(&first, &["b", "c", "hand"]);
    assert_all_kept(&mut first.client(), 3000);

    // Also when the records change while no router runs.
    first.kill();
    dns.change(&[srv("a", a.address), srv("b", b.address)]);
    let second = router(&flags);
    until_members(&second, &["a", "b", "hand"]);
    assert_all_kept(&mut second.client(), 3000);
}

#[test]
#[ignore = "needs dnsmasq (Debian: dnsmasq-base)"]
fn a_node_whose_address_changes_keeps_its_keys() {
    let files = Files::new();
    let flag = format!("--state-file {}", files.path("state"));
    let (mut a, b) = (node(&flag), node(""));
    let mut dns = Dns::new(&[srv("a", a.address), srv("b", b.address)]);
    let router = router(&dns.srv_flags());
    router.client().fill(0..3000, number);
    a.signal(Signal::SIGTERM);
    a.exit();
    let moved = node(&flag);
    dns.change(&[srv("a", moved.address), srv("b", b.address)]);
    until_members(&router, &["a", "b"]);
    assert_all_kept(&mut router.client(), 3000);
}

#[test]
#[ignore = "needs dnsmasq (Debian: dnsmasq-base)"]
fn a_failed_or_empty_answer_changes_nothing() {
    let [a, b] = [(); 2].map(|()| node(""));
    let mut dns = Dns::new(&[srv("a", a.address), srv("b", b.address)]);
    let router = router(&dns.srv_flags());
    let serial = router.client().metric("view_serial");
    let b_has_no_address =
        [srv("a", a.address), srv("b", b.address).split(' ').next().unwrap().into()];
    for records in [&[][..], &b_has_no_address] {
        dns.change(records);
        dns.until_asked_often();
    }
    dns.program.kill();
    eventually("it has failed twice", || {
        router.log().matches("--discover changes nothing for now").count() >= 2
    });
    assert_eq!(router.client().metric("view_serial"), serial);
    let (status, line) =
        Program::spawn(&mut server(ROUTER, &format!("{} --startup-timeout 0", dns.srv_flags())))
            .exit();
    assert!(status == 1 && line.contains("--discover found no nodes"), "{line}");
}

#[test]
#[ignore = "needs dnsmasq (Debian: dnsmasq-base)"]
fn a_hundred_records_arrive_over_tcp() {
    for uses_srv in [true, false] {
        // Only the first has a node behind it.
        let live = node("");
        let (port, others) = (live.address.port(), std::iter::repeat_with(ringcache_tests::own_ip));
        let records = |(n, ip)| {
            format!(
                "{} --host-record=all.internal,{ip}",
                srv(&format!("node-{n}"), SocketAddr::new(ip, port))
            )
        };
        let dns = Dns::new(&Vec::from_iter(
            [live.address.ip()].into_iter().chain(others).take(100).enumerate().map(records),
        ));
        let (flags, name) = match uses_srv {
            true => (dns.srv_flags(), "node-0.internal".into()),
            false => (dns.flags(&format!("dns:all.internal:{port}")), live.address.to_string()),
        };
        let states = router(&format!("{flags} --startup-timeout 0 --vnodes 64 --timeout 5s"))
            .client()
            .states();
        assert_eq!((states.len(), &*states[&name]), (100, "up"));
    }
}

#[test]
#[ignore = "needs dnsmasq and etcd"]
fn routers_whose_answers_differ_do_not_fight() {
    let (etcd, [a, b, c]) = (Etcd::start(), [(); 3].map(|()| node("")));
    let servers = [srv("b", b.address), srv("c", c.address)]
        .map(|other| Dns::new(&[srv("a", a.address), other]));
    let [mut older, younger] = servers.each_ref().map(|dns| etcd.router(&dns.srv_flags()));
    younger.client().fill(0..3000, number);
    until_members(&younger, &["a", "b"]);
    let serial = younger.client().metric("view_serial");
    servers.iter().for_each(Dns::until_asked_often);
    assert_eq!(younger.client().metric("view_serial"), serial);
    older.signal(Signal::SIGTERM);
    older.exit();
    until_members(&younger, &["a", "c"]);
    assert_all_kept(&mut younger.client(), 3000);
}

#[test]
#[ignore = "needs dnsmasq and etcd"]
fn a_router_starts_although_every_node_has_been_replaced() {
    let etcd = Etcd::start();
    for shared in [String::new(), format!("--etcd {}", etcd.program.address)] {
        let files = Files::new();
        for name in ["old", "new"] {
            let mut only = node(&format!("--state-file {}", files.path("state")));
            let dns = Dns::new(&[srv(name, only.address)]);
            let mut router =
                router(&format!("{} {shared} --startup-timeout 200ms", dns.srv_flags()));
            until_members(&router, &[name]);
            router.client().set("k", name);
            for program in [&mut router, &mut only] {
                program.signal(Signal::SIGTERM);
                program.exit();
            }
        }
    }
}

#[test]
fn a_bad_source_is_refused_with_what_to_write() {
    for (flags, cause) in [
        ("--discover cache.internal", "dns:NAME:PORT"),
        ("--discover dns:cache.internal", "dns:NAME:PORT"),
        ("--discover dns:cache.internal:0", "port"),
        ("--discover srv:", "not a DNS name"),
        ("--discover srv:x --dns-server ns.internal", "IP address"),
    ] {
        let (status, line) =
            Program::spawn(&mut server(ROUTER, &format!("{flags} --check"))).exit();
        assert!(status == 2 && line.contains(cause), "{line}");
    }
}

#[test]
#[ignore = "needs etcd"]
fn routers_whose_groups_differ_say_so_until_they_agree() {
    let (etcd, files, (_nodes, list)) = (Etcd::start(), Files::new(), three_nodes());
    let first = etcd.router(&format!(
        "{list} --redis-port 0 --config {}",
        files.write("1.toml", "[groups.g]\nttl = '1m'")
    ));
    let second =
        etcd.router(&format!("--config {}", files.write("2.toml", "[groups.g]\nttl = '2m'")));
    for router in [&first, &second] {
        router.until_logged("the groups differ");
        eventually("the metric says so", || router.client().metric("groups_differ") == 1.0);
        assert_eq!(router.client().get("/admin/status").json()["groups_differ"], true);
    }
    files.write("2.toml", "groups.g.ttl = 60");
    second.signal(Signal::SIGHUP);
    eventually("they agree", || {
        [&first, &second].iter().all(|router| router.client().metric("groups_differ") == 0.0)
    });
}
