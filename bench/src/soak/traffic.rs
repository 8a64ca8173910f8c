//! One client's mix of requests, and the checks on what it reads.
//!
//! Each value starts with the number of the request that wrote it. A client writes only its own
//! keys, fields and pages, so it knows the oldest number that a read may return. The accounts are
//! shared by all clients, and their total must always be 0.

use super::user::{Answer, User};
use std::net::SocketAddr;

const KEYS: usize = 5000;
/// The fields of a client's hash. They are enough for the hash to be edited on its node.
const FIELDS: usize = 2000;
const TAGS: usize = 10;
const PAGES: usize = 200;
const ACCOUNTS: usize = 4;

/// Deletes a tag and the pages that it lists, which the script does not declare.
const INVALIDATE: &str = "redis.call('del',KEYS[1],unpack(redis.call('smembers',KEYS[1])))";
const TRANSFER: &str = "redis.call('decrby',KEYS[1],7)redis.call('incrby',KEYS[2],7)";

/// What one client saw.
#[derive(Default)]
pub struct Counts {
    pub requests: u64,
    /// Writes that cannot be repeated, and were on their way to a node when it failed.
    pub in_doubt: u64,
    pub errors: u64,
    /// Stale values, old pages, and totals that were not 0.
    pub wrong_reads: u64,
    pub page_hits: u64,
}

struct Traffic {
    user: User,
    client: usize,
    counts: Counts,
    /// For each key, field and tag, the number of its last acknowledged write or invalidation.
    key_written: Vec<u64>,
    field_written: Vec<u64>,
    tag_invalidated: Vec<u64>,
}

/// Sends requests as client number `client` for as long as `goes_on` says so.
pub fn run(doors: [SocketAddr; 3], client: usize, goes_on: impl Fn() -> bool) -> Counts {
    let mut traffic = Traffic {
        user: User::connect(doors),
        client,
        counts: Counts::default(),
        key_written: vec![0; KEYS],
        field_written: vec![0; FIELDS],
        tag_invalidated: vec![0; TAGS],
    };
    while goes_on() {
        traffic.counts.requests += 1;
        match fastrand::u8(..100) {
            ..60 => traffic.use_a_string(),
            60..70 => traffic.use_a_collection(),
            70..80 => traffic.use_a_tagged_page(),
            80..85 => traffic.use_the_accounts(),
            _ => traffic.send_another_request(),
        }
    }
    traffic.counts
}

impl Traffic {
    /// Counts an error, which the request must not get. Returns the value, if there is one.
    fn expect_success(&mut self, answer: Answer) -> Option<String> {
        answer.unwrap_or_else(|cause| {
            self.counts.errors += 1;
            eprintln!("a request failed: {cause}");
            None
        })
    }

    /// Counts the answer to a write that a failure may leave in doubt. Returns whether the write was
    /// acknowledged.
    fn expect_success_or_doubt(&mut self, answer: Answer) -> bool {
        let is_acknowledged = answer.is_ok();
        match answer {
            Err(cause) if cause.contains("may or may not") => self.counts.in_doubt += 1,
            answer => drop(self.expect_success(answer)),
        }
        is_acknowledged
    }

    /// Checks that a read has missed, or has a value from request `oldest` or a later one. Returns
    /// whether it was a hit.
    fn check_read(&mut self, answer: Answer, oldest: u64) -> bool {
        let Some(value) = self.expect_success(answer) else { return false };
        self.counts.wrong_reads += u64::from(value[..20].parse::<u64>().unwrap() < oldest);
        true
    }

    fn use_a_string(&mut self) {
        let (index, request) = (fastrand::usize(..KEYS), self.counts.requests);
        let key = format!("{}-{index}", self.client);
        let size = if fastrand::u16(..500) == 0 { 500_000 } else { fastrand::usize(..5000) };
        let answer = match fastrand::u8(..16) {
            ..10 => {
                let answer = self.user.get(&key);
                self.check_read(answer, self.key_written[index]);
                return;
            }
            10..15 => self.user.set(&key, &format!("{request:020}{}", "x".repeat(size))),
            _ => self.user.delete(&key),
        };
        // Some of the writes are transactions, which cannot be repeated.
        if self.expect_success_or_doubt(answer) {
            self.key_written[index] = request;
        }
    }

