//! How many round trips to the nodes a command waits for.

use crate::doors::DOORS;
use crate::setup::{named, node, router};
use crate::turnstile::Turnstile;
use ringcache_tests::{Program, Redis};

const SCRIPT: &str = "return\tredis.call('incr',KEYS[1])";

pub struct Counted {
    pub router: Program,
    pub nodes: Vec<Program>,
    pub turnstile: Turnstile,
    router_flags: String,
}

fn router_with_open_links(flags: &str) -> Program {
    let router = router(flags);
    router.client().until_synced();
    router.client().fill(0..1000, |_| "v".into());
    router
}

impl Counted {
    pub fn new(nodes: usize, node_flags: &str, flags: &str) -> Self {
        let (turnstile, nodes) =
            (Turnstile::default(), Vec::from_iter((0..nodes).map(|_| node(node_flags))));
        let list = named(nodes.iter().map(|node| turnstile.before(node.address)));
        let router_flags = format!("{list} {DOORS} --threads 1 --timeout 60s {flags}");
        Self { router: router_with_open_links(&router_flags), nodes, turnstile, router_flags }
    }

    pub fn restart_router(&mut self) {
        self.router.kill();
        self.router = router_with_open_links(&self.router_flags);
    }

    /// Runs `client`, which must take one round trip for each number in `trips`, with so many ops.
    #[track_caller]
    pub fn assert_trips<T: Send>(&self, trips: &[usize], client: impl FnOnce() -> T + Send) -> T {
        self.turnstile.close();
        let result = std::thread::scope(|scope| {
            let client = scope.spawn(client);
            trips.iter().for_each(|&ops| self.turnstile.pass(ops));
            client.join().unwrap()
        });
        self.turnstile.open();
        result
    }

    #[track_caller]
    pub fn redis(&self, commands: &str, trips: &[usize]) -> String {
        let mut redis = self.router.redis();
        self.assert_trips(trips, || redis.call(commands))
    }

    #[track_caller]
    fn memcached(&self, commands: &str, trips: &[usize]) -> String {
        let mut memcached = self.router.memcached();
        self.assert_trips(trips, || memcached.call(commands))
    }

    /// Sends each command on a connection of its own, once the router has read the one before.
    pub fn send_each(&self, commands: &[&str]) -> Vec<Redis> {
        // The router has one thread, and reads its connections in the order in which they send.
        let mut pinger = self.router.redis();
        let send = |command: &&str| {
            let mut redis = self.router.redis();
            redis.call("PING");
            redis.0.send_raw(format!("{command}\r\n")).unwrap();
            pinger.call("PING");
            redis
        };
        commands.iter().map(send).collect()
    }

    /// Closes the turnstile. Each client sends its command once that holds those before it.
    fn hold_in_flight(&self, clients: usize, command: impl Fn(usize) -> String) -> Vec<Redis> {
        self.turnstile.close();
        let send = |n| {
            let mut redis = self.router.redis();
            redis.0.send_raw(format!("{}\r\n", command(n))).unwrap();
            self.turnstile.until_holding(n);
            redis
        };
        (1..=clients).map(send).collect()
    }
}

pub fn replies(clients: &mut [Redis]) -> String {
    Vec::from_iter(clients.iter_mut().map(|client| client.receive().unwrap().to_string()))
        .join("; ")
}

#[test]
fn a_command_does_not_wait_for_the_batches_before_it() {
    let cluster = Counted::new(1, "", "");
    let mut clients = cluster.hold_in_flight(16, |n| format!("GET key-{n}"));
    cluster.turnstile.pass(16);
    assert_eq!(replies(&mut clients), ["\"v\""; 16].join("; "));
}

