//! Runs the manual's recipes as they are written, with no pauses. Only addresses are changed.

use crate::setup::{Files, NODE, ROUTER, assert_all_kept, number};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use ringcache_tests::{Client, eventually, own_ip};
use serde_json::json;
use std::collections::BTreeSet;
use std::net::{IpAddr, TcpListener};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// The ports in the manual. They become consecutive free ones.
const PORTS: [u16; 11] = [8000, 8001, 8002, 8003, 8004, 8010, 9000, 2379, 2380, 6379, 11211];

/// Stands in for systemd.
const SYSTEMCTL: &str = r#"systemctl() {
    local port=${2#*@}
    if [[ -e $port.pid ]]; then
        kill "$(<"$port.pid")"
        while curl -so /dev/null "$RINGCACHE_BIND:$port/health"; do :; done
    fi
    ringcache-node --port "$port" ${STATE:+--state-file "$port.state"} &
    echo $! >"$port.pid"
}
"#;

/// The `N` fenced blocks of `language` on a page. Any that is added needs a test too.
#[track_caller]
fn blocks<const N: usize>(page: &str, language: &str) -> [String; N] {
    let text = std::fs::read_to_string(format!("{ROOT}/{page}")).unwrap();
    let fenced = text.split("```").skip(1).step_by(2);
    let blocks = fenced.filter_map(|block| block.strip_prefix(&format!("{language}\n")));
    Vec::from_iter(blocks.map(String::from)).try_into().unwrap()
}

/// A user's terminal, in an empty folder, with the programs installed.
struct Terminal {
    files: Files,
    ip: IpAddr,
    first_port: u16,
    /// Each leads a process group, which holds what it left running.
    shells: Vec<Child>,
}

impl Terminal {
    fn new() -> Self {
        let (files, ip) = (Files::new(), own_ip());
        let links = [
            (NODE, "ringcache-node"),
            (ROUTER, "ringcache-router"),
            (&format!("{ROOT}/run.sh"), "run.sh"),
            (&format!("{ROOT}/README.md"), "README.md"),
        ];
        links.iter().for_each(|(target, name)| symlink(target, files.path(name)).unwrap());
        let are_free = |&first: &u16| {
            (first..first + PORTS.len() as u16).all(|port| TcpListener::bind((ip, port)).is_ok())
        };
        let first_port = (20_000..30_000).step_by(100).find(are_free).unwrap();
        Self { files, ip, first_port, shells: Vec::new() }
    }

    fn localised(&self, text: &str) -> String {
        let text = text.replace("localhost", "127.0.0.1").replace("127.0.0.1", "{ip}");
        let numbered = PORTS.iter().enumerate();
        let marked = numbered.fold(text, |text, (n, port)| {
            text.replace(&port.to_string(), &format!("{{port {n}}}"))
        });
        let with_port = |text: String, n: u16| {
            text.replace(&format!("{{port {n}}}"), &(self.first_port + n).to_string())
        };
        (0..PORTS.len() as u16).fold(marked, with_port).replace("{ip}", &self.ip.to_string())
    }

    fn client(&self) -> Client {
        Client::new((self.ip, self.first_port).into())
    }

