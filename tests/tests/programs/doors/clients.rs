//! Real clients and their own test suites, against a router with three nodes.
//!
//! `.ci/clients` installs them. Their scripts are in `tests/clients`.

use super::{assert_has, cluster};
use crate::setup::{Cluster, Files};
use std::process::Command;

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/clients");
pub const INSTALLED: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/clients");
const TOKEN: &str = "token-of-sixteen-bytes";

/// Runs a shell command that must succeed, and returns all that it printed.
#[track_caller]
pub fn run(cluster: &Cluster, script: &str) -> String {
    let [redis, memcached] = ["redis", "memcached"].map(|door| cluster.router.door(door));
    let output = Command::new("timeout")
        .args(["300", "bash", "-o", "pipefail", "-ec", script])
        .current_dir(SCRIPTS)
        .env("PATH", format!("{INSTALLED}/python/bin:{}", std::env::var("PATH").unwrap()))
        .env("NODE_PATH", format!("{INSTALLED}/node_modules"))
        .env("PYTHONPATH", format!("{INSTALLED}/django/tests:{SCRIPTS}"))
        .envs([("PYTHONDONTWRITEBYTECODE", "1"), ("INSTALLED", INSTALLED), ("TOKEN", TOKEN)])
        .envs([
            ("HTTP", cluster.router.address.to_string()),
            ("HOST", redis.ip().to_string()),
            ("REDIS_PORT", redis.port().to_string()),
            ("MEMCACHED_PORT", memcached.port().to_string()),
        ])
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{printed}");
    printed
}

