//! Scripts, transactions and commands on several keys, which are atomic across nodes.

mod atomicity;
mod failures;
mod limits;
mod programs;
mod releases;
mod traffic;

use ringcache_tests::Redis;

/// Moves `ARGV[1]` from the first account to the second.
const TRANSFER: &str =
    "redis.call('decrby',KEYS[1],ARGV[1])\treturn\tredis.call('incrby',KEYS[2],ARGV[1])";

/// Runs `script` with the number of keys, the keys and the arguments in `words`.
#[track_caller]
fn eval(redis: &mut Redis, script: &str, words: &str) -> String {
    redis.command(&Vec::from_iter(["EVAL", script].into_iter().chain(words.split(' ')))).to_string()
}

/// Stores `page-0` and so on, each with its number, and lists them in the set `tag`.
fn tag_pages(redis: &mut Redis, count: usize) {
    for some in Vec::from_iter(0..count).chunks(1000) {
        let [pairs, names] = [true, false].map(|has_values| {
            let word = |n| if has_values { format!(" page-{n} {n}") } else { format!(" page-{n}") };
            String::from_iter(some.iter().map(word))
        });
        assert_eq!(
            redis.call(&format!("MSET{pairs}; SADD tag{names}")),
            format!("+OK; :{}", some.len())
        );
    }
}

/// Deletes the members of the set `KEYS[1]`, and the set.
const INVALIDATE: &str = "local\tn=0;for\t_,key\tin\tipairs(redis.call('smembers',KEYS[1]))do\t\
    n=n+redis.call('del',key)end;redis.call('del',KEYS[1])return\tn";