    /// Starts a script, and returns the path of its standard output.
    fn start(&mut self, script: &str) -> String {
        let (folder, output) =
            (self.files.path(""), self.files.path(&format!("{}.out", self.shells.len())));
        let defaults = [
            ("RINGCACHE_BIND", "127.0.0.1"),
            ("RINGCACHE_PORT", "8000"),
            ("RINGCACHE_REDIS_PORT", "6379"),
            ("RINGCACHE_MEMCACHED_PORT", "11211"),
            ("RINGCACHE_ROUTER", "127.0.0.1:8000"),
            ("ETCD_LISTEN_CLIENT_URLS", "http://127.0.0.1:2379"),
            ("ETCD_ADVERTISE_CLIENT_URLS", "http://127.0.0.1:2379"),
            ("ETCD_LISTEN_PEER_URLS", "http://127.0.0.1:2380"),
        ];
        let mut shell = Command::new("bash");
        shell.args(["-euc", &self.localised(script)]).current_dir(&folder).process_group(0);
        shell.env_clear().envs(defaults.map(|(name, value)| (name, self.localised(value))));
        shell
            .env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()))
            .env("RINGCACHE_BIN", &folder);
        let log = std::fs::File::options()
            .create(true)
            .append(true)
            .open(self.files.path("log"))
            .unwrap();
        shell.stdout(std::fs::File::create(&output).unwrap()).stderr(log);
        self.shells.push(shell.spawn().unwrap());
        output
    }

    /// Runs a script that ends in `./run.sh`, until that is ready.
    fn start_cluster(&mut self, script: &str) {
        let output = self.start(script);
        eventually("it is ready", || {
            std::fs::read_to_string(&output).unwrap().contains("is ready")
        });
    }

    /// Runs a script, which must succeed, and returns its output.
    #[track_caller]
    fn run(&mut self, script: &str) -> String {
        let (output, shell) = (self.start(script), self.shells.last_mut().unwrap());
        eventually("the script ends", || shell.try_wait().unwrap().is_some());
        assert!(shell.wait().unwrap().success(), "{script}");
        std::fs::read_to_string(output).unwrap()
    }

    /// Runs a script, whose output must have each of `parts`, in order.
    #[track_caller]
    fn expect(&mut self, script: &str, parts: &[&str]) {
        let output = self.run(script);
        let rest = parts
            .iter()
            .try_fold(&*output, |rest, part| Some(rest.split_once(&self.localised(part))?.1));
        assert!(rest.is_some(), "{script}\ngave\n{output}");
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        for shell in &mut self.shells {
            let _ = killpg(Pid::from_raw(shell.id() as i32), Signal::SIGKILL);
            let _ = shell.wait();
        }
        if std::thread::panicking() {
            eprintln!("{}", std::fs::read_to_string(self.files.path("log")).unwrap_or_default());
        }
    }
}

#[test]
fn the_readme_and_the_api_page() {
    let ([_build_and_test, first_steps, _other_doors], mut terminal) =
        (blocks("README.md", "sh"), Terminal::new());
    terminal.start_cluster("./run.sh");
    assert_eq!(terminal.run(&first_steps), "630");
    let [values, expiry, conditions, counters, batch] = blocks("docs/api.md", "sh");
    assert_eq!(terminal.run(&values), "630");
    terminal.expect(&expiry, &["x-cache-ttl: ", "abc"]);
    terminal.expect(&conditions, &["304 Not Modified", "condition failed"]);
    assert_eq!(terminal.run(&counters), "53");
    terminal.expect(&batch, &["\"value\":\"x\"", "\"value\":\"2\"", "{\"status\":200}]}"]);
    let values = ["Tom", "owner"].map(|key| terminal.client().value(key).unwrap());
    assert_eq!(values, ["631", "me"]);
}

#[test]
fn a_failover() {
    let ([freeze_and_thaw], mut terminal) = (blocks("docs/failover.md", "sh"), Terminal::new());
    let printed = terminal.run(&freeze_and_thaw);
    assert!(printed.contains("631") && printed.ends_with("cache miss"), "{printed}");
}

#[test]
#[ignore = "needs redis-cli"]
fn invalidation() {
    let ([config], [start, index, refill, lease]) =
        (blocks("docs/invalidation.md", "toml"), blocks("docs/invalidation.md", "sh"));
    let mut terminal = Terminal::new();
    // A long window, so that the test does not depend on the machine's speed.
    terminal.files.write("pages.toml", config.replace("\"2s\"", "\"60s\""));
    terminal.start_cluster(&start);
    let at_host = |script: &str| script.replace("redis-cli -p", "redis-cli -h localhost -p");
    assert_eq!(terminal.run(&at_host(&refill)), "\n0\nOK\n\n");
    terminal.expect(&lease, &["the lease has ended"]);
    assert!(terminal.run(&at_host(&index)).ends_with("\n\n\n"));
}