#[test]
fn commands_on_one_key_take_one_trip_and_run_in_order() {
    let cluster = Counted::new(3, "", "");
    assert_eq!(
        cluster.redis(
            "GET k; INCR k; GET k; SET k 7; EXPIRE k 99; TTL k; GETDEL k; DEL k; INCR k",
            &[9]
        ),
        "$-1; :1; \"1\"; +OK; :1; :99; \"7\"; :0; :1"
    );
    assert_eq!(
        cluster.memcached("get k·set k 0 0 1·2·touch k 9·gat 9 k·delete k·add k 0 0 1·3·", &[6]),
        "VALUE k 0 1·1·END·STORED·TOUCHED·VALUE k 0 1·2·END·DELETED·STORED·"
    );
}

#[test]
fn a_pipeline_of_a_thousand_takes_one_trip() {
    let cluster = Counted::new(3, "", "");
    let gets = Vec::from_iter((0..1000).map(|n| format!("GET key-{n}"))).join("; ");
    assert_eq!(cluster.redis(&gets, &[1000]).matches("\"v\"").count(), 1000);
    assert!(cluster.redis(&["INCR k"; 1000].join("; "), &[1000]).ends_with(":999; :1000"));
}

#[test]
fn a_read_that_also_writes_takes_one_trip() {
    let cluster = Counted::new(3, "", "");
    assert_eq!(cluster.redis("GETEX key-1 EX 99", &[1]), "\"v\"");
    assert_eq!(cluster.redis("GETDEL key-2", &[1]), "\"v\"");
    assert_eq!(cluster.router.redis().call("TTL key-1; GETDEL key-2"), ":99; $-1");
}

#[test]
fn a_read_of_up_to_256_kib_takes_one_trip_and_a_larger_one_still_comes_before_later_writes() {
    let cluster = Counted::new(3, "", "");
    for (size, trips) in [(256 << 10, &[1][..]), ((256 << 10) + 1, &[1, 1])] {
        cluster.router.client().set("k", "x".repeat(size));
        assert_eq!(cluster.redis("GET k", trips).len(), size + 2);
    }
    // The node stops at the read, which is then made again with room, and only then the write.
    assert_eq!(cluster.redis("GETRANGE k 0 1; SET k v", &[2, 1, 1]), "\"xx\"; +OK");
}

/// Each is at or next to a size at which some code changes its way.
const SIZES: [usize; 11] = [1, 256, 257, 8192, 8193, 8300, 10_000, 16_385, 65_536, 65_537, 100_000];

#[test]
fn a_pipeline_of_writes_takes_one_trip_whatever_their_size() {
    let cluster = Counted::new(3, "", "");
    for size in SIZES {
        // A link has 16 batches in flight, and a large value may take one for itself.
        let (count, value) = (if size <= 16_385 { 50 } else { 12 }, "x".repeat(size));
        let sets = Vec::from_iter((0..count).map(|n| format!("SET k{n} {value}"))).join("; ");
        // Opens the links for this size.
        cluster.router.redis().call(&sets);
        assert_eq!(cluster.redis(&sets, &[count]), vec!["+OK"; count].join("; "));
        let sets = String::from_iter((0..count).map(|n| format!("set k{n} 0 0 {size}·{value}·")));
        assert_eq!(cluster.memcached(&sets, &[count]), "STORED·".repeat(count));
    }
}

#[test]
fn each_command_takes_its_usual_trips_whatever_the_size_of_the_value() {
    let (cluster, with_copies) = (Counted::new(1, "", ""), Counted::new(2, "", "--copies 2"));
    for size in SIZES.into_iter().chain([255 << 10]) {
        let value = "x".repeat(size);
        let quoted = format!("\"{value}\"");
        assert_eq!(cluster.redis(&format!("SET k {value}"), &[1]), "+OK");
        assert_eq!(with_copies.redis(&format!("SET k {value}"), &[1, 1]), "+OK");
        assert!(cluster.redis("GET k", &[1]) == quoted, "{size}");
        assert!(cluster.redis("GETEX k EX 99", &[1]) == quoted, "{size}");
        assert!(cluster.redis("GETDEL k", &[1]) == quoted, "{size}");
        // A key of its own, for which the router has no guess.
        cluster.router.client().set(&format!("k{size}"), &value);
        assert_eq!(cluster.redis(&format!("APPEND k{size} x"), &[1, 1]), format!(":{}", size + 1));
    }
}

