//! Finds settings that are valid, but have no effect or are probably a mistake.

use super::flags::Flags;
use crate::address::{Address, NodeSpec};
use crate::cluster::MAX_SHARED_PROBE_INTERVAL;
use crate::cluster::view::MAX_COPIES;
use crate::group::Groups;
use crate::origin_url::OriginUrl;
use crate::text::counted;

/// Returns a warning for each doubtful setting. A warning says how the setting was understood, and
/// what to write instead.
pub fn find(flags: &Flags, nodes: &[NodeSpec], groups: &Groups) -> Vec<String> {
    let mut warnings = Vec::new();
    if let Some(points) = flags.vnodes.filter(|&points| points <= MAX_COPIES) {
        warnings.push(format!(
            "--replicas (or --vnodes) {points} means {} for each node, which spreads keys unevenly: write --copies {points} to keep each key on that many nodes",
            counted(points as usize, "ring point"),
        ));
    }
    if flags.etcd.etcd.is_some() && flags.probe_interval > MAX_SHARED_PROBE_INTERVAL {
        warnings.push(format!(
            "--probe-interval is {MAX_SHARED_PROBE_INTERVAL:?} at most with --etcd: leave it out"
        ));
    }
    let ineffective = ineffective_flags(flags, nodes, groups).into_iter();
    warnings.extend(ineffective.map(|(flag, needs)| {
        format!("{flag} does nothing without {needs}: add that, or leave it out")
    }));
    warnings
}

/// Returns a pair for each flag that was given but has no effect: the flag's name, and the setting
/// that it needs.
fn ineffective_flags(
    flags: &Flags,
    nodes: &[NodeSpec],
    groups: &Groups,
) -> Vec<(&'static str, &'static str)> {
    let etcd = &flags.etcd;
    let lacks_etcd = etcd.etcd.is_none();
    let etcd_is_plain = !etcd.etcd.iter().flatten().any(Address::is_tls);
    let origins_are_plain =
        !groups.values().filter_map(|group| group.origin.as_ref()).any(OriginUrl::is_tls);
    // etcd or DNS may bring nodes with TLS that are not in `nodes`.
    let nodes_are_plain =
        lacks_etcd && flags.discover.is_none() && !nodes.iter().any(|node| node.address.is_tls());
    let secure_etcd = if lacks_etcd { "--etcd" } else { "an https:// endpoint in --etcd" };
    let has_database_numbers = groups.values().any(|group| group.database.is_some());
    let has_memcached_group = flags.memcached_group != "default";
    let lacks_discovery = flags.discover.is_none();
    let sockets = [&flags.socket, &flags.redis_socket, &flags.memcached_socket];
    let lacks_sockets = sockets.iter().all(|path| path.is_none());
    // A flag with a default counts as given if its value differs from the default.
    let cases = [
        (lacks_sockets && flags.socket_mode != 0o600, "--socket-mode", "a socket"),
        (lacks_discovery && flags.dns_server.is_some(), "--dns-server", "--discover"),
        (
            lacks_discovery && flags.discover_interval.as_millis() != 5000,
            "--discover-interval",
            "--discover",
        ),
        (has_database_numbers && !flags.serves_redis(), "a group's database", "--redis-port"),
        (has_memcached_group && !flags.serves_memcached(), "--memcached-group", "--memcached-port"),
        (lacks_etcd && etcd.cluster != "default", "--cluster", "--etcd"),
        (lacks_etcd && etcd.etcd_user.is_some(), "--etcd-user", "--etcd"),
        (lacks_etcd && etcd.etcd_password_file.is_some(), "--etcd-password-file", "--etcd"),
        (etcd_is_plain && etcd.etcd_ca.is_some(), "--etcd-ca", secure_etcd),
        (etcd_is_plain && etcd.etcd_cert.is_some(), "--etcd-cert", secure_etcd),
        (etcd_is_plain && etcd.etcd_key.is_some(), "--etcd-key", secure_etcd),
        (origins_are_plain && flags.origin_ca.is_some(), "--origin-ca", "an https:// origin"),
        (nodes_are_plain && flags.node_ca.is_some(), "--node-ca", "an https:// node"),
    ];
    cases
        .into_iter()
        .filter(|&(is_ineffective, ..)| is_ineffective)
        .map(|(_, flag, needs)| (flag, needs))
        .collect()
}