#[test]
#[ignore = "needs redis-cli"]
fn collections() {
    let ([start, commands], mut terminal) = (blocks("docs/collections.md", "sh"), Terminal::new());
    terminal.start_cluster(&start);
    let printed = terminal.run(&commands.replace("redis-cli -p", "redis-cli -h localhost -p"));
    assert_eq!(printed, "2\n/home\n/world\n2\nTom\n");
}

#[test]
fn adding_and_draining() {
    let ([subcommands, over_http], mut terminal) =
        (blocks("docs/resizing.md", "sh"), Terminal::new());
    terminal.start_cluster("./run.sh");
    let mut client = terminal.client();
    client.fill(0..5000, number);
    terminal.run(&(subcommands + &over_http));
    terminal.expect("ringcache-router wait", &["8002", "8003", "\na ", "8001  2  "]);
    assert_eq!(client.states().len(), 3);
    assert_all_kept(&mut client, 5000);
}

#[test]
fn rolling_upgrades_keep_every_key_and_weight() {
    let [_, restarting, draining] = blocks("docs/restarts.md", "sh");
    for (recipe, copies, state) in
        [(&restarting, 2, ""), (&restarting, 1, "yes"), (&draining, 1, "")]
    {
        let (mut terminal, systemctl) = (Terminal::new(), format!("STATE={state}\n{SYSTEMCTL}"));
        let nodes = "nodes = [{address = '127.0.0.1:8001', weight = 2}, '127.0.0.1:8002', '127.0.0.1:8003']";
        terminal.files.write("c.toml", terminal.localised(&format!("copies = {copies}\n{nodes}")));
        terminal.run(&format!(
            "{systemctl}for port in 8001 8002 8003; do systemctl start n@$port; done"
        ));
        terminal.start_cluster("ringcache-router --config c.toml --require-all --startup-timeout 1m | { read -r; echo is ready; cat; }");
        let mut client = terminal.client();
        client.fill(0..5000, number);
        terminal.run(&format!("{systemctl}{recipe}"));
        assert_all_kept(&mut client, 5000);
        assert_eq!(client.get("/admin/nodes").json()["nodes"][0]["weight"], json!(2));
    }
}

#[test]
fn a_node_alone_restarts_warm() {
    let [restart, _, _] = blocks("docs/restarts.md", "sh");
    Terminal::new().expect(&restart, &["listening on", "listening on", "630"]);
}

#[test]
#[ignore = "needs redis-cli"]
fn the_other_doors() {
    let ([_, _, readme], [redis, transfer], [memcached]) = (
        blocks("README.md", "sh"),
        blocks("docs/redis.md", "sh"),
        blocks("docs/memcached.md", "sh"),
    );
    let (mut terminal, on_this_host) =
        (Terminal::new(), |script: &str| script.replace("redis-cli", "redis-cli -h localhost"));
    terminal.start_cluster("./run.sh");
    terminal.expect(&on_this_host(&readme), &["OK", "589", "STORED", "VALUE Jack 0 3", "589"]);
    terminal.expect(&on_this_host(&redis), &["OK", "630"]);
    assert_eq!(terminal.run(&on_this_host(&transfer)), "OK\n619\n");
    terminal.expect(&memcached, &["VALUE Tom 7 3", "x-cache-flags: 7", "630"]);
}

