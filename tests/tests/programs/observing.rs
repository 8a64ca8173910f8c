//! `/stats`, `/metrics` and the OpenAPI file.

use crate::setup::{Cluster, Files, node, number};
use ringcache_tests::Mock;
use serde_json::Value;
use std::process::Command;

/// A cluster in which a little of everything has happened.
fn after_some_traffic() -> Cluster {
    let (origin, files) = (Mock::new(|_| (200, "v")), Files::new());
    let config =
        files.write("c.toml", format!("[groups.g]\norigin = 'http://{}/{{key}}'", origin.address));
    let mut cluster = Cluster::new(3, &format!("--config {config} --probe-interval 1h"));
    let mut client = cluster.client();
    let key = client.key_on(&["c"]);
    cluster.nodes[2].kill();
    client.set(&key, "v");
    (0..9).for_each(|n| client.set(&number(n), "v"));
    (0..12).for_each(|n| drop(client.value(&number(n))));
    (0..2).for_each(|_| assert_eq!(client.get("/groups/g/k").status, 200));
    cluster
}

#[test]
fn the_router_sums_up_the_cluster() {
    let cluster = after_some_traffic();
    let mut client = cluster.client();
    assert_eq!(
        ["items", "hits", "misses", "capacity_bytes", "requests"].map(|name| client.stat(name)),
        [11, 10, 4, 128 << 20, 24]
    );
    let samples = [
        ("requests_total{operation=\"get\",result=\"ok\"}", 11),
        ("requests_total{operation=\"get\",result=\"miss\"}", 3),
        ("request_duration_seconds_count{operation=\"set\"}", 10),
        ("hits_total{group=\"default\"}", 9),
        ("misses_total{group=\"g\"}", 1),
        ("used_bytes{group=\"g\"}", 36),
        ("node_state{node=\"c\",state=\"down\"}", 1),
        ("ejections_total{node=\"c\"}", 1),
        ("origin_loads_total{group=\"g\",result=\"ok\"}", 1),
    ];
    assert_eq!(samples.map(|(name, _)| (name, client.metric(name) as u32)), samples);
    assert!(client.metric("retries_total") >= 1.0 && client.metric("batch_ops_count") >= 24.0);
    assert_eq!(
        cluster.nodes[..2].iter().map(|node| node.client().metric("items{")).sum::<f64>(),
        11.0
    );
}

#[test]
#[ignore = "needs promtool (Debian: prometheus)"]
fn metrics_pass_promtool() {
    let (cluster, files) = (after_some_traffic(), Files::new());
    for server in [&cluster.router, &cluster.nodes[0]] {
        let metrics =
            std::fs::File::open(files.write("metrics", server.client().get("/metrics").body))
                .unwrap();
        assert!(
            Command::new("promtool")
                .args(["check", "metrics"])
                .stdin(metrics)
                .status()
                .unwrap()
                .success()
        );
    }
}

fn resolve<'a>(spec: &'a Value, value: &'a Value) -> &'a Value {
    value["$ref"].as_str().map_or(value, |pointer| spec.pointer(&pointer[1..]).unwrap())
}

/// Checks the parts of JSON Schema that the file uses. A field that it does not name is a fault.
fn assert_conforms(spec: &Value, schema: &Value, value: &Value) {
    let schema = resolve(spec, schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    let kinds = schema["type"].to_string();
    assert!(
        kinds.contains(kind) || kind == "integer" && kinds.contains("number"),
        "{value} is not {schema}"
    );
    assert!(
        schema["enum"].as_array().is_none_or(|allowed| allowed.contains(value)),
        "{value} is not {schema}"
    );
    value
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|item| assert_conforms(spec, &schema["items"], item));
    if let Some(fields) = value.as_object() {
        for name in schema["required"].as_array().into_iter().flatten() {
            assert!(fields.contains_key(name.as_str().unwrap()), "{value} lacks {name}");
        }
        for (name, field) in fields {
            assert_conforms(
                spec,
                schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]),
                field,
            );
        }
    }
}

#[test]
fn the_router_does_what_the_openapi_file_says() {
    let spec: Value = serde_json::from_str(include_str!("../../../docs/openapi.json")).unwrap();
    let (files, new) = (Files::new(), node(""));
    let cluster = Cluster::new(
        2,
        &format!("--slow-after 0 --config {}", files.write("c.toml", "[groups.scores]")),
    );
    let mut client = cluster.client();
    for (template, item) in spec["paths"].as_object().unwrap() {
        let path =
            template.replace("{key}", "Tom").replace("{group}", "scores").replace("{name}", "b");
        for method in ["POST", "PUT", "PATCH", "GET", "HEAD", "DELETE"] {
            let Some(operation) = item.get(method.to_lowercase()) else {
                // HEAD goes wherever GET does.
                assert!(
                    client.call(method, &path, &[], "").status == 405 || method == "HEAD",
                    "{method} {path}"
                );
                continue;
            };
            let example = &resolve(&spec, &operation["requestBody"])["content"]["application/json"];
            if !example.is_null() {
                assert_conforms(&spec, &example["schema"], &example["example"]);
            }
            let response = client.call(
                method,
                &if method == "PATCH" { format!("{path}?ttl=1h") } else { path.clone() },
                &[],
                if method == "PATCH" {
                    String::new()
                } else {
                    example["example"]
                        .to_string()
                        .replace("10.0.0.4:8001", &new.address.to_string())
                },
            );
            let described = resolve(&spec, &operation["responses"][response.status.to_string()]);
            assert!(
                response.status < 300 && !described.is_null(),
                "{method} {path}: {:?}",
                response.brief()
            );
            for name in response
                .headers
                .keys()
                .filter(|name| name.starts_with("x-cache") || *name == "etag")
            {
                assert!(
                    described["headers"]
                        .to_string()
                        .to_lowercase()
                        .contains(&format!("\"{name}\"")),
                    "{method} {path}: {name}"
                );
            }
            if !response.body.is_empty() {
                let media = response.header("content-type").split(';').next().unwrap();
                let content = described["content"]
                    .get(media)
                    .unwrap_or_else(|| panic!("{method} {path}: {media}"));
                if media == "application/json" {
                    assert_conforms(&spec, &content["schema"], &response.json());
                }
            }
        }
    }
}
