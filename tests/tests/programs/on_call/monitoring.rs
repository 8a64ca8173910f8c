//! `deploy/monitoring`, with a real Prometheus, and Redis's own tools.

use crate::doors::clients::run;
use crate::doors::{DOORS, assert_has, cluster, figure};
use crate::setup::{Cluster, Files, node};
use ringcache_tests::{Program, eventually, free_address};
use serde_json::Value;
use std::process::Command;

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/monitoring");

fn shipped(file: &str) -> String {
    std::fs::read_to_string(format!("{FOLDER}/{file}")).unwrap()
}

/// For replies that come in chunks, which the tests' own client does not read.
fn curl(arguments: &[&str]) -> String {
    String::from_utf8(Command::new("curl").arg("-s").args(arguments).output().unwrap().stdout)
        .unwrap()
}

/// A Prometheus with the example config and the rules, which looks far more often and waits for no alert.
struct Prometheus {
    program: Program,
    _files: Files,
}

impl Prometheus {
    fn before(cluster: &Cluster) -> Self {
        let (files, address) = (Files::new(), free_address());
        let servers = (8000..).zip([&cluster.router].into_iter().chain(&cluster.nodes));
        let config = servers.fold(shipped("prometheus.yaml"), |config, (port, server)| {
            config.replace(&format!("\"127.0.0.1:{port}\""), &format!("\"{}\"", server.address))
        });
        let config = config.replace("15s", "1s\n  evaluation_interval: 1s");
        let rules = shipped("alerts.yaml");
        let rules = Vec::from_iter(rules.lines().filter(|line| !line.trim().starts_with("for:")));
        files.write("alerts.yaml", rules.join("\n"));
        let mut command = Command::new("prometheus");
        command.args([
            format!("--config.file={}", files.write("prometheus.yaml", config)),
            format!("--storage.tsdb.path={}", files.path("data")),
            format!("--web.listen-address={address}"),
        ]);
        let program = Program::serve_at(&mut command, address);
        program.until_logged("Server is ready");
        Self { program, _files: files }
    }

    /// Whether `query` gives a number.
    #[track_caller]
    fn has_data(&self, query: &str) -> bool {
        let url = format!("http://{}/api/v1/query", self.program.address);
        let text = curl(&[&url, "--data-urlencode", &format!("query={query}")]);
        let answer: Value = serde_json::from_str(&text).unwrap();
        assert_eq!(answer["status"], "success", "{query}: {answer}");
        answer["data"]["result"]
            .as_array()
            .unwrap()
            .iter()
            .any(|series| series["value"][1] != "NaN")
    }
}

#[test]
#[ignore = "needs promtool (Debian: prometheus)"]
fn the_config_and_the_alert_rules_pass_promtool() {
    for arguments in [["check", "config", "prometheus.yaml"], ["test", "rules", "alerts_test.yaml"]]
    {
        assert!(
            Command::new("promtool")
                .args(arguments)
                .current_dir(FOLDER)
                .status()
                .unwrap()
                .success()
        );
    }
    let (rules, tests) = (shipped("alerts.yaml"), shipped("alerts_test.yaml"));
    let alerts = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: "));
    assert_eq!(
        alerts.filter(|name| tests.contains(&format!("alertname: {name}\n"))).count(),
        rules.matches("expr:").count()
    );
}

#[test]
#[ignore = "needs Prometheus (Debian: prometheus)"]
fn every_query_of_the_dashboard_has_data_and_an_alert_fires_when_every_node_dies() {
    let files = Files::new();
    let config = "[groups.db1]\nprotect_indexes = true\n[groups.loaded]\norigin = 'http://127.0.0.1:1/{key}'";
    let flags = format!("{DOORS} --config {}", files.write("c.toml", config));
    let mut cluster = Cluster::of(Vec::from([(); 3].map(|()| node("--capacity 100KiB"))), &flags);
    let (prometheus, mut client) = (Prometheus::before(&cluster), cluster.client());
    client.fill(0..100, |_| "v".into());
    let dashboard: Value = serde_json::from_str(&shipped("dashboard.json")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap());
    let queries = Vec::from_iter(
        targets.map(|it| it["expr"].as_str().unwrap().replace("$__rate_interval", "1m")),
    );
    // An alert on a metric that does not exist would never fire.
    let rules = shipped("alerts.yaml");
    let words = rules.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let metrics = words.filter(|word| word.starts_with("ringcache_")).map(String::from);
    assert!(queries.len() > 20);
    for query in queries.into_iter().chain(metrics) {
        eventually(&format!("{query} has data"), || {
            client.values(0..200);
            prometheus.has_data(&query)
        });
    }

    let is_paging = r#"ALERTS{alertname="RingcacheNoRouter", alertstate="firing"}"#;
    eventually("all is calm", || !prometheus.has_data(is_paging));
    cluster.nodes.clear();
    assert_eq!(cluster.router.exit().0, 1);
    eventually("the alert fires", || prometheus.has_data(is_paging));
}

#[test]
#[ignore = "needs redis_exporter (Debian: prometheus-redis-exporter)"]
fn redis_exporter_finds_every_metric_of_its_stock_dashboard() {
    let (cluster, address) = (cluster("--slow-after 0"), free_address());
    cluster.router.redis().call("SET k v EX 99; GET k; GET none; INCR k");
    let mut command = Command::new("prometheus-redis-exporter");
    command.args([
        format!("--redis.addr=redis://{}", cluster.router.door("redis")),
        format!("--web.listen-address={address}"),
        "--export-client-list".into(),
    ]);
    let exporter = Program::serve_at(&mut command, address);
    let metrics = curl(&[&format!("http://{}/metrics", exporter.address)]);
    let names = "uptime_in_seconds connected_clients blocked_clients memory_used_bytes memory_max_bytes \
        commands_total commands_duration_seconds_total keyspace_hits_total keyspace_misses_total \
        net_input_bytes_total net_output_bytes_total db_keys db_keys_expiring expired_keys_total \
        evicted_keys_total errors_total slowlog_length slowlog_last_id connected_clients_details";
    names.split(' ').for_each(|name| assert_has(&metrics, &format!("\n# TYPE redis_{name} ")));
    assert_eq!(
        [figure(&metrics, "\nredis_up "), figure(&metrics, "commands_total{cmd=\"get\"} ")],
        [1, 2]
    );
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn redis_py_and_redis_cli_read_the_replies() {
    let cluster = cluster("--slow-after 0");
    assert_has(run(&cluster, "python python_clients.py OnCall"), "OK");
    let printed = run(
        &cluster,
        "for c in 'client list' 'slowlog get 128'; do redis-cli -3 -h $HOST -p $REDIS_PORT $c; done",
    );
    assert!(printed.starts_with("id=") && printed.contains("\nSET\nk\n(node "), "{printed}");
}