#[test]
#[ignore = "needs redis-cli and redis-server"]
fn moving_in_and_on_call() {
    let ([import], [questions]) =
        (blocks("docs/moving-in.md", "sh"), blocks("docs/on-call.md", "sh"));
    let (mut terminal, old) = (Terminal::new(), crate::doors::real_redis());
    ringcache_tests::Redis::new(old.address).call("SET user:1 Tom");
    terminal.start_cluster("./run.sh");
    terminal.files.write("url", format!("redis://{}", old.address));
    terminal.expect(&import.replace("redis://127.0.0.1:6390", "$(<url)"), &["1 copied"]);
    let answers = ["cmd=client|list", "cmdstat_slowlog|get", "user:*", "refused_commands_total"];
    terminal.expect(&questions.replace("redis-cli", "redis-cli -h localhost"), &answers);
}

#[test]
fn tokens() {
    // The replay's own tests have the first.
    let ([_, tokens], mut terminal) = (blocks("docs/operations.md", "sh"), Terminal::new());
    terminal.expect(&tokens, &["\"items\":0"]);
    let mode = std::fs::metadata(terminal.files.path("admin.token")).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn every_recipe_makes_tokens_that_can_stand_in_a_url() {
    for file in ["docs/operations.md", "docs/deploying.md", "deploy/compose.yaml"] {
        let text = std::fs::read_to_string(format!("{ROOT}/{file}")).unwrap();
        let lines = Vec::from_iter(text.lines().filter(|line| line.contains("/dev/urandom")));
        assert!(!lines.is_empty(), "{file}");
        for line in lines {
            // The pipeline alone, without the shell's words around it.
            let mut parts = line.split(['(', ')', '{', ';', '>']);
            let recipe = parts.find(|part| part.contains("/dev/urandom")).unwrap();
            let recipe = recipe.trim().trim_start_matches("do ");
            let output = Terminal::new().run(&format!("for _ in {{1..50}}; do {recipe}; done"));
            let tokens = BTreeSet::from_iter(output.lines());
            assert_eq!(tokens.len(), 50, "{line}");
            for token in tokens {
                let is_plain = token.bytes().all(|byte| byte.is_ascii_alphanumeric());
                assert!(is_plain && token.len() >= 32, "{line} gave {token}");
            }
        }
    }
}

#[test]
#[ignore = "needs python3"]
fn read_through() {
    let ([config], [start, reads]) =
        (blocks("docs/groups.md", "toml"), blocks("docs/groups.md", "sh"));
    let mut terminal = Terminal::new();
    terminal.files.write("groups.toml", terminal.localised(&config));
    terminal.start_cluster(&start);
    terminal.expect(&reads, &["x-cache: miss", "630", "x-cache: hit", "630"]);
    assert_eq!(terminal.client().get("/groups/scores/Tom").header("x-cache"), "miss");
}

#[test]
#[ignore = "needs etcd (Debian: etcd-server)"]
fn several_routers() {
    let ([start, _simulation], mut terminal) = (blocks("docs/routers.md", "sh"), Terminal::new());
    // Two routers cannot share the ports of the other doors.
    let start = format!("unset RINGCACHE_REDIS_PORT RINGCACHE_MEMCACHED_PORT\n{start}");
    let curl = "curl -s --retry 6 --retry-connrefused";
    let script =
        format!("{start}{curl} -d 630 localhost:8000/cache/Tom; {curl} localhost:8010/cache/Tom");
    terminal.expect(&script, &["630"]);
}

#[test]
#[ignore = "needs systemd-analyze"]
fn the_systemd_units_are_valid() {
    let terminal = Terminal::new();
    let units = ["ringcache-node@.service", "ringcache-router.service"].map(|name| {
        let unit = std::fs::read_to_string(format!("{ROOT}/deploy/systemd/{name}")).unwrap();
        terminal
            .files
            .write(
                name,
                unit.replace("=ringcache-router ", "=@ringcache-router ")
                    .replace("=ringcache-node ", "=@ringcache-node ")
                    .replace("=@", &format!("={}", terminal.files.path(""))),
            )
            .replace("@.", "@8001.")
    });
    let output = Command::new("systemd-analyze").arg("verify").args(units).output().unwrap();
    assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(0), ""));
}
