//! The error replies for commands that are not in the table.
//!
//! A command that Redis has and ringcache lacks is listed here, and gets `UNSUPPORTED`. Any other
//! name gets Redis's `ERR unknown command`.
//!
//! `CLUSTER`, `MODULE`, and the missing subcommands of `CLIENT` and `CONFIG` are left out of the
//! lists on purpose. Hosted Redis servers often hide those commands, so clients probe for them, and
//! expect `ERR` if they are missing.

use super::reply::Refusal;
use crate::doors::records::RefusedCommands;
use bytes::Bytes;
use ringcache_common::program::clients::Client;
use ringcache_common::text::printable;

/// Redis's commands for lists, streams, publishing, and the other data types that ringcache lacks.
const OF_OTHER_TYPES: &str = "\
    blmove blmpop blpop brpop brpoplpush lindex linsert llen lmove lmpop lpop \
    lpos lpush lpushx lrange lrem lset ltrim rpop rpoplpush rpush rpushx \
    geoadd geodist geohash geopos georadius geosearch pfadd pfcount \
    pfmerge xack xadd xautoclaim xclaim xdel xgroup xinfo xlen xpending xrange xread xreadgroup \
    xrevrange xtrim psubscribe publish pubsub punsubscribe spublish ssubscribe subscribe \
    sunsubscribe unsubscribe xsetid georadius_ro georadiusbymember georadiusbymember_ro \
    geosearchstore";

/// The remaining commands of Redis that are not served.
const OTHERS: &str = "\
    acl bgrewriteaof bgsave bitcount bitfield bitfield_ro bitop bitpos debug dump \
    failover fcall fcall_ro getbit lastsave latency lcs lolwut migrate monitor move \
    object pfdebug pfselftest psync randomkey replconf replicaof restore \
    restore-asking role save setbit shutdown slaveof substr swapdb sync wait \
    sort sort_ro sintercard bzmpop bzpopmax bzpopmin \
    zdiff zdiffstore zinter zintercard zlexcount zmpop zrandmember zrangebylex \
    zrangestore zremrangebylex zrevrangebylex zunion";

/// The subcommands that are not served, of commands that are.
const SUBCOMMANDS: &str = "\
    command|getkeys command|getkeysandflags command|help function|delete function|dump \
    function|help function|kill function|list function|load function|restore function|stats \
    memory|doctor memory|help memory|malloc-stats memory|purge memory|stats script|debug \
    script|help slowlog|help";

/// Whether the space-separated list `names` contains `name`, in upper or lower case.
fn is_among(names: &str, name: &str) -> bool {
    names.split(' ').any(|other| other.eq_ignore_ascii_case(name))
}

/// Returns the refusal for a request whose first word is not in the table of commands.
pub fn command(words: &[Bytes]) -> Refusal {
    let name = words.first().map(printable).unwrap_or_default();
    if is_among(OF_OTHER_TYPES, &name) {
        let cause = "ringcache holds strings, hashes, sets and sorted sets, and has no lists, streams or channels";
        return Refusal::unsupported(format!("'{name}' is not served: {cause}"));
    } else if is_among(OTHERS, &name) {
        return Refusal::unsupported(format!("'{name}' is not served by ringcache"));
    }
    let first_args: String =
        words.iter().skip(1).take(3).map(|word| format!("'{}' ", printable(word))).collect();
    Refusal::new(format!("unknown command '{name}', with args beginning with: {first_args}"))
}

/// Returns the refusal for a `subcommand` that is not served, of a `command` that is.
pub fn subcommand(command: &str, subcommand: &str) -> Refusal {
    if is_among(SUBCOMMANDS, &format!("{command}|{subcommand}")) {
        Refusal::unsupported(format!("'{subcommand}' of '{command}' is not served"))
    } else {
        Refusal::new(format!("unknown subcommand '{subcommand}' of '{command}'"))
    }
}

/// Counts a request in the metric of refused commands. If `is_a_subcommand`, the command itself is
/// served, and the request is counted as `command|subcommand`.
pub fn count(words: &[Bytes], is_a_subcommand: bool, client: &Client, refused: &RefusedCommands) {
    let parts = words.iter().take(if is_a_subcommand { 2 } else { 1 }).map(printable);
    let name = Vec::from_iter(parts).join("|").to_ascii_lowercase();
    if [OF_OTHER_TYPES, OTHERS, SUBCOMMANDS].iter().any(|names| is_among(names, &name)) {
        refused.add_known(&name, client, "it is not served");
    } else {
        refused.add_unknown(name.as_bytes(), client);
    }
}