#[test]
fn questions_about_an_entry_take_one_trip_whatever_its_size() {
    let cluster = Counted::new(1, "", "");
    cluster.router.client().set("k", "x".repeat(1 << 20));
    assert_eq!(cluster.redis("EXISTS k; TYPE k; TTL k", &[3]), ":1; +string; :-1");
    assert_eq!(cluster.redis("STRLEN k; SET k v", &[2]), ":1048576; +OK");
}

#[test]
fn large_values_that_a_dead_router_has_read_do_not_slow_the_next_router() {
    let mut cluster = Counted::new(1, "", "");
    (1..=16).for_each(|n| cluster.router.client().set(&format!("large{n}"), vec![b'x'; 262_000]));
    // The node keeps the outcome of each slot's last batch for a repeat, and these make 4 MiB.
    let mut clients = cluster.hold_in_flight(16, |n| format!("GETEX large{n} EX 99"));
    cluster.turnstile.release();
    clients.iter_mut().for_each(|it| assert_eq!(it.receive().unwrap().text().len(), 262_000));
    cluster.restart_router();
    let value = "x".repeat(3000);
    let pairs = Vec::from_iter((0..50).map(|n| format!("SET k{n} {value}; GET k{n}"))).join("; ");
    assert_eq!(cluster.redis(&pairs, &[100]).matches(&value).count(), 50);
}

#[test]
fn an_update_takes_two_trips_or_one_if_it_guesses_the_entry() {
    let cluster = Counted::new(3, "", "");
    let script = format!("EVAL {SCRIPT} 1 k");
    assert_eq!(cluster.redis(&script, &[1, 1]), ":1");
    assert_eq!(cluster.redis(&script, &[1]), ":2");
    assert_eq!(cluster.redis("APPEND k 0", &[1]), ":2");
    assert_eq!(cluster.memcached("incr k 5·", &[1]), "25·");
    assert!(cluster.redis("MULTI; INCR k; EXPIRE k 99; EXEC", &[1]).ends_with("*[:26, :1]"));
    // A wrong guess costs no more than none, whether the edit writes or not.
    cluster.router.client().set("k", "70");
    assert_eq!(cluster.redis(&script, &[1, 1]), ":71");
    cluster.router.client().set("k", "80");
    assert_eq!(cluster.redis("EVAL return\tredis.call('get',KEYS[1]) 1 k", &[1]), "\"80\"");
}

