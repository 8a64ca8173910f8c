//! The commands that concern the server as a whole: `stats` and `flush_all`.

use super::command::{Answer, Done, Expiry, Failure};
use super::counts::CommandKind;
use super::{MemcachedDoor, VERSION};
use crate::cluster::StatusPoll;
use crate::doors::words::unix_time;
use ringcache_common::link::Stats;
use ringcache_common::program::metrics::Protocol;
use ringcache_common::units::MAX_DURATION;
use tokio::task::AbortHandle;

/// The figures of a `stats` reply, each with its name.
type Figures = Vec<(&'static str, String)>;

/// Answers `stats`, with the figures of `section` under the names that memcached uses. An empty
/// `section` stands for the general figures.
pub async fn stats(door: &MemcachedDoor, section: &[u8]) -> Answer {
    let poll = door.commands.poll_nodes().await;
    let group = poll.groups().remove(&door.port.group).unwrap_or_default();
    // A group that has no capacity of its own may fill the nodes.
    let capacity =
        if group.capacity_bytes > 0 { group.capacity_bytes } else { poll.totals().capacity_bytes };
    Ok(Done::Stats(match section {
        b"" => general_figures(door, &poll, &group, capacity),
        b"settings" => settings(door, capacity),
        // These sections describe memcached's slabs, which ringcache does not have.
        b"items" | b"slabs" | b"sizes" => Vec::new(),
        _ => return Err(Failure::unknown([b"stats|", section].concat())),
    }))
}

/// The figures of reads and memory are those of the port's `group`. The connections are the whole
/// router's, and the other counts are this door's.
fn general_figures(
    door: &MemcachedDoor,
    poll: &StatusPoll,
    group: &Stats,
    capacity: u64,
) -> Figures {
    let port = &door.port;
    let shared = &door.context.shared;
    let counts = port.counts.figures().map(|(name, count)| (name, count.to_string()));
    let transferred = shared.clients.transferred(Protocol::Memcached);
    [
        ("pid", std::process::id().to_string()),
        ("uptime", port.opened.elapsed().as_secs().to_string()),
        ("time", unix_time().as_secs().to_string()),
        ("version", VERSION.into()),
        ("pointer_size", usize::BITS.to_string()),
        ("max_connections", shared.connection_limit.served.to_string()),
        ("curr_connections", shared.clients.open_count().to_string()),
        ("total_connections", shared.clients.count_ever().to_string()),
        ("threads", shared.flags.threads().to_string()),
        ("bytes_read", transferred.received.to_string()),
        ("bytes_written", transferred.sent.to_string()),
        ("cmd_get", group.hits.saturating_add(group.misses).to_string()),
        ("get_hits", group.hits.to_string()),
        ("get_misses", group.misses.to_string()),
        ("limit_maxbytes", capacity.to_string()),
        ("bytes", group.used_bytes.to_string()),
        ("curr_items", poll.keys_by_group().remove(&port.group).unwrap_or(0).to_string()),
        ("evictions", group.evictions.to_string()),
        ("reclaimed", group.expired.to_string()),
    ]
    .into_iter()
    .chain(counts)
    .collect()
}

/// Returns the figures of `stats settings`.
fn settings(door: &MemcachedDoor, capacity: u64) -> Figures {
    let port = &door.port;
    let shared = &door.context.shared;
    vec![
        ("maxbytes", capacity.to_string()),
        ("maxconns", shared.connection_limit.served.to_string()),
        ("tcpport", port.number.to_string()),
        ("udpport", "0".into()),
        ("evictions", "on".into()),
        ("cas_enabled", "yes".into()),
        ("auth_enabled_sasl", if port.access.token.is_some() { "yes" } else { "no" }.into()),
        ("item_size_max", shared.flags.max_value.to_string()),
        ("idle_timeout", shared.flags.idle_timeout().unwrap_or_default().as_secs().to_string()),
    ]
}

/// Answers `flush_all`, which empties the port's group now or after a delay. As in memcached, it
/// cancels a delayed flush that is still waiting.
///
/// If the client expects no reply (`is_quiet`), this only starts the flush. Later commands through
/// this router then wait for the flush at a gate.
pub async fn flush(door: &MemcachedDoor, when: Expiry, is_quiet: bool) -> Answer {
    door.counts.add(CommandKind::Flush, &Ok(Done::Ok));
    let commands = door.commands.clone();
    let group = door.port.group.clone();
    replace_delayed_flush(door, None);
    let Expiry::In(delay) = when else {
        if is_quiet {
            commands.start_flush(group);
        } else {
            commands.empty_group(group.as_bytes()).await?;
        }
        return Ok(Done::Ok);
    };
    let task = tokio::task::spawn_local(async move {
        tokio::time::sleep(delay.min(MAX_DURATION)).await;
        commands.start_flush(group);
    });
    replace_delayed_flush(door, Some(task.abort_handle()));
    Ok(Done::Ok)
}

/// Makes `task` the port's delayed flush, and aborts the earlier one if there is one.
fn replace_delayed_flush(door: &MemcachedDoor, task: Option<AbortHandle>) {
    let mut delayed_flush = door.port.delayed_flush.lock();
    if let Some(earlier) = std::mem::replace(&mut *delayed_flush, task) {
        earlier.abort();
    }
}
