//! Real frameworks, each with and without the setting that it needs.

use super::{cache_all_pages, owner_of, protected};
use crate::doors::DOORS;
use crate::doors::clients::{INSTALLED, run};
use crate::setup::{Cluster, Files, NAMES, node, node_in_place_of};
use ringcache_tests::{Program, Signal, eventually, free_address};
use std::process::Command;

const PAGES: usize = 300;
/// The hash in which Next.js's handler lists the tags of each entry.
const INDEX: &str = "__sharedTags__";

/// The site of `tests/clients/next`, and its cache.
struct Site {
    cluster: Cluster,
    next: Program,
    files: Files,
}

impl Site {
    fn start(router_flags: &str, node_flags: &str) -> Self {
        let (files, address) = (Files::new(), free_address());
        let start_node = |name| node(&format!("--state-file {} {node_flags}", files.path(name)));
        let cluster =
            Cluster::of(NAMES[..3].iter().copied().map(start_node).collect(), router_flags);
        let mut command = Command::new("node");
        command.current_dir(format!("{INSTALLED}/next")).arg("node_modules/.bin/next");
        command.args(["start", "-H", &address.ip().to_string(), "-p", &address.port().to_string()]);
        command.env("REDIS_URL", format!("redis://{}", cluster.router.door("redis")));
        command.env("DATABASE", files.write("row", "old")).env("NEXT_TELEMETRY_DISABLED", "1");
        Self { next: Program::serve_at(&mut command, address), cluster, files }
    }

    /// Views every page, and returns how many have the old row.
    fn view(&self) -> usize {
        let mut browser = self.next.client();
        let is_old = |n: &usize| {
            let page = browser.get(&format!("/pages/{n}"));
            assert!(page.status == 200 && page.text().contains("row: "), "{}", page.text());
            page.text().contains("row: old")
        };
        (0..PAGES).filter(is_old).count()
    }

    /// Waits for the end of any quiet time, and has the site store each page and its row.
    fn cache_pages(&self) {
        cache_all_pages(&mut self.cluster.router.redis());
        assert_eq!(self.view(), PAGES);
        eventually("all is stored", || {
            self.next.stdout().matches("set has ended").count() >= 2 * PAGES
        });
    }

    fn old_pages_after_an_edit(&self) -> usize {
        self.files.write("row", "new");
        assert_eq!(self.next.client().post("/revalidate", "").status, 200);
        eventually("the tag is revalidated", || {
            self.next.stdout().contains("revalidateTag has ended")
        });
        self.view()
    }

    fn index_node(&self) -> usize {
        owner_of(&self.cluster.router, INDEX)
    }
}

/// `story` must leave old pages by default, and none in a protected group.
fn assert_protection_helps(router_flags: &str, node_flags: &str, story: impl Fn(&mut Site)) {
    let [by_default, with_protection] =
        [format!("{DOORS} {router_flags}"), protected(router_flags)].map(|flags| {
            let mut site = Site::start(&flags, node_flags);
            story(&mut site);
            site.old_pages_after_an_edit()
        });
    println!("{:?}: {by_default} old pages by default", std::thread::current().name());
    assert_eq!((by_default > 0, with_protection), (true, 0));
}

#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_when_the_indexs_node_is_killed() {
    assert_protection_helps("", "", |site| {
        site.cache_pages();
        let at = site.index_node();
        site.cluster.nodes[at].kill();
    });
}

#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_when_the_indexs_node_is_frozen_and_returns() {
    assert_protection_helps("", "", |site| {
        site.cache_pages();
        let (at, mut client) = (site.index_node(), site.cluster.client());
        site.cluster.nodes[at].signal(Signal::SIGSTOP);
        client.until_state(NAMES[at], "down");
        site.cache_pages();
        site.cluster.nodes[at].signal(Signal::SIGCONT);
        client.until_state(NAMES[at], "up");
    });
}

#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_through_a_rolling_upgrade_with_state_files() {
    assert_protection_helps("", "", |site| {
        site.cache_pages();
        let (index_node, mut client) = (site.index_node(), site.cluster.client());
        for (at, name) in NAMES[..3].iter().enumerate() {
            site.cluster.nodes[at].stop();
            client.until_state(name, "down");
            if at == index_node {
                site.cache_pages();
            }
            let flags = format!("--state-file {}", site.files.path(name));
            site.cluster.nodes[at] = node_in_place_of(&site.cluster.nodes[at], &flags);
            client.until_state(name, "up");
        }
    });
}

