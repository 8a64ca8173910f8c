//! Which addresses of a name with both A and AAAA records lead to the same node?
//!
//! Only the nodes can say, so they are asked.

use super::dns::{Answer, Listed, is_ipv6};
use crate::cluster::look_at;
use crate::cluster::view::View;
use crate::net::Network;
use futures_util::{StreamExt, stream};
use std::collections::BTreeMap;
use std::time::Duration;

const AT_ONCE: usize = 16;

/// Leaves one address of each node in `answer`: that of its member, or else its first.
///
/// An address that does not answer may be one that its node does not listen on. So it stays only
/// if it is a member's that has been in the ring.
pub async fn drop_twins(answer: &mut Answer, view: &View, network: &dyn Network, limit: Duration) {
    let members = view.members.iter().filter(|member| member.is_discovered);
    let names =
        answer.nodes.iter().map(|node| &node.name).chain(members.map(|member| &member.name));
    if names.clone().all(|name| is_ipv6(name)) || !names.clone().any(|name| is_ipv6(name)) {
        return;
    }
    let has_been_in_ring =
        |node: &Listed| view.member(&node.name).is_some_and(|member| member.boot.is_some());
    answer.nodes.sort_by_key(|node| !has_been_in_ring(node));
    let ask = async |node: &Listed| {
        Some(look_at(network, node.addresses.first()?, limit).await.ok()?.boot)
    };
    let boots: Vec<_> =
        stream::iter(answer.nodes.iter().map(ask)).buffered(AT_ONCE).collect().await;

    let ring = view.members.iter().filter(|member| !member.down);
    let mut name_of =
        BTreeMap::from_iter(ring.filter_map(|member| Some((member.boot?, member.name.clone()))));
    let mut boots = boots.into_iter();
    answer.nodes.retain(|node| match boots.next().flatten() {
        Some(boot) => *name_of.entry(boot).or_insert_with(|| node.name.clone()) == node.name,
        None => has_been_in_ring(node),
    });
}