    fn use_a_collection(&mut self) {
        let (field, request, client) =
            (fastrand::usize(..FIELDS), self.counts.requests, self.client);
        match fastrand::u8(..3) {
            0 => {
                let answer = self.user.by_redis(&format!("HGET hash-{client} {field}"));
                self.check_read(answer, self.field_written[field]);
            }
            1 => {
                let answer =
                    self.user.by_redis(&format!("HSET hash-{client} {field} {request:020}"));
                if self.expect_success_or_doubt(answer) {
                    self.field_written[field] = request;
                }
            }
            _ => {
                // All clients share this sorted set, as they would a rate limiter's.
                let add_and_trim = format!(
                    "ZADD recent {request} {client}-{request}; ZREMRANGEBYRANK recent 0 -1000"
                );
                let answer = self.user.by_redis(&add_and_trim);
                self.expect_success_or_doubt(answer);
            }
        }
    }

    fn use_a_tagged_page(&mut self) {
        let (index, request) = (fastrand::usize(..PAGES), self.counts.requests);
        let page = format!("page-{}-{index}", self.client);
        let tag = format!("tag-{}-{}", self.client, index % TAGS);
        match fastrand::u8(..20) {
            0 => {
                let answer = self.user.in_protected_group(&format!("EVAL {INVALIDATE} 1 {tag}"));
                if self.expect_success_or_doubt(answer) {
                    self.tag_invalidated[index % TAGS] = request;
                }
            }
            1..8 => {
                // As frameworks do, this stores the page even if the tag could not be written.
                let store = format!("SADD {tag} {page}; SET {page} {request:020} EX 1000");
                let answer = self.user.in_protected_group(&store);
                self.expect_success_or_doubt(answer);
            }
            _ => {
                let answer = self.user.in_protected_group(&format!("GET {page}"));
                let is_a_hit = self.check_read(answer, self.tag_invalidated[index % TAGS]);
                self.counts.page_hits += u64::from(is_a_hit);
            }
        }
    }

    fn use_the_accounts(&mut self) {
        if fastrand::bool() {
            let (from, to) = (fastrand::usize(..ACCOUNTS), fastrand::usize(..ACCOUNTS));
            let transfer = format!("EVAL {TRANSFER} 2 account-{from} account-{to}");
            let answer = self.user.in_protected_group(&transfer);
            self.expect_success_or_doubt(answer);
            return;
        }
        let balances =
            (0..ACCOUNTS).map(|index| format!("(redis.call('get','account-{index}')or(0))"));
        let sum = Vec::from_iter(balances).join("+");
        let answer = self.user.in_protected_group(&format!("EVAL_RO return({sum}) 0"));
        let total = self.expect_success(answer);
        self.counts.wrong_reads += u64::from(total.is_some_and(|total| total != "0"));
    }

    fn send_another_request(&mut self) {
        let key = fastrand::usize(..KEYS);
        let answer = match fastrand::u8(..20) {
            ..5 => {
                let answer = self.user.count(key % 10);
                self.expect_success_or_doubt(answer);
                return;
            }
            5..10 => self.user.by_http("GET", &format!("/groups/g/{}", key % 500), ""),
            10..15 => {
                let op = |name: &str| serde_json::json!({"op": name, "key": key.to_string()});
                let batch = serde_json::json!({"ops": [op("get"), op("delete")]});
                self.user.by_http("POST", "/batch", &batch.to_string())
            }
            15..18 => self.user.by_redis(&format!("MGET {key} counter-1 counter-2")),
            _ => self.user.hang_up(),
        };
        self.expect_success(answer);
    }
}
