//! `INFO`, `CONFIG GET` and `MEMORY`: the router's figures, under the names that Redis uses.

use super::args::Args;
use super::connection::Connection;
use super::reply::{Answer, Refusal, Reply};
use super::{REDIS_VERSION, RedisDoor};
use crate::commands::{Pattern, Request};
use ringcache_common::program::metrics::Protocol;

/// `CONFIG GET` and `COMMAND` refuse a call with this many patterns or names, or more.
pub const MAX_NAMES: usize = 256;

/// Returns Redis's name for the eviction policy of the connection's database. A protected group
/// never evicts an entry that has no expiry, which Redis calls `volatile-lru`.
fn eviction_policy(door: &RedisDoor, connection: &Connection) -> &'static str {
    let is_protected = connection.group(door).is_ok_and(|group| group.is_protected());
    if is_protected { "volatile-lru" } else { "allkeys-lru" }
}

/// `INFO [section ...]`
pub async fn info(door: &RedisDoor, connection: &Connection, args: Args) -> Answer {
    let is_named =
        |name: &str| args.rest().iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = args.rest().is_empty() || is_named("default");
    let is_wanted =
        |title: &str| wants_all || is_named(title) || wants_default && title != "Commandstats";
    door.commands.wait_for_flushes().await?;
    let sections = info_sections(door, connection).await;
    let wanted = sections.into_iter().filter(|(title, _)| is_wanted(title));
    let texts = wanted.map(|(title, lines)| {
        lines.iter().fold(format!("# {title}\r\n"), |text, line| text + line + "\r\n")
    });
    Ok(Reply::Verbatim(*b"txt", Vec::from_iter(texts).join("\r\n").into()))
}

