//! Which view should a starting router make from the views that the nodes have?

use super::survey::{FoundNode, is_mostly_listed};
use crate::cluster::settings::Settings;
use crate::cluster::view::{Member, View};
use ringcache_common::ids::Epoch;
use ringcache_common::ring::DEFAULT_POINTS;

fn views(found: &[FoundNode]) -> impl Iterator<Item = &View> {
    found.iter().filter_map(|found| found.view.as_ref())
}

/// The newest of `ours` and those views on the `found` nodes that belong to its cluster or come
/// from it. If `ours` is `None`, this returns the default view, from which a new cluster starts.
pub fn newest_view(ours: Option<View>, found: &[FoundNode]) -> View {
    let Some(ours) = ours else { return View::default() };
    let related = views(found).filter(|view| view.may_replace(&ours));
    related.chain([&ours]).max_by_key(|view| view.epoch).cloned().unwrap_or_default()
}

/// Returns the router's first view: a successor of `newest`, with the members and settings of this
/// router.
///
/// The view has a new epoch even if nothing else has changed. That makes the nodes refuse any batch
/// of the previous router that is still on its way.
pub fn resume(settings: &Settings, newest: &View, found: &[FoundNode]) -> View {
    let mut view =
        newest.draft_beyond(views(found).map(|view| view.epoch).max().unwrap_or_default());
    view.cluster.clone_from(&settings.cluster);
    view.strict = settings.strict.unwrap_or(false);
    view.resumed_by = view.strict.then_some(settings.id);
    // A router that lists no more than half of the members starts a new cluster, with a new
    // identity. The other members may go on as the old cluster.
    if !is_mostly_listed(newest, &settings.nodes, found) {
        view.identity = None;
    }
    view.apply_start_settings(
        &settings.nodes,
        settings.vnodes.unwrap_or(DEFAULT_POINTS),
        settings.copies.unwrap_or(1),
    );
    place_members(&mut view, found);
    empty_nodes_if_forked(&mut view, newest, found);
    if view.strict && !is_surely_the_latest(newest, settings, found) {
        if newest.epoch != Epoch::default() {
            log::warn!(
                "--strict: all nodes start empty, since they are not exactly those of the last view"
            );
        }
        view.empty_all_nodes();
    }
    view.finalize()
}

/// Admits the members that have answered, and ejects the others. A member that has answered at
/// another member's address is left as it is, and the first probes then find its new address.
fn place_members(view: &mut View, found: &[FoundNode]) {
    let is_not_the_listed_member = |found: &FoundNode| {
        let listed_as = view.member(&found.node.name);
        listed_as.is_some_and(|member| member.boot.is_some() && !found.has_entries_of(member))
    };
    let is_some_member =
        |found: &FoundNode| view.members.iter().any(|member| found.has_entries_of(member));
    let (moved, in_place): (Vec<_>, Vec<_>) =
        found.iter().partition(|found| is_not_the_listed_member(found) && is_some_member(found));
    for index in 0..view.members.len() {
        let member = &view.members[index];
        if moved.iter().any(|found| found.has_entries_of(member)) {
            continue;
        }
        match in_place.iter().find(|found| found.node.name == member.name) {
            Some(found) if !member.is_in_ring_as(found.boot) => {
                view.admit(index, found.boot, found.resumes)
            }
            None if !member.down => view.eject(index, None),
            _ => {}
        }
    }
}

/// Makes every node start empty if a `found` node has a view that `newest` does not come from. Keys
/// may have been written under that view, of which the other nodes still have older values.
///
/// That applies to a view of another cluster too, because an earlier router of the same application
/// may have made it from another node list. For example, router A runs on nodes a and b, and stores
/// key k on a. Router B replaces A, runs on node c alone, and stores a newer value of k there.
/// Router C then starts with a, b and c. The view on c looks like another cluster's, but the value
/// on a is stale.
///
/// A view of this cluster from before the history of `newest` is taken for an ancestor, and empties
/// no other node.
fn empty_nodes_if_forked(draft: &mut View, newest: &View, found: &[FoundNode]) {
    for other in views(found).filter(|other| !newest.comes_from(other.epoch)) {
        if !other.is_same_cluster_as(newest) {
            draft.empty_all_nodes();
        } else if !newest.history_starts_after(other) {
            draft.supersede(other.epoch);
        } else {
            continue;
        }
        log::warn!("the nodes come from different views, so all of them start empty");
    }
}

/// Whether it is certain that no key was written under a later view than `newest`.
///
/// Such a view would be on at least one member of `newest`. So the listed nodes must be exactly
/// those members, all must have answered, and none may have restarted or have a view that `newest`
/// does not come from.
fn is_surely_the_latest(newest: &View, settings: &Settings, found: &[FoundNode]) -> bool {
    let is_unchanged = |found: &FoundNode| {
        let is_this_process = |member: &Member| member.boot == Some(found.boot);
        newest.member(&found.node.name).is_some()
            && newest.members.iter().any(is_this_process)
            && found.view.as_ref().is_none_or(|view| newest.comes_from(view.epoch))
    };
    let count = newest.members.len();
    settings.nodes.len() == count && found.len() == count && found.iter().all(is_unchanged)
}