#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_when_the_cache_is_full() {
    assert_protection_helps("--copies 2 --strict --timeout 5s", "--capacity 8MiB", |site| {
        site.cache_pages();
        // The pages are in use, while nothing writes the index.
        let mut redis = site.cluster.router.redis();
        let listed = redis.command(&["HKEYS", INDEX]);
        let touch = String::from_iter(listed.items().iter().map(|key| format!(" {}", key.text())));
        for n in 0..150 {
            redis.call(&format!("MGET{touch}; SET other-{n} {} EX 999", "x".repeat(100_000)));
        }
    });
}

#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_when_the_index_is_at_its_size_limit() {
    assert_protection_helps("--timeout 5s --max-value 1MiB", "", |site| {
        let field = format!("HSET {INDEX} {} []", "x".repeat((1 << 20) - 10));
        assert_eq!(site.cluster.router.redis().call(&field), ":1");
        site.cache_pages();
    });
}

/// The index is larger than a hash of version 0.3 could be. By default most of its pages are only
/// listed. With `NEXT_PAGES=100000`, the site renders them all, which takes a quarter of an hour.
#[test]
#[ignore = "needs the site that .ci/clients builds"]
fn next_js_with_a_hundred_thousand_pages() {
    let rendered = std::env::var("NEXT_PAGES").map_or(PAGES, |count| count.parse().unwrap());
    let flags = "--max-value 64MiB";
    let mut site = Site::start(
        &protected(&format!("--copies 2 --timeout 5s {flags}")),
        &format!("--capacity 2GiB {flags}"),
    );
    let (mut redis, mut browser) = (site.cluster.router.redis(), site.next.client());
    site.cache_pages();
    (PAGES..rendered).for_each(|n| assert_eq!(browser.get(&format!("/pages/{n}")).status, 200));
    eventually("all is stored", || {
        site.next.stdout().matches("set has ended").count() >= 2 * rendered
    });
    for some in Vec::from_iter(rendered..100_000).chunks(1000) {
        let listed = String::from_iter(some.iter().map(|n| format!(r#" /pages/{n} ["all"]"#)));
        assert_eq!(redis.call(&format!("HSET {INDEX}{listed}")), format!(":{}", some.len()));
    }
    println!(
        "entries, and the index's bytes: {}",
        redis.call(&format!("HLEN {INDEX}; MEMORY USAGE {INDEX}"))
    );
    let at = site.index_node();
    site.cluster.nodes[at].kill();
    assert_eq!(redis.call("EXISTS /pages/7"), ":1");
    site.files.write("row", "new");
    assert_eq!(site.next.client().post("/revalidate", "").status, 200);
    eventually("the tag is revalidated", || site.next.stdout().contains("revalidateTag has ended"));
    // The handler stops waiting after 5 s, and its one `UNLINK` of all the keys may take longer.
    eventually("every page is gone", || {
        redis.call(&format!("KEYS /pages/*; EXISTS {INDEX}")) == "*[]; :0"
    });
    assert_eq!((site.view(), super::losses(&site.cluster.router, "")), (0, 0.0));
}

#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn django_when_its_generation_counters_node_dies() {
    let files = Files::new();
    let config = files.write("c.toml", "[groups.default]\nindex_keys = ['*:generation']");
    let [by_default, with_protection] = [DOORS.into(), protected(&format!("--config {config}"))]
        .map(|flags| {
            let mut cluster = Cluster::new(3, &flags);
            run(&cluster, "python django_pages.py view old");
            let at = owner_of(&cluster.router, ":1:generation");
            cluster.nodes[at].kill();
            let old =
                run(&cluster, "python django_pages.py invalidate; python django_pages.py view new");
            old.trim().parse::<usize>().unwrap()
        });
    println!("Django: {by_default} old pages by default");
    assert_eq!((by_default > 0, with_protection), (true, 0));
}

/// `RACE_SECONDS=120`, with `--nocapture`, gives the figures of the manual.
#[test]
#[ignore = "needs the clients that .ci/clients installs"]
fn djangos_get_or_set_serves_no_old_row_for_longer_than_the_window() {
    let seconds = std::env::var("RACE_SECONDS").unwrap_or("15".into());
    let results = ringcache_tests::in_parallel(2, |n| {
        let cluster = Cluster::new(3, &format!("{DOORS} --timeout 5s --refill-window {}", 2 * n));
        let printed = run(&cluster, &format!("python django_pages.py race {seconds}"));
        println!("window of {} s: reads, old reads, the oldest in s, loads: {printed}", 2 * n);
        printed.split_whitespace().nth(2).unwrap().parse::<f64>().unwrap()
    });
    // The age counts from the first delete, and the window from the last that the load has overlapped.
    assert!(results[0] > 0.0 && results[1] < 3.0, "{results:?}");
}
