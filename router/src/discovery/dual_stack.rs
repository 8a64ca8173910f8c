//! Makes one entry of a node that DNS lists under both an IPv4 and an IPv6 address.
//!
//! With `dns:NAME:PORT`, each A or AAAA record counts as a node. A dual-stack node has a record of
//! each kind, such as `10.0.0.1` and `fd00::1`, and nothing in DNS says that the two belong
//! together. As two members, that node could be given both copies of a key. So the router asks the
//! node at each address for its boot id, and keeps one address for each boot id.

use super::dns::{Answer, ListedNode, is_ipv6};
use crate::cluster::fetch_status;
use crate::cluster::view::View;
use crate::net::Network;
use futures_util::{StreamExt, stream};
use ringcache_common::ids::BootId;
use std::collections::BTreeMap;
use std::time::Duration;

/// The most nodes that are asked for their boot ids at a time.
const MAX_CONCURRENT_PROBES: usize = 16;

/// Leaves one entry for each node process in `answer`. The entry that stays is the one under which
/// the process is a member already, or else the first one, which puts IPv4 before IPv6.
///
/// An address that gives no reply within `timeout` is removed too, since it may be the second
/// address of a node that listens on only one IP family. The exception is the address of a member
/// that has been in the ring: that node is merely down, and DNS still lists it.
///
/// Nothing is asked or removed if the answer and the discovered members use only one IP family.
pub async fn remove_duplicates(
    answer: &mut Answer,
    view: &View,
    network: &dyn Network,
    timeout: Duration,
) {
    if !has_both_ip_families(answer, view) {
        return;
    }
    let has_been_in_ring =
        |node: &ListedNode| view.member(&node.name).is_some_and(|member| member.boot.is_some());
    // Members come first, so that one that has restarted keeps its name under its new boot id.
    answer.nodes.sort_by_key(|node| !has_been_in_ring(node));
    let mut boot_ids = ask_for_boot_ids(&answer.nodes, network, timeout).await.into_iter();

    let ring = view.members.iter().filter(|member| !member.down);
    let mut name_by_boot_id =
        BTreeMap::from_iter(ring.filter_map(|member| Some((member.boot?, member.name.clone()))));
    answer.nodes.retain(|node| match boot_ids.next().flatten() {
        Some(boot_id) => {
            let kept_name = name_by_boot_id.entry(boot_id).or_insert_with(|| node.name.clone());
            *kept_name == node.name
        }
        None => has_been_in_ring(node),
    });
}

/// Returns whether the listed nodes and the discovered members, taken together, have both IPv4 and
/// IPv6 addresses. The members count because a node that joined under its IPv4 address may later be
/// listed under its IPv6 address alone.
fn has_both_ip_families(answer: &Answer, view: &View) -> bool {
    let members = view.members.iter().filter(|member| member.is_discovered);
    let mut names =
        answer.nodes.iter().map(|node| &node.name).chain(members.map(|member| &member.name));
    names.clone().any(|name| is_ipv6(name)) && names.any(|name| !is_ipv6(name))
}

/// Returns the boot id of each of `nodes`, in order, with `None` for a node that does not answer.
async fn ask_for_boot_ids(
    nodes: &[ListedNode],
    network: &dyn Network,
    timeout: Duration,
) -> Vec<Option<BootId>> {
    let ask = async |node: &ListedNode| {
        Some(fetch_status(network, node.addresses.first()?, timeout).await.ok()?.boot)
    };
    stream::iter(nodes.iter().map(ask)).buffered(MAX_CONCURRENT_PROBES).collect().await
}