#[test]
fn commands_on_members_take_one_trip_and_with_copies_two_also_in_a_pipeline() {
    let (cluster, with_copies) = (Counted::new(3, "", ""), Counted::new(2, "", "--copies 2"));
    let commands = "HSET h a 1; EXPIRE h 99; HGET h a; SADD s a; SPOP s; ZADD z 1 a; ZRANK z a";
    assert_eq!(cluster.redis(commands, &[7]), r#":1; :1; "1"; :1; "a"; :1; :0"#);
    assert_eq!(cluster.redis("HINCRBY h a 1", &[1, 1]), ":2");
    assert_eq!(cluster.redis("HINCRBY h a 1", &[1]), ":3");
    let adds = Vec::from_iter((0..100).map(|n| format!("SADD s {n}"))).join("; ");
    assert_eq!(
        with_copies.redis(&format!("{adds}; EXPIRE s 99"), &[101, 101]),
        [":1"; 101].join("; ")
    );
}

/// The edit that put the member there may have failed before it reached the second owner.
#[test]
fn an_add_that_finds_its_member_there_still_goes_to_every_owner() {
    let cluster = Counted::new(2, "", "--copies 2");
    let script = "EVAL return(redis.call('sadd',KEYS[1],'m')) 1 s";
    // Its read also marks the key as used on the second owner.
    assert_eq!(cluster.redis(script, &[2, 1, 1]), ":1");
    assert_eq!(cluster.redis(script, &[1, 1]), ":0");
    assert_eq!(cluster.redis("SADD s m", &[1, 1]), ":0");
}

#[test]
fn an_update_of_a_large_collection_takes_a_trip_and_one_for_each_wrong_prediction() {
    let cluster = Counted::new(1, "", "");
    let fields = String::from_iter((0..2000).map(|n| format!(" {n} 41")));
    assert_eq!(cluster.router.redis().call(&format!("HSET h{fields}")), ":2000");
    // The first also has to find out that the hash is large.
    assert_eq!(cluster.redis("HINCRBY h 1 1", &[1, 1, 1]), ":42");
    // What the node has said of steps that only read is not asked again.
    assert_eq!(cluster.redis("EVAL return(redis.call('hlen',KEYS[1])) 1 h", &[1]), ":2000");
    assert!(cluster.redis(&["HINCRBY h 2 1"; 100].join("; "), &[1, 1]).ends_with(":140; :141"));
    assert!(cluster.redis("MULTI; HSET h new 1; EXPIRE h 99; EXEC", &[1]).ends_with("*[:1, :1]"));
}

#[test]
fn waiting_updates_of_one_key_share_a_read_and_a_write() {
    let cluster = Counted::new(1, "", "");
    let appends = cluster.redis(&["APPEND k x"; 100].join("; "), &[1, 1]);
    assert!(appends.starts_with(":1; :2") && appends.ends_with(":99; :100"));

    cluster.turnstile.close();
    let mut clients = cluster.send_each(&[
        "APPEND n 1",
        "INCRBYFLOAT n 1",
        "APPEND n x",
        "INCRBYFLOAT n 1",
        "APPEND n y",
    ]);
    [1, 1].into_iter().for_each(|ops| cluster.turnstile.pass(ops));
    assert_eq!(replies(&mut clients), ":1; \"2\"; :2; -ERR value is not a valid float; :3");
    cluster.turnstile.open();
}

#[test]
fn an_edit_that_the_node_refuses_fails_no_other_that_shared_its_write() {
    let cluster = Counted::new(1, "--max-value 100", "");
    let commands = format!("APPEND k a; APPEND k {}; APPEND k b; GET k", "x".repeat(200));
    let replies = cluster.router.redis().call(&commands);
    assert!(
        replies.starts_with(":1; -UNSUPPORTED too large") && replies.ends_with(":2; \"ab\""),
        "{replies}"
    );
    // A refused set removes the old value, and not that of the set behind it.
    let sets = format!("set k 0 0 200·{}·get k·set k 0 0 1·v·get k·", "x".repeat(200));
    assert!(
        cluster.router.memcached().call(&sets).ends_with("cache·END·STORED·VALUE k 0 1·v·END·")
    );
}

#[test]
fn values_that_share_a_write_have_cas_numbers_of_their_own() {
    let cluster = Counted::new(1, "", "");
    let replies = cluster.memcached("ma k N0 J1 c·ma k c·ma k c·", &[1, 1]);
    let tags = Vec::from_iter(replies.split_terminator('·').map(|reply| &reply["HD c".len()..]));
    let cas = |tag| cluster.router.memcached().call(&format!("cas k 0 0 1 {tag}·9·"));
    assert_eq!(Vec::from_iter(tags.into_iter().map(cas)), ["EXISTS·", "EXISTS·", "STORED·"]);
}

#[test]
fn a_write_with_two_copies_takes_two_trips_even_on_busy_links() {
    let cluster = Counted::new(2, "", "--copies 2");
    let mut clients = cluster.hold_in_flight(6, |n| format!("SET key-{n} v"));
    [6, 6].into_iter().for_each(|ops| cluster.turnstile.pass(ops));
    assert_eq!(replies(&mut clients), ["+OK"; 6].join("; "));
}
