//! `--discover` with answers that are partial, late or of two kinds.

use crate::setup::{Files, assert_all_kept, node, node_in_place_of, number, router};
use ringcache_tests::{MockDns, Program, Question, Relay, Resource, eventually};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};

/// Has a target `n0`, `n1` and so on for each address. `pick` says which of them an answer lists.
fn services(
    addresses: Vec<SocketAddr>,
    answers_aaaa: bool,
    mut pick: impl FnMut(&mut Vec<usize>) + Send + 'static,
) -> MockDns {
    MockDns::new(move |question| match question {
        Question::Srv => {
            let mut listed = Vec::from_iter(0..addresses.len());
            pick(&mut listed);
            let service = |n: usize| Resource::Service(format!("n{n}"), addresses[n].port());
            Some(listed.into_iter().map(service).collect())
        }
        Question::A(name) => {
            Some(vec![Resource::Address(addresses[name[1..].parse::<usize>().ok()?].ip())])
        }
        Question::Aaaa(_) => answers_aaaa.then(Vec::new),
    })
}

fn addresses(nodes: &[Program]) -> Vec<SocketAddr> {
    nodes.iter().map(|node| node.address).collect()
}

fn discovering(dns: &MockDns, source: &str) -> Program {
    let pace = "--discover-interval 30ms --vnodes 64 --timeout 5s";
    router(&format!("--discover {source} --dns-server {} {pace}", dns.address))
}

#[track_caller]
fn until_up(router: &Program, count: usize) {
    let mut client = router.client();
    eventually(&format!("there are {count} members, all up"), || {
        Vec::from_iter(client.states().into_values()) == vec!["up"; count]
    });
    client.until_synced();
}

#[test]
fn answers_that_list_a_random_eight_of_twelve_change_no_view() {
    let nodes = Vec::from_iter((0..12).map(|_| node("--threads 1")));
    let mut random = fastrand::Rng::with_seed(1);
    let dns = services(addresses(&nodes), true, move |listed| {
        random.shuffle(listed);
        listed.truncate(8);
    });
    let router = discovering(&dns, "srv:cache");
    until_up(&router, 12);
    let serial = router.client().metric("view_serial");
    dns.until_asked(120);
    assert_eq!(router.client().metric("view_serial"), serial);
}

#[test]
fn a_node_whose_record_is_gone_while_it_restarts_returns_warm() {
    let files = Files::new();
    let flag = format!("--state-file {}", files.path("state"));
    let (mut nodes, is_ready) = ([node(&flag), node("")], Arc::new(Mutex::new(true)));
    let is_listed = is_ready.clone();
    let dns = services(addresses(&nodes), true, move |listed| {
        listed.retain(|&n| n != 0 || *is_listed.lock().unwrap())
    });
    let router = discovering(&dns, "srv:cache");
    router.client().fill(0..1000, number);
    nodes[0].stop();
    router.client().until_state("n0", "down");
    *is_ready.lock().unwrap() = false;
    dns.until_asked(30);
    nodes[0] = node_in_place_of(&nodes[0], &flag);
    *is_ready.lock().unwrap() = true;
    until_up(&router, 2);
    assert_all_kept(&mut router.client(), 1000);
}

#[test]
fn a_server_that_drops_aaaa_questions_holds_up_nothing() {
    let live = node("");
    let dead = std::iter::repeat_with(ringcache_tests::free_address);
    let dns = services([live.address].into_iter().chain(dead).take(48).collect(), false, |_| ());
    let router = discovering(&dns, "srv:cache --startup-timeout 0");
    let states = router.client().states();
    assert_eq!((states.len(), &*states["n0"]), (48, "up"));
    dns.until_asked(20);
}

#[test]
fn the_targets_of_tls_nodes_are_looked_up_at_the_given_server() {
    let files = Files::new();
    let (certificate, key) = files.certificate("n0");
    let secured = node(&format!("--tls-cert {certificate} --tls-key {key}"));
    let dns = services(vec![secured.address], true, |_| ());
    let router = discovering(&dns, &format!("srv+https:cache --node-ca {certificate}"));
    router.client().fill(0..100, number);
    assert_all_kept(&mut router.client(), 100);
}

/// The IPv6 address at which a machine that lacks IPv6 reaches `ip` too.
fn mapped(ip: IpAddr) -> Ipv6Addr {
    let IpAddr::V4(ip) = ip else { panic!("{ip} is not IPv4") };
    ip.to_ipv6_mapped()
}

#[test]
fn a_node_with_an_address_of_each_kind_is_one_member() {
    let both = node("");
    let port = both.address.port();
    // One more node, which only an AAAA record leads to, and a record that leads to nothing.
    let (other, dead) = (node(""), ringcache_tests::own_ip());
    let relay = Relay::from((ringcache_tests::own_ip(), port).into(), other.address);
    let (four, six) =
        (both.address.ip(), [both.address.ip(), relay.address.ip(), dead].map(mapped));
    let dns = MockDns::new(move |question| match question {
        Question::A(_) => Some(vec![Resource::Address(four)]),
        _ => Some(six.iter().map(|&ip| Resource::Address(ip.into())).collect()),
    });
    let router = discovering(&dns, &format!("dns:all:{port}"));
    dns.until_asked(20);
    let expected =
        [both.address, (six[1], port).into()].map(|name| (name.to_string(), "up".into()));
    assert_eq!(router.client().states(), expected.into());
}
