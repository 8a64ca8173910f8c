//! The manifests, played as a StatefulSet's controller and a headless Service would play them.

mod pod;

use crate::load::Load;
use crate::setup::{Etcd, Files};
use pod::{Pod, Surroundings, container_in};
use ringcache_tests::{Client, MockDns, Question, Resource};
use serde_json::Value;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

const SIGNED: &[(&str, &str)] = &[("authorization", "Bearer client-secret")];
const KEYS: usize = 300;

struct Namespace {
    files: Files,
    /// Each pod that has an address, ready or not, as `publishNotReadyAddresses` has it.
    records: Arc<Mutex<BTreeMap<String, IpAddr>>>,
    dns: MockDns,
    routers: Vec<Pod>,
    nodes: Vec<Option<Pod>>,
}

fn host(ordinal: usize) -> String {
    format!("ringcache-node-{ordinal}.ringcache-node.default.svc.cluster.local")
}

impl Namespace {
    fn new() -> Self {
        let manifest = include_str!("../../../../deploy/kubernetes/nodes.yaml");
        assert!(manifest.contains("publishNotReadyAddresses: true"));
        let (files, records) = (Files::new(), Arc::<Mutex<BTreeMap<String, IpAddr>>>::default());
        for name in ["client", "admin", "node"] {
            files.write(name, format!("{name}-secret"));
        }
        let published = records.clone();
        let dns = MockDns::new(move |question| {
            let records = published.lock().unwrap();
            Some(match question {
                Question::Srv => {
                    records.keys().map(|it| Resource::Service(it.clone(), 8001)).collect()
                }
                Question::A(host) => {
                    Vec::from_iter(records.get(host).copied().map(Resource::Address))
                }
                Question::Aaaa(_) => Vec::new(),
            })
        });
        Self { files, records, dns, routers: Vec::new(), nodes: Vec::new() }
    }

    fn start_router(&mut self, container: &Value, etcd: Option<&Etcd>) {
        let mut overrides = vec![("RINGCACHE_DNS_SERVER", self.dns.address.to_string())];
        overrides.extend(etcd.map(|etcd| ("RINGCACHE_ETCD", etcd.program.address.to_string())));
        let volumes = &[("tokens", self.files.path(""))];
        let around = Surroundings { name: "router", volumes, overrides: &overrides };
        self.routers.push(Pod::start(container, &around));
    }

    fn router_addresses(&self) -> Vec<SocketAddr> {
        self.routers.iter().map(|router| router.address("http")).collect()
    }

    /// It gets a new address and its old volume. Nothing else happens until it is ready.
    fn start_node(&mut self, ordinal: usize) {
        let (name, routers) = (format!("ringcache-node-{ordinal}"), self.router_addresses());
        std::fs::create_dir_all(self.files.path(&name)).unwrap();
        let volumes = &[("tokens", self.files.path("")), ("state", self.files.path(&name))];
        let overrides = &[("RINGCACHE_ROUTER", routers[ordinal % routers.len()].to_string())];
        let container = container_in("kubernetes/nodes.yaml");
        let pod = Pod::start(&container, &Surroundings { name: &name, volumes, overrides });
        self.records.lock().unwrap().insert(host(ordinal), pod.ip);
        pod.until_ready();
        self.nodes.resize_with(self.nodes.len().max(ordinal + 1), || None);
        self.nodes[ordinal] = Some(pod);
    }

    fn delete_node(&mut self, ordinal: usize) {
        self.nodes[ordinal].take().unwrap().terminate();
        self.records.lock().unwrap().remove(&host(ordinal));
    }

    fn write_all(&self, value: &str) {
        let mut client = Client::new(self.router_addresses()[0]);
        for n in 0..KEYS {
            assert_eq!(client.call("PUT", &format!("/cache/{n}"), SIGNED, value).status, 200);
        }
    }

    #[track_caller]
    fn assert_all_are(&self, value: &str) {
        let mut client = Client::new(self.router_addresses()[0]);
        for n in 0..KEYS {
            assert_eq!(
                client.call("GET", &format!("/cache/{n}"), SIGNED, "").brief(),
                (200, value)
            );
        }
    }

    /// Starts three nodes, restarts them, and scales to five and down to two, under load.
    fn play(mut self) {
        (0..3).for_each(|ordinal| self.start_node(ordinal));
        self.routers.iter().for_each(Pod::until_ready);
        self.write_all("v");
        let load = Load::with_headers(&self.router_addresses(), SIGNED);
        for ordinal in (0..3).rev() {
            self.delete_node(ordinal);
            self.start_node(ordinal);
        }
        assert_eq!(self.routers[0].program.log().matches("from its state file").count(), 3);
        (3..5).for_each(|ordinal| self.start_node(ordinal));
        (2..5).rev().for_each(|ordinal| self.delete_node(ordinal));
        assert_eq!(load.finish(), Default::default());
        self.assert_all_are("v");
    }
}

#[test]
fn a_rolling_restart_and_scaling_fail_no_request_and_lose_no_key() {
    let mut namespace = Namespace::new();
    namespace.start_router(&container_in("kubernetes/router.yaml"), None);
    namespace.play();
}

#[test]
fn after_the_whole_cluster_has_stopped_and_started_no_old_value_is_served() {
    let (mut namespace, router) = (Namespace::new(), container_in("kubernetes/router.yaml"));
    namespace.start_router(&router, None);
    (0..3).for_each(|ordinal| namespace.start_node(ordinal));
    namespace.write_all("old");
    namespace.delete_node(0);
    namespace.write_all("new");
    // As when the machines are shut down: there is no time for the pods' hooks.
    namespace.routers.remove(0).program.stop();
    namespace.nodes.drain(..).flatten().for_each(|mut pod| pod.program.stop());
    namespace.records.lock().unwrap().clear();

    namespace.start_router(&router, None);
    for ordinal in 0..3 {
        namespace.start_node(ordinal);
        let mut client = Client::new(namespace.router_addresses()[0]);
        for n in 0..KEYS {
            let read = client.call("GET", &format!("/cache/{n}"), SIGNED, "");
            assert!(read.status == 404 || read.brief() == (200, "new"), "{}", read.text());
        }
    }
}

#[test]
fn a_restart_of_the_router_loses_no_key() {
    let (mut namespace, router) = (Namespace::new(), container_in("kubernetes/router.yaml"));
    namespace.start_router(&router, None);
    (0..3).for_each(|ordinal| namespace.start_node(ordinal));
    namespace.write_all("v");
    namespace.routers.remove(0).terminate();
    namespace.start_router(&router, None);
    namespace.routers[0].until_ready();
    namespace.assert_all_are("v");
}

#[test]
#[ignore = "needs etcd"]
fn a_rolling_restart_and_scaling_lose_nothing_with_several_routers_either() {
    let (etcd, mut namespace) = (Etcd::start(), Namespace::new());
    let mut container = container_in("kubernetes/router.yaml");
    let mut patch = container_in("kubernetes-etcd/routers.yaml");
    container["env"].as_array_mut().unwrap().append(patch["env"].as_array_mut().unwrap());
    (0..3).for_each(|_| namespace.start_router(&container, Some(&etcd)));
    namespace.play();
}
