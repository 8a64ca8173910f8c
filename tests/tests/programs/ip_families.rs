//! The image's settings on IPv6, IPv4 and dual-stack networks.
//!
//! The image listens on every address, so each test runs in a network namespace of its own, which
//! has only a loopback device. The addresses that a pod would have are added to that device.

use crate::setup::{Files, NODE, ROUTER, assert_all_kept, command, number};
use ringcache_tests::{Client, MockDns, Program, Question, Redis, Resource, eventually};
use std::net::{IpAddr, SocketAddr};
use std::process::Command;

const FOUR: &str = "192.0.2.1";
const SIX: &str = "2001:db8::1";
const ADD_FOUR: &str = "ip address add 192.0.2.1/32 dev lo";
const ADD_SIX: &str = "ip address add 2001:db8::1/128 dev lo nodad";

/// Runs the current test again in a new network namespace, where the shell commands of `setup` have
/// run. Only there is `test` called.
fn in_own_network(setup: &[&str], test: impl FnOnce()) {
    const MARK: &str = "HAS_OWN_NETWORK";
    if std::env::var_os(MARK).is_some() {
        return test();
    }
    let script =
        format!("PATH=$PATH:/usr/sbin; ip link set lo up; {}; exec \"$@\"", setup.join("; "));
    let output = Command::new("unshare")
        .args(["--map-root-user", "--net", "sh", "-ec", &script, "sh"])
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact", std::thread::current().name().unwrap()])
        .env(MARK, "yes")
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && printed.contains(" 1 passed"), "{printed}");
}

/// Runs programs with the address that `deploy/Containerfile` has them listen on.
#[derive(Default)]
struct Image {
    /// A library to preload.
    preload: Option<String>,
}

impl Image {
    fn command(&self, program: &str, flags: &str) -> Command {
        let file = include_str!("../../../deploy/Containerfile");
        let bind = file.split_whitespace().find_map(|word| word.strip_prefix("RINGCACHE_BIND="));
        let mut command = command(program, flags);
        command.env("RINGCACHE_BIND", bind.unwrap());
        command.envs(self.preload.iter().map(|library| ("LD_PRELOAD", library)));
        command
    }

    fn serve(&self, program: &str, flags: &str) -> Program {
        let flags = format!("{flags} --port 0 --threads 2 --no-auth");
        Program::serve(&mut self.command(program, &flags))
    }

    #[track_caller]
    fn assert_succeeds(&self, subcommand: &str, port: u16) {
        let mut command = self.command(ROUTER, subcommand);
        let (status, line) = Program::spawn(command.env("RINGCACHE_PORT", port.to_string())).exit();
        assert_eq!(status, 0, "{subcommand}: {line}");
    }

    /// Starts two nodes whose SRV targets have the addresses `published`, and a router that finds
    /// them. Probes and clients then use each of `reachable`, and the router must use the first.
    fn play(&self, published: &[&str], reachable: &[&str]) {
        let parse =
            |ips: &[&str]| Vec::from_iter(ips.iter().map(|ip| ip.parse::<IpAddr>().unwrap()));
        let (published, reachable) = (parse(published), parse(reachable));
        let nodes = [(); 2].map(|()| self.serve(NODE, ""));
        let ports = nodes.each_ref().map(|node| node.address.port());
        let dns = MockDns::new(move |question| {
            let addresses = |is_ipv6| {
                let of_family = published.iter().filter(|ip| ip.is_ipv6() == is_ipv6);
                of_family.copied().map(Resource::Address).collect()
            };
            Some(match question {
                Question::Srv => {
                    ports.map(|it| Resource::Service(format!("n{it}.test"), it)).into()
                }
                Question::A(_) => addresses(false),
                Question::Aaaa(_) => addresses(true),
            })
        });
        let discovery = format!("--discover srv:_link._tcp.test --dns-server {}", dns.address);
        let router = self.serve(ROUTER, &format!("{discovery} --copies 2 --redis-port 0"));
        let port = router.address.port();

        for &ip in &reachable {
            let address = SocketAddr::new(ip, port);
            self.assert_succeeds(&format!("wait --wait 30s --router {address}"), port);
            for program in nodes.iter().chain([&router]) {
                let mut probe = Client::new((ip, program.address.port()).into());
                eventually("the probe passes", || probe.get("/health").status == 200);
                self.assert_succeeds("health", program.address.port());
            }
            let mut client = Client::new(address);
            client.fill(0..100, number);
            assert_all_kept(&mut client, 100);
            let mut redis = Redis::new((ip, router.door("redis").port()).into());
            assert_eq!(redis.call("GET key-7"), "\"7\"");

            let listing = client.get("/admin/nodes");
            assert_eq!(Vec::from_iter(client.states().into_values()), ["up", "up"]);
            for node_port in ports {
                let expected = SocketAddr::new(reachable[0], node_port).to_string();
                assert!(listing.text().contains(&expected), "{}", listing.text());
            }
        }
    }
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn on_an_ipv6_network() {
    in_own_network(&[ADD_SIX], || Image::default().play(&[SIX], &[SIX]));
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn on_an_ipv6_network_whose_dns_also_has_ipv4_addresses() {
    in_own_network(&[ADD_SIX], || Image::default().play(&[FOUR, SIX], &[SIX]));
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn on_a_dual_stack_network_whose_ipv6_sockets_take_no_ipv4_by_default() {
    let setup = [ADD_FOUR, ADD_SIX, "echo 1 >/proc/sys/net/ipv6/bindv6only"];
    in_own_network(&setup, || Image::default().play(&[FOUR, SIX], &[FOUR, SIX]));
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn on_an_ipv4_network_with_ipv6_turned_off() {
    let setup = [ADD_FOUR, "echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6"];
    in_own_network(&setup, || Image::default().play(&[FOUR], &[FOUR]));
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn on_a_kernel_without_ipv6() {
    in_own_network(&[ADD_FOUR], || {
        let files = Files::new();
        let library = files.path("no_ipv6.so");
        let source = files.write("no_ipv6.c", include_str!("no_ipv6.c"));
        let compiled =
            Command::new("cc").args(["-shared", "-fPIC", "-o", &library, &source]).status();
        assert!(compiled.unwrap().success());
        let image = Image { preload: Some(library) };
        assert_eq!(image.serve(NODE, "--bind ::").address.ip().to_string(), "0.0.0.0");
        // One IPv6 address has no IPv4 counterpart to fall back on.
        assert_eq!(Program::spawn(&mut image.command(NODE, "--bind ::1")).exit().0, 1);
        image.play(&[FOUR, SIX], &[FOUR]);
    });
}

#[test]
#[ignore = "needs user namespaces and ip (Debian: iproute2)"]
fn the_health_check_finds_a_program_that_listens_on_one_address() {
    in_own_network(&[ADD_FOUR, ADD_SIX], || {
        for ip in [FOUR, SIX, "[::1]"] {
            let run = |program, flags| {
                let mut command = command(program, flags);
                command.env("RINGCACHE_BIND", ip);
                command
            };
            let mut node = Program::serve(&mut run(NODE, "--no-auth"));
            assert_eq!(Program::spawn(&mut run(ROUTER, "health")).exit().0, 0, "{ip}");
            node.stop();
            assert_eq!(Program::spawn(&mut run(ROUTER, "health")).exit().0, 1, "{ip}");
        }
    });
}
