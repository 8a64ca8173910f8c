//! Never stale as the application sees it: `protect_indexes` and `refill_window`.

mod frameworks;
mod losses;
mod refills;
mod refusals;
mod settings;

use crate::doors::DOORS;
use ringcache_tests::{Program, Redis, eventually};

const PAGES: usize = 60;

fn protected(more_flags: &str) -> String {
    format!("{DOORS} --protect-indexes {more_flags}")
}

/// Lists each page in the hash `tag`, and stores it. Like a framework, it ignores every error.
fn cache_pages(redis: &mut Redis) {
    let commands = (0..PAGES).map(|n| format!("HSET tag page-{n} 1; SET page-{n} old EX 3600"));
    redis.call(&Vec::from_iter(commands).join("; "));
}

fn cached_pages(redis: &mut Redis) -> usize {
    let keys = String::from_iter((0..PAGES).map(|n| format!(" page-{n}")));
    redis.call(&format!("EXISTS{keys}"))[1..].parse().unwrap()
}

/// Caches the pages until all are kept, which they are once any quiet time is over.
fn cache_all_pages(redis: &mut Redis) {
    eventually("all pages are kept", || {
        cache_pages(redis);
        cached_pages(redis) == PAGES
    });
}

/// Deletes the pages that `tag` lists, and returns how many are left.
fn old_pages_after_an_invalidation(redis: &mut Redis) -> usize {
    for key in redis.command(&["HKEYS", "tag"]).items() {
        assert!(redis.call(&format!("DEL {}", key.text())).starts_with(':'));
    }
    cached_pages(redis)
}

/// How often the group `default` was emptied for a `cause`, or for any if that is empty.
fn losses(router: &Program, cause: &str) -> f64 {
    let metrics = router.client().get("/metrics");
    let is_wanted = |line: &&str| {
        line.starts_with(&format!("ringcache_index_losses_total{{cause=\"{cause}"))
            && line.contains("group=\"default\"")
    };
    let count = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
    metrics.text().lines().filter(is_wanted).map(count).sum()
}

/// The position of the primary of `key`, among nodes called `a`, `b` and so on.
fn owner_of(router: &Program, key: &str) -> usize {
    usize::from(router.client().owners(key)[0].as_bytes()[0] - b'a')
}