/// Polls the nodes, and returns the title and the lines of every section of `INFO`.
async fn info_sections(
    door: &RedisDoor,
    connection: &Connection,
) -> [(&'static str, Vec<String>); 10] {
    let shared = &door.context.shared;
    let poll = door.commands.poll_nodes().await;
    let totals = poll.totals();
    let keys = poll.keys_by_group();
    let uptime = door.port.opened.elapsed().as_secs();
    let groups = poll.groups();
    let keyspace = door.commands.databases().into_iter().filter_map(|group| {
        let (&count, stats) = (keys.get(&group.name)?, groups.get(&group.name)?);
        // The nodes' figures count every copy of a key, while `count` has each key once. The number
        // of expiring keys is scaled down to match.
        let expires =
            (u128::from(stats.expiring) * u128::from(count)).checked_div(stats.items.into())?;
        let mean_ttl_ms = stats.time_left_ms.checked_div(stats.expiring).unwrap_or(0);
        Some(format!("db{}:keys={count},expires={expires},avg_ttl={mean_ttl_ms}", group.database?))
    });
    let transferred = shared.clients.transferred(Protocol::Redis);
    [
        (
            "Server",
            vec![
                format!("redis_version:{REDIS_VERSION}"),
                format!("ringcache_version:{}", env!("CARGO_PKG_VERSION")),
                "redis_mode:standalone".into(),
                format!("arch_bits:{}", usize::BITS),
                format!("process_id:{}", std::process::id()),
                format!("tcp_port:{}", door.port.number),
                format!("uptime_in_seconds:{uptime}"),
                format!("uptime_in_days:{}", uptime / 86_400),
            ],
        ),
        (
            "Clients",
            vec![
                format!("connected_clients:{}", shared.clients.open_count()),
                format!("maxclients:{}", shared.connection_limit.served),
                "blocked_clients:0".into(),
            ],
        ),
        (
            "Memory",
            vec![
                format!("used_memory:{}", totals.used_bytes),
                format!("used_memory_human:{:.2}M", totals.used_bytes as f64 / f64::from(1 << 20)),
                format!("maxmemory:{}", totals.capacity_bytes),
                format!("maxmemory_policy:{}", eviction_policy(door, connection)),
            ],
        ),
        ("Persistence", vec!["loading:0".into(), "aof_enabled:0".into()]),
        (
            "Stats",
            vec![
                format!("total_connections_received:{}", shared.clients.count_ever()),
                format!("total_net_input_bytes:{}", transferred.received),
                format!("total_net_output_bytes:{}", transferred.sent),
                format!("total_commands_processed:{}", shared.metrics.traffic().0),
                format!("expired_keys:{}", totals.expired),
                format!("evicted_keys:{}", totals.evictions),
                format!("keyspace_hits:{}", totals.hits),
                format!("keyspace_misses:{}", totals.misses),
                format!("total_error_replies:{}", door.port.counts.error_replies()),
            ],
        ),
        ("Replication", vec!["role:master".into(), "connected_slaves:0".into()]),
        ("Commandstats", door.port.counts.command_lines()),
        ("Errorstats", door.port.counts.error_lines()),
        ("Cluster", vec!["cluster_enabled:0".into()]),
        ("Keyspace", keyspace.collect()),
    ]
}

/// `CONFIG GET pattern ...`
pub async fn config(door: &RedisDoor, connection: &Connection, mut args: Args) -> Answer {
    match args.option().unwrap_or_default().as_str() {
        "GET" => args.expect("get", 1..MAX_NAMES)?,
        other => return Err(args.unknown_subcommand(other)),
    }
    let flags = &door.context.shared.flags;
    let totals = door.commands.poll_nodes().await.totals();
    let highest_database =
        door.commands.databases().iter().filter_map(|group| group.database).max();
    let settings = [
        ("appendonly", "no".into()),
        ("databases", (u64::from(highest_database.unwrap_or(0)) + 1).to_string()),
        ("maxclients", door.context.shared.connection_limit.served.to_string()),
        ("maxmemory", totals.capacity_bytes.to_string()),
        ("maxmemory-policy", eviction_policy(door, connection).into()),
        ("port", door.port.number.to_string()),
        ("proto-max-bulk-len", flags.max_value.to_string()),
        ("save", String::new()),
        ("slowlog-log-slower-than", door.port.records.slow.limit.as_micros().to_string()),
        ("timeout", flags.idle_timeout().unwrap_or_default().as_secs().to_string()),
    ];
    let patterns = args.rest().iter().map(|word| Pattern::new(&word.to_ascii_lowercase()));
    let patterns = patterns.collect::<Result<Vec<_>, _>>()?;
    let wanted = settings
        .into_iter()
        .filter(|(name, _)| patterns.iter().any(|pattern| pattern.matches(name.as_bytes())));
    Ok(Reply::fields(wanted.map(|(name, value)| (name, Reply::bulk(value)))))
}

/// `MEMORY USAGE key [SAMPLES n]`. The reply estimates the bytes of one copy of the entry, and
/// `SAMPLES` is ignored.
pub async fn memory(door: &RedisDoor, connection: &Connection, mut args: Args) -> Answer {
    /// The bytes that a node needs for any entry, besides its key and its value.
    const ENTRY_BYTES: usize = 32;
    /// The further bytes that a node needs for an entry that expires.
    const EXPIRY_BYTES: usize = 6;

    match args.option().unwrap_or_default().as_str() {
        "USAGE" => args.expect("usage", 1..)?,
        other => return Err(args.unknown_subcommand(other)),
    }
    let key = args.key()?;
    while let Some(option) = args.option() {
        if option != "SAMPLES" || args.integer()? < 0 {
            return Err(Refusal::syntax());
        }
    }
    let group = connection.group(door)?;
    let found =
        door.commands.run(&group, key.clone(), Request::Describe).await?.into_description()?;
    let Some(entry) = found else { return Ok(Reply::Null) };
    let overhead = ENTRY_BYTES + entry.ttl.map_or(0, |_| EXPIRY_BYTES);
    Ok(Reply::Integer((overhead + key.as_bytes().len() + entry.size as usize) as i64))
}
