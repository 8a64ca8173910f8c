//! What Redis has and ringcache lacks, so that a refusal can say which it is.
//!
//! Clients probe for `CLIENT`, `CONFIG`, `CLUSTER` and `MODULE`, which hosted servers often hide,
//! and expect `ERR` then. So those are left out here, and are refused as unknown.

use super::reply::Refusal;
use crate::doors::records::RefusedCommands;
use bytes::Bytes;
use ringcache_common::program::clients::Client;
use ringcache_common::text::printable;

/// The commands of Redis for lists, streams, publishing and its other types.
const OF_OTHER_TYPES: &str = "\
    blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop \
    lpos lpush lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx \
    geoadd geodist geohash geopos georadius geosearch pfadd pfcount \
    pfmerge xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup \
    xrevrange xtrim psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe \
    sunsubscribe unsubscribe xsetid georadius_ro georadiusbymember georadiusbymember_ro \
    geosearchstore";

const OTHERS: &str = "\
    acl bgrewriteaof bgsave bitcount bitfield bitfield_ro bitop bitpos debug dump \
    failover fcall fcall_ro getbit lastsave latency lcs lolwut migrate monitor move \
    object pfdebug pfselftest psync randomkey replconf replicaof restore \
    restore-asking role save setbit shutdown slaveof substr swapdb sync wait \
    sort sort_ro sintercard bzmpop bzpopmax bzpopmin \
    zdiff zdiffstore zinter zintercard zlexcount zmpop zrandmember zrangebylex \
    zrangestore zremrangebylex zrevrangebylex zunion";

const SUBCOMMANDS: &str = "\
    command|getkeys command|getkeysandflags command|help function|delete function|dump \
    function|help function|kill function|list function|load function|restore function|stats \
    memory|doctor memory|help memory|malloc-stats memory|purge memory|stats script|debug \
    script|help slowlog|help";

fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|other| other.eq_ignore_ascii_case(name))
}

/// For a request whose first word is no command here.
pub fn command(words: &[Bytes]) -> Refusal {
    let name = words.first().map(printable).unwrap_or_default();
    if is_among(OF_OTHER_TYPES, &name) {
        let cause = "ringcache holds strings, hashes, sets and sorted sets, and has no lists, streams or channels";
        return Refusal::unsupported(format!("'{name}' is not served: {cause}"));
    } else if is_among(OTHERS, &name) {
        return Refusal::unsupported(format!("'{name}' is not served by ringcache"));
    }
    let first: String =
        words.iter().skip(1).take(3).map(|word| format!("'{}' ", printable(word))).collect();
    Refusal::new(format!("unknown command '{name}', with args beginning with: {first}"))
}

/// For a `subcommand` that `command` lacks here.
pub fn subcommand(command: &str, subcommand: &str) -> Refusal {
    match is_among(SUBCOMMANDS, &format!("{command}|{subcommand}")) {
        true => Refusal::unsupported(format!("'{subcommand}' of '{command}' is not served")),
        false => Refusal::new(format!("unknown subcommand '{subcommand}' of '{command}'")),
    }
}

/// Counts a request that is no command here, or whose subcommand is not served.
pub fn count(words: &[Bytes], is_a_subcommand: bool, client: &Client, refused: &RefusedCommands) {
    let parts = words.iter().take(if is_a_subcommand { 2 } else { 1 }).map(printable);
    let name = Vec::from_iter(parts).join("|").to_ascii_lowercase();
    match [OF_OTHER_TYPES, OTHERS, SUBCOMMANDS].iter().any(|names| is_among(names, &name)) {
        true => refused.add_known(&name, client, "it is not served"),
        false => refused.add_unknown(name.as_bytes(), client),
    }
}