fn patient_cluster() -> Cluster {
    cluster("--timeout 5s")
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn djangos_own_tests_of_its_redis_and_memcached_backends() {
    for suite in ["RedisCacheTests", "PyMemcacheCacheTests", "PyLibMCCacheTests"] {
        // One of the tests takes memcached's limit on a value for granted.
        let cluster = cluster("--timeout 5s --max-value 1MiB");
        let script = format!(
            "python $INSTALLED/django/tests/runtests.py --settings django_settings --parallel 1 cache.tests.{suite}"
        );
        let printed = run(&cluster, &script);
        let summary = Vec::from_iter(
            printed.lines().filter(|line| line.starts_with("Ran ") || line.starts_with("OK")),
        );
        println!("{suite}: {summary:?}");
        // Django skips a few by itself, such as those about culling, which only its own stores do.
        assert_eq!(summary[1], "OK (skipped=3)", "{printed}");
    }
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn redis_py_django_redis_limits_and_requests_cache() {
    assert_has(run(&patient_cluster(), "python python_clients.py Plain"), "OK");
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn redis_py_and_pymemcache_with_a_token_over_tls() {
    let files = Files::new();
    let (certificate, key) = files.certificate("127.0.0.1");
    let cluster = cluster(&format!(
        "--bind 127.0.0.1 --tls-cert {certificate} --tls-key {key} --token-file {}",
        files.write("token", TOKEN)
    ));
    assert_has(
        run(&cluster, &format!("CERTIFICATE={certificate} python python_clients.py Secured")),
        "OK",
    );
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn the_clients_rate_limiter_and_lock_of_node() {
    assert_has(run(&patient_cluster(), "node node_clients.cjs"), "all passed");
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn laravel_on_phpredis_and_the_sessions_of_php() {
    assert_has(
        run(&patient_cluster(), "php laravel.php && php sessions.php"),
        "laravel passed\nsessions passed",
    );
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn dalli_and_the_stores_of_rails_also_with_a_token_by_sasl() {
    assert_has(run(&patient_cluster(), "TOKEN= ruby ruby_clients.rb"), "all passed");
    let files = Files::new();
    assert_has(
        run(
            &cluster(&format!("--token-file {}", files.write("token", TOKEN))),
            "ruby ruby_clients.rb",
        ),
        "all passed",
    );
}

#[test]
#[ignore = "needs redis-cli and redis-benchmark"]
fn redis_cli_and_redis_benchmark() {
    let (cluster, to) = (patient_cluster(), "-h $HOST -p $REDIS_PORT");
    assert_has(
        run(&cluster, &format!("seq -f 'SET key-%g v' 20000 | redis-cli {to} --pipe")),
        "errors: 0, replies: 20000",
    );
    assert_eq!(
        run(
            &cluster,
            &format!(
                "redis-cli {to} --scan --pattern 'key-*' | sort -u | wc -l; redis-cli {to} -3 get key-1"
            )
        ),
        "20000\nv\n"
    );
    let printed =
        run(&cluster, &format!("redis-benchmark {to} -t ping,set,get,incr,mset -n 2000 --csv"));
    assert_eq!((printed.lines().count(), printed.contains("WARNING")), (7, false), "{printed}");
    assert_eq!(cluster.router.redis().call("GET counter:__rand_int__"), "\"2000\"");
}

#[test]
#[ignore = "needs ccache"]
fn ccache_with_a_password() {
    let files = Files::new();
    let cluster = cluster(&format!("--token-file {}", files.write("token", TOKEN)));
    files.write("a.c", "int answer = 42;");
    // Each time with no local cache.
    let compile = |folder: &str, password: &str| {
        let script = format!(
            "cd {}; export CCACHE_DIR={folder} CCACHE_REMOTE_STORAGE=http://user:{password}@$HTTP/cache
            ccache cc -c a.c; ccache --print-stats",
            files.path("")
        );
        run(&cluster, &script)
    };
    assert_has(compile("first", TOKEN), "\ncache_miss\t1");
    assert_has(compile("stranger", "wrong"), "\ncache_miss\t1");
    assert_has(compile("second", TOKEN), "\ndirect_cache_hit\t1");
}

#[test]
#[ignore = "needs turbo, from .ci/clients"]
fn turborepo_with_a_team_id_that_it_does_not_send() {
    let files = Files::new();
    let cluster = cluster(&format!("--token-file {}", files.write("token", TOKEN)));
    let package =
        r#"{"name": "p", "packageManager": "npm@10.0.0", "scripts": {"build": "echo 630 > out"}}"#;
    files.write("package.json", package);
    files.write("package-lock.json", r#"{"lockfileVersion": 3, "packages": {}}"#);
    files.write("turbo.json", r#"{"tasks": {"build": {"inputs": ["token"], "outputs": ["out"]}}}"#);
    let build = |team: &str| {
        let script = format!(
            "cd {}; rm -f out; export TURBO_API=http://$HTTP/cache TURBO_TOKEN=$TOKEN {team}
            export TURBO_TELEMETRY_DISABLED=1 TURBO_NO_UPDATE_NOTIFIER=1 NO_UPDATE_NOTIFIER=1
            $INSTALLED/node_modules/.bin/turbo run build --cache=remote:rw; echo out: $(<out)",
            files.path("")
        );
        run(&cluster, &script)
    };
    assert_has(build("TURBO_TEAM=any"), "400 Bad Request");
    assert_has(build("TURBO_TEAMID=any"), "cache miss");
    let second = build("TURBO_TEAMID=any");
    for part in ["cache hit", "out: 630", "Remote caching unavailable"] {
        assert_has(&second, part);
    }
}

#[test]
#[ignore = "needs memcached-tool (Debian: memcached)"]
fn memcached_tool_dumps_the_keys() {
    let cluster = patient_cluster();
    cluster.router.memcached().call("set a:b 7 0 2·hi·");
    let script = "/usr/share/memcached/scripts/memcached-tool $HOST:$MEMCACHED_PORT dump";
    assert_has(run(&cluster, script), "add a:b 7 0 2\r\nhi\r\n");
}

#[test]
#[ignore = "needs memccapable (Debian: libmemcached-tools)"]
fn memccapable() {
    assert_eq!(
        run(&patient_cluster(), "memccapable -h $HOST -p $MEMCACHED_PORT -t 30")
            .matches("[pass]")
            .count(),
        54
    );
}
