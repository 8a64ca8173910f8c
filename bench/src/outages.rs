//! Five stories of an outage, told by one memcached client to ringcache and to twemproxy.
//!
//! Each of three servers is behind a relay, and an outage is a cut in the first relay.

use crate::heading;
use crate::servers::{SERVER_CORE, memcached, ours, twemproxy};
use ringcache_tests::{Memcached, Program, Relay, eventually};
use std::time::Duration;
use tempfile::TempDir;

const KEYS: usize = 1000;
/// twemproxy tries an ejected server again after this long.
const RETRY: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
enum Event {
    /// Sets every key to this, until that is acknowledged.
    Set(&'static str),
    /// The same just once, as the outage begins. Those to the first server are held up on the way.
    SetAndCut(&'static str),
    Delete,
    Cut,
    Restore,
    RestartProxy,
}

use Event::{Cut, Delete, RestartProxy, Restore, Set, SetAndCut};

/// At the end of each, a read of `old` is stale.
const STORIES: [(&str, &[Event]); 5] = [
    ("the owner returns after an overwrite", &[Set("old"), Cut, Set("new"), Restore]),
    ("the owner returns after a delete", &[Set("old"), Cut, Delete, Restore]),
    ("a second outage", &[Cut, Set("old"), Restore, Set("new"), Cut]),
    ("a write arrives late", &[SetAndCut("old"), Set("new"), Restore]),
    ("the proxy restarts during the outage", &[Set("old"), Cut, Set("new"), RestartProxy, Restore]),
];

#[derive(Clone, Copy, PartialEq)]
enum Contender {
    Ringcache,
    Twemproxy,
}

struct Proxy {
    program: Program,
    client: Memcached,
    _files: Option<TempDir>,
}

impl Contender {
    fn server(self) -> Program {
        if self == Self::Ringcache { ours(SERVER_CORE, "node", "") } else { memcached("") }
    }

    fn proxy(self, relays: &[Relay]) -> Proxy {
        let addresses = relays.iter().map(|relay| relay.address);
        if self == Self::Ringcache {
            let nodes = String::from_iter(
                addresses.enumerate().map(|(n, address)| format!("n{n}={address} ")),
            );
            let program =
                ours(SERVER_CORE, "router", &(nodes + "--memcached-port 0 --startup-timeout 1s"));
            return Proxy { client: program.memcached(), program, _files: None };
        }
        let settings = format!(
            "  auto_eject_hosts: true\n  timeout: 500\n  server_failure_limit: 1\n  server_retry_timeout: {}\n",
            RETRY.as_millis()
        );
        let (program, files) = twemproxy(addresses, &settings);
        Proxy { client: Memcached::new(program.address), program, _files: Some(files) }
    }

    /// Returns the stale reads.
    fn hear(self, story: &[Event]) -> usize {
        let servers = [(); 3].map(|()| self.server());
        let relays = servers.each_ref().map(|server| Relay::to(server.address));
        let mut proxy = self.proxy(&relays);
        let set = |value| move |key| format!("set key-{key} 0 0 3\r\n{value}\r\n");
        for event in story {
            match *event {
                Set(value) => drop(proxy.until_answered(set(value))),
                Delete => drop(proxy.until_answered(|key| format!("delete key-{key}\r\n"))),
                SetAndCut(value) => {
                    relays[0].cut();
                    proxy.ask(set(value));
                }
                Cut => {
                    relays[0].cut();
                    proxy.read_all();
                }
                Restore => {
                    relays[0].restore();
                    match self {
                        Self::Ringcache => proxy.program.client().until_state("n0", "up"),
                        Self::Twemproxy => std::thread::sleep(RETRY + Duration::from_millis(200)),
                    }
                }
                RestartProxy => {
                    proxy.program.kill();
                    proxy = self.proxy(&relays);
                }
            }
        }
        proxy.read_all().matches("\nold").count()
    }
}

impl Proxy {
    /// Sends a command for each key, and returns the replies.
    fn ask(&mut self, command: impl Fn(usize) -> String) -> String {
        self.client.0.send_raw(String::from_iter((0..KEYS).map(command))).unwrap();
        let (mut replies, mut count) = (String::new(), 0);
        for line in std::io::BufRead::lines(self.client.0.stream().unwrap()) {
            let line = line.unwrap();
            count += usize::from(!line.starts_with("VALUE") && line != "old" && line != "new");
            replies += &(line + "\n");
            if count == KEYS {
                break;
            }
        }
        replies
    }

    fn until_answered(&mut self, command: impl Fn(usize) -> String) -> String {
        let mut replies = String::new();
        eventually("no command fails", || {
            replies = self.ask(&command);
            !replies.contains("ERROR")
        });
        replies
    }

    fn read_all(&mut self) -> String {
        self.until_answered(|key| format!("get key-{key}\r\n"))
    }
}

pub fn run() {
    heading(&format!(
        "stale reads of {KEYS} keys, when one server of three was away | ringcache | twemproxy"
    ));
    for (name, story) in STORIES {
        let [ours, theirs] =
            [Contender::Ringcache, Contender::Twemproxy].map(|contender| contender.hear(story));
        println!("| {name} | {ours} | {theirs} |");
    }
}
