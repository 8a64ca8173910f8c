//! Plays a pod of the manifests as local processes: its command, its variables and its probes.
//!
//! Its mounts become folders of the test's, and it listens on a loopback address of its own.

use crate::setup::{NODE, ROUTER, command};
use ringcache_tests::{Client, Program, eventually, own_ip};
use serde_json::Value;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

/// The container of the workload in a manifest under `deploy`.
pub fn container_in(file: &str) -> Value {
    let path = format!("{}/../deploy/{file}", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(path).unwrap();
    let container = |document: &str| {
        let document: Value = serde_yaml_ng::from_str(document).unwrap();
        document.pointer("/spec/template/spec/containers/0").cloned()
    };
    text.split("\n---\n").find_map(container).unwrap()
}

/// What a cluster would give a pod.
pub struct Surroundings<'a> {
    pub name: &'a str,
    /// The folder for each volume, by its name.
    pub volumes: &'a [(&'a str, String)],
    /// Where the Services are, and the DNS server, as variables.
    pub overrides: &'a [(&'a str, String)],
}

pub struct Pod {
    container: Value,
    variables: BTreeMap<String, String>,
    pub ip: IpAddr,
    pub program: Program,
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn spawn(words: &Value, variables: &BTreeMap<String, String>) -> Program {
    let (program, arguments) = list(words).split_first().unwrap();
    let program = match text(program) {
        "ringcache-node" => NODE,
        "ringcache-router" => ROUTER,
        other => panic!("the image has no {other}"),
    };
    Program::spawn(command(program, "").args(arguments.iter().map(text)).envs(variables))
}

impl Pod {
    pub fn start(container: &Value, around: &Surroundings) -> Self {
        let mounted = |value: &str| {
            let in_a_volume = |mount: &Value| {
                let rest = value.strip_prefix(text(&mount["mountPath"]))?;
                let (_, folder) = around.volumes.iter().find(|(name, _)| *name == mount["name"])?;
                Some(format!("{folder}{rest}"))
            };
            list(&container["volumeMounts"]).iter().find_map(in_a_volume).unwrap_or(value.into())
        };
        let variable = |entry: &Value| {
            let value = entry["value"].as_str().map(mounted).unwrap_or_else(|| {
                assert_eq!(entry["valueFrom"]["fieldRef"]["fieldPath"], "metadata.name");
                around.name.into()
            });
            (text(&entry["name"]).to_owned(), value)
        };
        let (ip, mut variables) =
            (own_ip(), BTreeMap::from_iter(list(&container["env"]).iter().map(variable)));
        variables
            .extend(around.overrides.iter().map(|(name, value)| ((*name).into(), value.clone())));
        variables.insert("RINGCACHE_BIND".into(), ip.to_string());
        let program = spawn(&container["command"], &variables);
        Self { container: container.clone(), variables, ip, program }
    }

    /// The address of the port that has this name.
    pub fn address(&self, port: &str) -> SocketAddr {
        let named = list(&self.container["ports"]).iter().find(|it| it["name"] == port).unwrap();
        (self.ip, named["containerPort"].as_u64().unwrap() as u16).into()
    }

    /// Runs a probe or a hook once. One that the pod does not have passes.
    fn passes(&self, action: &Value) -> bool {
        if let Some(exec) = action.get("exec") {
            return spawn(&exec["command"], &self.variables).exit().0 == 0;
        }
        action.get("httpGet").is_none_or(|get| {
            let mut client = Client::new(self.address(text(&get["port"])));
            client.try_call("GET", text(&get["path"]), &[], b"").is_ok_and(|it| it.status == 200)
        })
    }

    pub fn until_ready(&self) {
        for probe in ["startupProbe", "readinessProbe", "livenessProbe"] {
            eventually(&format!("its {probe} passes"), || self.passes(&self.container[probe]));
        }
    }

    /// Runs its hook, sends it SIGTERM, and waits until it has exited.
    pub fn terminate(mut self) {
        assert!(self.passes(&self.container["lifecycle"]["preStop"]));
        self.program.stop();
    }
}
