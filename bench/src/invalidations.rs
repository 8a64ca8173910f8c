//! What an application's users see: two stories of an index, and one of a refill.
//!
//! One Redis client tells each to ringcache, to twemproxy before three Redis, and to one Redis.

use crate::heading;
use crate::servers::{SERVER_CORE, ours, redis, redis_at, twemproxy};
use ringcache_tests::{Program, Redis, Reply, Signal};
use std::thread::sleep;
use std::time::Duration;
use tempfile::TempDir;

const PAGES: usize = 300;
const OUTAGE: Duration = Duration::from_secs(2);
const REFILL_WINDOW: Duration = Duration::from_secs(2);
/// Long enough for either proxy to take a server back.
const RECOVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    /// With these flags.
    Ringcache(&'static str),
    Twemproxy,
    OneRedis,
}

const CONTENDERS: [Contender; 4] = [
    Contender::Ringcache("--protect-indexes --refill-window 2s"),
    Contender::Ringcache(""),
    Contender::Twemproxy,
    Contender::OneRedis,
];

struct Cache {
    contender: Contender,
    servers: Vec<Program>,
    client: Redis,
    /// The proxy and its files, if there is one.
    proxy: Option<(Program, Option<TempDir>)>,
}

impl Cache {
    fn start(contender: Contender) -> Self {
        let servers: Vec<_> = match contender {
            Contender::Ringcache(_) => (0..3).map(|_| ours(SERVER_CORE, "node", "")).collect(),
            Contender::Twemproxy => (0..3).map(|_| redis(&[])).collect(),
            Contender::OneRedis => vec![redis(&[])],
        };
        let addresses = servers.iter().map(|server| server.address);
        let (client, proxy) = match contender {
            Contender::Ringcache(flags) => {
                let nodes = addresses.enumerate().map(|(n, address)| format!("{n}={address} "));
                let flags = format!("{} --redis-port 0 {flags}", String::from_iter(nodes));
                let router = ours(SERVER_CORE, "router", &flags);
                (router.redis(), Some((router, None)))
            }
            Contender::Twemproxy => {
                let settings = "  redis: true\n  auto_eject_hosts: true\n  timeout: 500\n  \
                    server_failure_limit: 1\n  server_retry_timeout: 1000\n";
                let (proxy, files) = twemproxy(addresses, settings);
                (Redis::new(proxy.address), Some((proxy, Some(files))))
            }
            Contender::OneRedis => (Redis::new(servers[0].address), None),
        };
        Self { contender, servers, client, proxy }
    }

    /// Sends `commands` for each page, with `PAGE` for its key. Errors are ignored.
    fn for_each_page(&mut self, commands: &str) -> String {
        let each = (0..PAGES).map(|n| commands.replace("PAGE", &format!("page-{n}")));
        self.client.call(&Vec::from_iter(each).join("; "))
    }

    fn cache_pages(&mut self) {
        self.for_each_page("HSET tag PAGE 1; SET PAGE old EX 3600");
    }

    fn old_pages(&mut self) -> usize {
        self.for_each_page("GET PAGE").matches("\"old\"").count()
    }

    fn old_pages_after_an_invalidation(&mut self) -> usize {
        let listed = self.client.command(&["HKEYS", "tag"]);
        for key in listed.items().iter().map(Reply::text) {
            assert!(self.client.call(&format!("DEL {key}")).starts_with(':'));
        }
        self.old_pages()
    }

    /// The position of the server that has the index.
    fn index_server(&mut self) -> usize {
        self.client.call("HSET tag first 1");
        match (self.contender, &self.proxy) {
            (Contender::Ringcache(_), Some((router, _))) => {
                router.client().owners("tag")[0].parse().unwrap()
            }
            _ => {
                let has_it =
                    |server: &Program| Redis::new(server.address).call("EXISTS tag") == ":1";
                self.servers.iter().position(has_it).unwrap()
            }
        }
    }

    fn index_server_restarts(&mut self) -> usize {
        self.cache_pages();
        let at = self.index_server();
        let (ip, port) = (self.servers[at].address.ip(), self.servers[at].address.port());
        self.servers[at].kill();
        self.servers[at] = match self.contender {
            Contender::Ringcache(_) => {
                ours(SERVER_CORE, "node", &format!("--bind {ip} --port {port}"))
            }
            _ => redis_at(self.servers[at].address, &[]),
        };
        sleep(RECOVERY);
        if self.contender == Contender::OneRedis {
            self.client = Redis::new(self.servers[at].address);
        }
        self.old_pages_after_an_invalidation()
    }

    fn index_server_freezes(&mut self) -> usize {
        let at = self.index_server();
        let frozen = self.servers.remove(at);
        frozen.signal(Signal::SIGSTOP);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                sleep(OUTAGE);
                frozen.signal(Signal::SIGCONT);
            });
            // By now a proxy has ejected the server. One Redis answers once it has thawed.
            self.client.call("HLEN tag");
            self.cache_pages();
        });
        sleep(RECOVERY);
        self.old_pages_after_an_invalidation()
    }

    fn refills_race_deletes(&mut self) -> usize {
        for commands in ["GET PAGE", "DEL PAGE", "SET PAGE old EX 3600"] {
            self.for_each_page(commands);
        }
        sleep(REFILL_WINDOW);
        self.old_pages()
    }
}

pub fn run() {
    heading(&format!(
        "old pages of {PAGES} | ringcache with the settings | without | twemproxy | one Redis"
    ));
    let tell = |name: &str, story: fn(&mut Cache) -> usize| {
        let counts = CONTENDERS.map(|contender| story(&mut Cache::start(contender)).to_string());
        println!("| {name} | {} |", counts.join(" | "));
    };
    tell(
        "the index's server restarts, and then the tag is invalidated",
        Cache::index_server_restarts,
    );
    tell("it is frozen for 2 s while the pages are cached", Cache::index_server_freezes);
    tell("2 s after each page was stored in a race with its delete", Cache::refills_race_deletes);
}
