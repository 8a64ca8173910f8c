//! Sets, sorted sets and large hashes, which are edited where they lie.

#[cfg(target_os = "linux")]
mod bounds;
mod commands;
mod copies;
mod differential;
mod programs;
mod releases;
mod traffic;

use ringcache_tests::Redis;
use std::collections::BTreeSet;
use std::ops::Range;

/// The commands of one kind of collection.
#[derive(Clone, Copy, Debug)]
struct Kind {
    /// What `TYPE` says, which the tests also use as a key.
    name: &'static str,
    add: &'static str,
    remove: &'static str,
    count: &'static str,
    scan: &'static str,
}

const HASH: Kind = Kind { name: "hash", add: "HSET", remove: "HDEL", count: "HLEN", scan: "HSCAN" };
const SET: Kind = Kind { name: "set", add: "SADD", remove: "SREM", count: "SCARD", scan: "SSCAN" };
const SORTED_SET: Kind =
    Kind { name: "zset", add: "ZADD", remove: "ZREM", count: "ZCARD", scan: "ZSCAN" };
const KINDS: [Kind; 3] = [HASH, SET, SORTED_SET];

impl Kind {
    /// The command that adds `m0` and so on. Each has its number as its value or its score.
    fn adding(self, key: &str, numbers: Range<usize>) -> String {
        let member = |n| match self.name {
            "hash" => format!(" m{n} {n}"),
            "set" => format!(" m{n}"),
            _ => format!(" {n} m{n}"),
        };
        format!("{} {key}{}", self.add, String::from_iter(numbers.map(member)))
    }

    /// Adds those members, a few thousand at a time, under the kind's name.
    #[track_caller]
    fn fill(self, redis: &mut Redis, numbers: Range<usize>) {
        for first in numbers.clone().step_by(5000) {
            let some = first..numbers.end.min(first + 5000);
            assert_eq!(
                redis.call(&self.adding(self.name, some.clone())),
                format!(":{}", some.len())
            );
        }
    }

    #[track_caller]
    fn size(self, redis: &mut Redis) -> usize {
        redis.call(&format!("{} {}", self.count, self.name))[1..].parse().unwrap()
    }

    /// The members of a full scan, and its number of steps. `between` runs before each step.
    fn scan_all(
        self,
        redis: &mut Redis,
        mut between: impl FnMut(usize),
    ) -> (BTreeSet<String>, usize) {
        let (mut cursor, mut members) = ("0".to_owned(), BTreeSet::new());
        for steps in 1.. {
            between(steps);
            let reply = redis.command(&[self.scan, self.name, &cursor, "COUNT", "500"]);
            let names =
                reply.items()[1].items().iter().step_by(if self.name == "set" { 1 } else { 2 });
            members.extend(names.map(|name| name.text().to_owned()));
            cursor = reply.items()[0].text().into();
            if cursor == "0" {
                return (members, steps);
            }
        }
        unreachable!()
    }
}

fn members(numbers: Range<usize>) -> BTreeSet<String> {
    numbers.map(|n| format!("m{n}")).collect()
}
