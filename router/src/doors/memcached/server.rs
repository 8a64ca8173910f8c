//! `stats` and `flush_all`.

use super::command::{Answer, Done, Expiry, Failure};
use super::counts::Kind;
use super::{MemcachedDoor, VERSION};
use crate::doors::words::unix_time;
use ringcache_common::program::metrics::Protocol;
use ringcache_common::units::MAX_DURATION;

/// The figures of the port's group, under the names that memcached uses.
pub async fn stats(door: &MemcachedDoor, section: &[u8]) -> Answer {
    let (port, shared, poll) = (&door.port, &door.context.shared, door.commands.poll_nodes().await);
    let group = poll.groups().remove(&port.group).unwrap_or_default();
    let capacity =
        if group.capacity_bytes > 0 { group.capacity_bytes } else { poll.totals().capacity_bytes };
    let counts = port.counts.figures().map(|(name, count)| (name, count.to_string()));
    let transferred = shared.clients.transferred(Protocol::Memcached);
    Ok(Done::Stats(match section {
        b"" => [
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
        .collect(),
        b"settings" => vec![
            ("maxbytes", capacity.to_string()),
            ("maxconns", shared.connection_limit.served.to_string()),
            ("tcpport", port.number.to_string()),
            ("udpport", "0".into()),
            ("evictions", "on".into()),
            ("cas_enabled", "yes".into()),
            ("auth_enabled_sasl", if port.access.token.is_some() { "yes" } else { "no" }.into()),
            ("item_size_max", shared.flags.max_value.to_string()),
            ("idle_timeout", shared.flags.idle_timeout().unwrap_or_default().as_secs().to_string()),
        ],
        // They are about memcached's slabs, of which there are none.
        b"items" | b"slabs" | b"sizes" => Vec::new(),
        _ => return Err(Failure::unknown([b"stats|", section].concat())),
    }))
}

/// Empties the port's group, now or later. As in memcached, it replaces a flush that is waiting.
pub async fn flush(door: &MemcachedDoor, when: Expiry, is_quiet: bool) -> Answer {
    door.counts.add(Kind::Flush, &Ok(Done::Ok));
    let (commands, group) = (door.commands.clone(), door.port.group.clone());
    door.port.delayed_flush.lock().take().inspect(|earlier| earlier.abort());
    let Expiry::In(delay) = when else {
        match is_quiet {
            true => commands.start_flush(group),
            false => commands.empty_group(group.as_bytes()).await?,
        }
        return Ok(Done::Ok);
    };
    let task = tokio::task::spawn_local(async move {
        tokio::time::sleep(delay.min(MAX_DURATION)).await;
        commands.start_flush(group);
    });
    door.port.delayed_flush.lock().replace(task.abort_handle()).inspect(|earlier| earlier.abort());
    Ok(Done::Ok)
}
